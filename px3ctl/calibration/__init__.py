"""Calibration: the points to measure, the fit of the physical model to them, and its check."""
