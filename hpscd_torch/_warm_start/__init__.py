"""Fitting a linear layer in closed form: the parts behind `hpscd_torch.init`."""
