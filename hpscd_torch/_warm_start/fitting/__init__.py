"""Fitting one layer to rows, for a squared error or a cross-entropy. No model runs here."""
