"""CNR prediction and the search for the best settings. No devices."""
