"""Writing images and projections for other programs."""
