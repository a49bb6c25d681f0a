"""Threshold screening: the grid of settings, and the measured CNR over it."""
