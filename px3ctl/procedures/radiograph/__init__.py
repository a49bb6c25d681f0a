"""`px3ctl run`: flats and sample frames at one plan's settings."""
