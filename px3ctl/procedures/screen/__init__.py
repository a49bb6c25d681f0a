"""`px3ctl screen`: the measured CNR over a grid of settings."""
