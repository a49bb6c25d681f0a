"""Drivers for real hardware. None has yet run against a physical unit."""
