"""The routes. Each has a `solve` that turns a `Problem` into an `Outcome`, or gives up."""
