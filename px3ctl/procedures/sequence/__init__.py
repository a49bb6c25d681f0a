"""Procedures that are a list of steps with every frame kept: runs, scans and scripts' own."""
