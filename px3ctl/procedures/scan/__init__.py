"""`px3ctl scan`: radiographs at many angles."""
