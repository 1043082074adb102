"""What every route takes and gives back, and the forms in which routes pose it."""
