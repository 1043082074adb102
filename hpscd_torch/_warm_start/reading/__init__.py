"""Reading a model and its batches: from calls of the model to rows of a layer's inputs."""
