"""Regression from summaries of the rows: centred moments, and ridge penalties."""
