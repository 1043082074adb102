"""Linear algebra on tensors in memory. Nothing here knows where a matrix came from."""
