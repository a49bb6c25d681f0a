"""The base of procedures whose steps are known in advance, and their places in the run file."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.steps import PlacedStep, Step
from px3ctl.acquisition.writer import FrameWriter
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.hal import Instrument
from px3ctl.procedures.procedure import Cost, FileSpace, Procedure, check_unmoved
from px3ctl.storage.layout import POSITIONS
from px3ctl.storage.recorder import Recorder
from px3ctl.storage.runfile import RunFile

RESULT_FRAMES = 8
"""The images take about this many frames' space."""


def _extremes(values: list[float]) -> list[float]:
    return [min(values), max(values)] if values else []


_SLABS = (
    " (simulated slabs do not); describe one cylinder with sample.matrix, or make room for capillaries with "
    "geometry.source_object_mm"
)


class StepSequence(Procedure):
    @abstractmethod
    def steps(self) -> list[Step]:
        """Those without settings have the settings of the step before, or of the plan."""

    def describe(self) -> str:
        return self.planned.best.describe()

    def reported(self, placed: PlacedStep, planned_index: int | None) -> PlacedStep:
        """The placed with the progress that it reports."""
        if placed.step.kind in ("rest", "test"):
            return placed
        return replace(placed, frame_task=f"{placed.step.kind} frames")

    def first_settings(self) -> Settings | None:
        return self._left[0].placed.step.settings if self._left else None

    def file_space(self) -> FileSpace:
        steps = [placed.placed.step for placed in self._left]
        added = [placed.placed for placed in self._left if placed.planned_index is None]
        return FileSpace(
            frames=self._kept.next_slot + sum(step.slots for step in steps),
            kept_slots=np.arange(self._kept.next_slot),
            steps_kept=self._kept.next_number,
            fresh_flat_steps=tuple(placed.number for placed in added if placed.step.kind == "flat"),
        )

    def cost(self) -> Cost:
        steps = [placed.placed.step for placed in self._left if placed.placed.step.kind != "test"]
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

    def begin(self, recorder: Recorder) -> tuple[Iterable[PlacedStep], Writer]:
        placed_steps = (self.reported(placed.placed, placed.planned_index) for placed in self._left)
        return placed_steps, FrameWriter(recorder)

    @cached_property
    def _steps(self) -> list[Step]:
        return with_settings(self.steps(), self.optimum.best if self.optimum else None)

    @cached_property
    def _kept(self) -> Kept:
        return Kept() if self.stored is None else kept_of(self.stored, self._steps)

    @cached_property
    def _left(self) -> list[Placed]:
        return place(self._steps, self._kept)


@dataclass(frozen=True)
class Kept:
    """How far an earlier acquisition got. Whatever it stored beyond is taken again."""

    planned_steps: int = 0
    next_number: int = 0
    next_slot: int = 0


@dataclass(frozen=True)
class Placed:
    placed: PlacedStep
    planned_index: int | None
    """Its place among the procedure's own steps. None for tests and fresh flats."""


def with_settings(steps: list[Step], first: Settings | None) -> list[Step]:
    """Each step with the settings that are in force for it."""
    settled = []
    settings = first
    for step in steps:
        settings = step.settings or settings
        settled.append(replace(step, settings=settings))
    return settled


def kept_of(stored: RunFile, steps: list[Step]) -> Kept:
    """The leading steps whose frames are all there, and good."""
    table = stored.table
    rows = table["good"] & (table["kind"] != "test")
    numbers = table["step"][rows]
    good_frames = np.bincount(numbers).tolist()
    last_slot = dict(zip(numbers.tolist(), table["slot"][rows].tolist(), strict=True))
    fresh = _fresh_flat_steps(stored)
    kept = Kept()
    number = 0
    for index, step in enumerate(steps):
        if step.kind in ("rest", "test"):
            continue
        while number in fresh:
            number += 1
        if number >= len(good_frames) or good_frames[number] < step.frames:
            return kept
        kept = Kept(planned_steps=index + 1, next_number=number + 1, next_slot=last_slot[number] + 1)
        number += 1
    return replace(kept, planned_steps=len(steps))


