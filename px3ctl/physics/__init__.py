"""X-ray physics on one energy grid. Arrays in, arrays out."""
