"""The subscriber that stores raw frames in a run file."""

from __future__ import annotations

import math
from dataclasses import asdict

from px3ctl.acquisition.steps import PlacedStep, Shot
from px3ctl.hal.stage import AXES
from px3ctl.storage.recorder import Recorder


class FrameWriter:
    """Writes each step's frames to consecutive slots."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._stored = 0  # of the step in progress

    def holds(self, placed: PlacedStep) -> bool:
        """Only what a file lacks is given slots in it."""
        return False

    def store(self, placed: PlacedStep, shot: Shot) -> None:
        if placed.slot is None:
            return
        self.recorder.write_frame(
            placed.slot + self._stored,
            shot.counts,
            kind=shot.kind,
            good=shot.good,
            step=shot.step,
            unique_id=shot.unique_id,
            angle_deg=shot.angle_deg,
            **asdict(shot.settings),
            **{f"{axis}_mm": shot.positions_mm.get(axis, math.nan) for axis in AXES},
        )
        self._stored += 1

    def complete(self, placed: PlacedStep) -> None:
        self._stored = 0

    def commit(self) -> None:
        self.recorder.commit()
