"""`px3ctl reconstruct`: from a scan's file to volumes. It touches no device."""
