"""The base of procedures whose steps are known in advance."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.steps import Booking, Step
from px3ctl.acquisition.writer import FrameWriter
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.hal import Instrument
from px3ctl.procedures.procedure import Cost, Procedure, Room
from px3ctl.procedures.resume import check_unmoved
from px3ctl.procedures.sequence.booking import Kept, Placed, kept_of, place, with_settings
from px3ctl.procedures.sequence.durations import durations
from px3ctl.storage.layout import POSITIONS
from px3ctl.storage.recorder import Recorder

RESULT_FRAMES = 8
"""The images take about this many frames' space."""


def _extremes(values: list[float]) -> list[float]:
    return [min(values), max(values)] if values else []


_SLABS = (
    " (simulated slabs do not); describe one cylinder with sample.matrix, or make room for capillaries with "
    "geometry.source_object_mm"
)


class Sequence(Procedure):
    @abstractmethod
    def steps(self) -> list[Step]:
        """Those without settings have the settings of the step before, or of the plan."""

    def describe(self) -> str:
        return self.planned.best.describe()

    def reported(self, booking: Booking, planned_index: int | None) -> Booking:
        """The booking with the progress that it reports."""
        if booking.step.kind in ("rest", "test"):
            return booking
        return replace(booking, frame_task=f"{booking.step.kind} frames")

    def first_settings(self) -> Settings | None:
        return self._left[0].booking.step.settings if self._left else None

    def room(self) -> Room:
        steps = [placed.booking.step for placed in self._left]
        added = [placed.booking for placed in self._left if placed.planned_index is None]
        return Room(
            frames=self._kept.next_slot + sum(step.slots for step in steps),
            kept_slots=np.arange(self._kept.next_slot),
            steps_kept=self._kept.next_number,
            fresh_flat_steps=tuple(booking.number for booking in added if booking.step.kind == "flat"),
        )

    def cost(self) -> Cost:
        steps = [placed.booking.step for placed in self._left if placed.booking.step.kind != "test"]
        frames = {kind: sum(s.frames for s in steps if s.kind == kind) for kind in ("flat", "sample", "dark")}
        what = f"{self.describe()}; {frames['flat']} flat and {frames['sample']} sample frames"
        if frames["dark"]:
            what += f", and {frames['dark']} dark"
        if angles := {step.angle_deg for step in steps if step.angle_deg is not None}:
            what += f" at {len(angles)} angles"
        times = durations(steps, self.job.config)
        return Cost(
            what=what,
            beam_time_s=times.beam_time_s,
            other_time_s=times.total_s - times.beam_time_s + self.job.config.stage.move_s,
            size=(sum(frames.values()) + RESULT_FRAMES) * self.job.frame_bytes,
        )

    def check_instrument(self, instrument: Instrument) -> None:
        stage = instrument.stage
        angles = [step.angle_deg for step in self._steps if step.angle_deg is not None]
        heights = [step.vertical_mm for step in self._steps if step.vertical_mm is not None]
        try:
            for angle_deg in _extremes(angles):
                stage.check_angle(angle_deg)
            for height_mm in _extremes(heights):
                stage.check_position("vertical", height_mm)
        except LimitError as error:
            slabs = _SLABS if "rotate" in str(error) and self.job.config.simulator else ""
            raise InputError(f"{self.job.experiment.origin}: {self.name}: {error}{slabs}") from None
        position = self._kept_position()
        if angles:  # the steps themselves return to it
            position.pop("angle_deg", None)
        if heights:
            position.pop("vertical_mm", None)
        check_unmoved(self.job, stage, position)

    def _kept_position(self) -> dict[str, float]:
        """How the sample stood for its last frame that is kept."""
        if self.stored is None:
            return {}
        table = self.stored.table
        rows = np.flatnonzero((table["kind"] == "sample") & (table["slot"] < self._kept.next_slot))
        return {name: float(table[name][rows[-1]]) for name in POSITIONS} if rows.size else {}

    def begin(self, recorder: Recorder) -> tuple[Iterable[Booking], Writer]:
        bookings = (self.reported(placed.booking, placed.planned_index) for placed in self._left)
        return bookings, FrameWriter(recorder)

    @cached_property
    def _steps(self) -> list[Step]:
        return with_settings(self.steps(), self.optimum.best if self.optimum else None)

    @cached_property
    def _kept(self) -> Kept:
        return Kept() if self.stored is None else kept_of(self.stored, self._steps)

    @cached_property
    def _left(self) -> list[Placed]:
        return place(self._steps, self._kept)
