"""From a scan to volumes."""
