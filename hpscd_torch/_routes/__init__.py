"""The ways to solve a `Problem`. Each returns an `Outcome`, or gives up."""
