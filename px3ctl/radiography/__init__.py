"""Analysing a radiograph: its regions, its CNR and the amounts in it."""
