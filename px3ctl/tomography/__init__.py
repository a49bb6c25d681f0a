"""Cone-beam reconstruction on arrays: geometry, filters, the axis, rings and back-projection."""
