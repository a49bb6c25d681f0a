"""Validated descriptions: the experiment, the instrument and its calibration."""