def place(steps: list[Step], kept: Kept) -> list[Placed]:
    """What is still to be taken: an overflow test of each setting, fresh flats, and the steps."""
    left = steps[kept.planned_steps :]
    if left and kept.planned_steps:
        left[0] = _positioned(steps[: kept.planned_steps + 1])
    if left and kept.planned_steps:  # the next step is due now, and the later ones keep their intervals
        due_s = max(step.start_s for step in steps[: kept.planned_steps + 1])
        left = [replace(step, start_s=max(step.start_s - due_s, 0)) for step in left]
    tests = [Step("test", settings=settings) for settings in _lit_settings(left)]
    fresh = _fresh_flats(steps, left) if kept.planned_steps else []
    queue: list[tuple[Step, int | None]] = [(step, None) for step in (*tests, *fresh)]
    queue += [(step, index) for index, step in enumerate(left, kept.planned_steps)]
    placed = []
    number = kept.next_number
    slot = kept.next_slot
    for step, index in queue:
        has_number = step.kind not in ("rest", "test")
        placed.append(Placed(PlacedStep(step, number if has_number else -1, slot), index))
        number += has_number
        slot += step.slots
    return placed


def _positioned(steps: list[Step]) -> Step:
    """The last step, with the positions that it took over from those before it."""
    angle_deg = None
    vertical_mm = None
    for step in steps:
        angle_deg = angle_deg if step.angle_deg is None else step.angle_deg
        vertical_mm = vertical_mm if step.vertical_mm is None else step.vertical_mm
    return replace(steps[-1], angle_deg=angle_deg, vertical_mm=vertical_mm)


def _fresh_flat_steps(stored: RunFile) -> set[int]:
    """A later resumption drops what an earlier one added after the last whole step."""
    fresh: set[int] = set()
    for entry in stored.resumptions:
        fresh = {number for number in fresh if number < entry.steps_kept}
        fresh.update(entry.fresh_flat_steps)
    return fresh


def _lit_settings(steps: list[Step]) -> list[Settings | None]:
    return list(dict.fromkeys(step.settings for step in steps if step.needs_beam))


def _fresh_flats(steps: list[Step], left: list[Step]) -> list[Step]:
    """For each setting whose next frames would otherwise rest on flats from before the break."""
    flat_frames = {step.settings: step.frames for step in steps if step.kind == "flat"}
    next_kind: dict[Settings | None, str] = {}
    for step in left:
        if step.kind in ("flat", "sample"):
            next_kind.setdefault(step.settings, step.kind)
    return [
        Step("flat", flat_frames[settings], settings)
        for settings, kind in next_kind.items()
        if kind == "sample" and settings in flat_frames
    ]


@dataclass(frozen=True)
class Durations:
    beam_time_s: float
    total_s: float


def durations(steps: list[Step], config: InstrumentConfig) -> Durations:
    """Of steps that all have their settings, from where the first one finds the instrument."""
    beam_time_s = 0.0
    total_s = 0.0
    is_on = False
    before = steps[0] if steps else Step("rest")
    for step in steps:
        wait_s = max(step.start_s - total_s, 0)
        is_on = is_on and step.needs_beam and (step.keep_beam or wait_s <= config.source.settle_s)
        beam_time_s += wait_s * is_on
        # The instrument gets ready while it waits.
        ready_s = _ready_s(before, step, config, is_on=is_on)
        frames_s = _frames_s(step, config)
        beam_time_s += (frames_s + (max(ready_s - wait_s, 0) if is_on else ready_s)) * step.needs_beam
        total_s += max(wait_s, ready_s) + frames_s
        is_on = step.needs_beam
        before = replace(
            step,
            angle_deg=before.angle_deg if step.angle_deg is None else step.angle_deg,
            vertical_mm=before.vertical_mm if step.vertical_mm is None else step.vertical_mm,
        )
    return Durations(beam_time_s, total_s)


def _frames_s(step: Step, config: InstrumentConfig) -> float:
    if step.settings is None or step.kind == "rest":
        return 0.0
    return step.frames * (step.settings.exposure_s + config.detector.readout_s)


def _ready_s(before: Step, step: Step, config: InstrumentConfig, *, is_on: bool) -> float:
    seconds = 0.0
    if step.settings is None or before.settings is None:
        return seconds
    if step.needs_beam and (not is_on or step.settings.source != before.settings.source):
        seconds += config.source.settle_s
    if (step.settings.low_kev, step.settings.high_kev) != (before.settings.low_kev, before.settings.high_kev):
        seconds += config.detector.threshold_change_s
    if step.needs_beam and before.needs_beam and step.kind != before.kind:
        seconds += config.stage.move_s
    if step.angle_deg is not None and before.angle_deg not in (None, step.angle_deg):
        turned_deg = abs(step.angle_deg - (before.angle_deg or 0.0))
        seconds += turned_deg / config.stage.rotation_deg_s + config.stage.settle_s
    if step.vertical_mm is not None and before.vertical_mm not in (None, step.vertical_mm):
        seconds += config.stage.move_s
    return seconds
