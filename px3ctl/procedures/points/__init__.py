"""Averaged flats and sample frames at many settings, which screenings and calibrations share."""
