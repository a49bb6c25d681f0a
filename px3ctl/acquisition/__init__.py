"""Driving a connected instrument: the beam, the session, and the executor of steps."""
