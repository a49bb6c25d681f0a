"""`px3ctl calibrate`: measuring what the model assumes."""
