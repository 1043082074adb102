"""Warm-starting a head: finding it, gathering its rows, and letting the model judge the fit."""
