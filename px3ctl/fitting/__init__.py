"""Holds the model against measurements: screening maps and calibration fits. No devices."""
