"""Routes for small, near-square and batched systems, which factorise X whole."""
