"""Run files, and the image files that other programs read and write."""
