"""px3ctl."""
