"""Simulated devices around one physical scene."""
