"""Readers of other programs' image files, one for each format."""
