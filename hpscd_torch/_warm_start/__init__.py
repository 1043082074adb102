"""Fitting linear layers in closed form: the parts behind `hpscd_torch.init`.

`reading` turns a model and its batches into rows, and `fitting` turns rows into weights. `head`
and `refit` are the two jobs that use both. `hidden` runs a model as `refit` does, and fits nothing.
"""
