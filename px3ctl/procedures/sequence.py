"""The base of procedures whose steps are known in advance, and their places in the run file."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.steps import PlacedStep, Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.hal import Instrument
from px3ctl.planning.steps import overflow_tests
from px3ctl.planning.timing import duration, step_s
from px3ctl.procedures.procedure import (
    MAX_FRAMES_IN_FILE,
    Cost,
    FileSpace,
    FrameWriter,
    Procedure,
    check_unmoved,
)
from px3ctl.storage.layout import POSITIONS
from px3ctl.storage.output import describe_time
from px3ctl.storage.recorder import Recorder
from px3ctl.storage.runfile import RunFile

RESULT_FRAMES = 8
"""The images take about this many frames' space."""
_SLACK_S = 3.0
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
        """The step with the progress that it reports."""
        if placed.step.kind in ("rest", "test"):
            return placed
        return replace(placed, frame_task=f"{placed.step.kind} frames")

    def first_settings(self) -> Settings | None:
        return self._left[0][0].step.settings if self._left else None

    def file_space(self) -> FileSpace:
        added = [placed for placed, planned_index in self._left if planned_index is None]
        return FileSpace(
            frames=self._kept.next_slot + sum(placed.step.slots for placed, _ in self._left),
            kept_slots=np.arange(self._kept.next_slot),
            steps_kept=self._kept.next_number,
            fresh_flat_steps=tuple(placed.number for placed in added if placed.step.kind == "flat"),
        )

    def cost(self) -> Cost:
        config = self.job.config
        steps = [placed.step for placed, _ in self._left]
        frames = {kind: sum(s.frames for s in steps if s.kind == kind) for kind in ("flat", "sample", "dark")}
        what = f"{self.describe()}; {frames['flat']} flat and {frames['sample']} sample frames"
        if frames["dark"]:
            what += f", and {frames['dark']} dark"
        if angles := {step.angle_deg for step in steps if step.angle_deg is not None}:
            what += f" at {len(angles)} angles"
        else:
            exposing_s = sum(step_s(step, config) for step in steps if step.kind != "test")
            what += f", {describe_time(round(exposing_s, 6))} of exposure and readout"
        turn_back = Step("rest", angle_deg=self.parting_angle_deg(self.job.experiment.scan.start_deg))
        return Cost(
            what=what,
            duration=duration([*steps, turn_back], config),
            size=(sum(frames.values()) + RESULT_FRAMES) * self.job.frame_bytes,
        )

    def check_instrument(self, instrument: Instrument) -> None:
        stage = instrument.stage
        angles = [step.angle_deg for step in self._steps if step.angle_deg is not None]
        heights = [step.vertical_mm for step in self._steps if step.vertical_mm is not None]
        try:
            for angle_deg in (min(angles), max(angles)) if angles else ():
                stage.check_angle(angle_deg)
            for height_mm in (min(heights), max(heights)) if heights else ():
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
        placed_steps = (self.reported(placed, planned_index) for placed, planned_index in self._left)
        return placed_steps, FrameWriter(recorder)

    @cached_property
    def _steps(self) -> list[Step]:
        """Each with the settings that are in force for it."""
        settled = []
        settings: Settings | None = self.optimum.best if self.optimum else None
        for step in self.steps():
            settings = step.settings or settings
            settled.append(replace(step, settings=settings))
        return settled

    @cached_property
    def _kept(self) -> ResumePoint:
        return ResumePoint() if self.stored is None else _resume_point(self.stored, self._steps)

    @cached_property
    def _left(self) -> list[tuple[PlacedStep, int | None]]:
        return _place(self._steps, self._kept)


def repeated(
    before: list[Step], repeat: list[Step], experiment: Experiment, config: InstrumentConfig
) -> list[Step]:
    """The steps `before`, and then `repeat` as often as `[series]` says. All steps must have their settings.

    Raises:
        InputError: A repeat takes longer than the interval, or there are too many frames.
    """
    series = experiment.series
    if (frames := series.count * sum(step.slots for step in repeat)) > MAX_FRAMES_IN_FILE:
        raise InputError(f"{experiment.origin}: {frames} frames exceed the limit of {MAX_FRAMES_IN_FILE}")
    if series.interval_s is None:
        return before + repeat * series.count
    each_s = duration(repeat * 2, config).total_s - duration(repeat, config).total_s
    if each_s > series.interval_s + 1e-9:
        raise InputError(
            f"{experiment.origin}: series.interval_s: each repeat takes {each_s:.4g} s, which is more than "
            f"{series.interval_s:g} s"
        )
    # Time for all that precedes the first repeat, so that the first interval is as long as the others.
    lead = [*overflow_tests(before + repeat), *before, repeat[0]]
    first_s = math.ceil(duration(lead, config).total_s - step_s(repeat[0], config) + _SLACK_S)
    steps = list(before)
    for number in range(series.count):
        start_s = first_s + number * series.interval_s
        steps += [replace(repeat[0], start_s=start_s, keep_beam=not series.beam_off_between), *repeat[1:]]
    return steps


@dataclass(frozen=True)
class ResumePoint:
    """How far an earlier acquisition got. Whatever it stored beyond is taken again."""

    planned_steps: int = 0
    next_number: int = 0
    next_slot: int = 0


def _resume_point(stored: RunFile, steps: list[Step]) -> ResumePoint:
    """The leading steps whose frames are all there, and good."""
    table = stored.table
    rows = table["good"] & (table["kind"] != "test")
    numbers = table["step"][rows]
    good_frames = np.bincount(numbers).tolist()
    last_slot = dict(zip(numbers.tolist(), table["slot"][rows].tolist(), strict=True))
    fresh = _fresh_flat_steps(stored)
    kept = ResumePoint()
    number = 0
    for index, step in enumerate(steps):
        if step.kind in ("rest", "test"):
            continue
        while number in fresh:
            number += 1
        if number >= len(good_frames) or good_frames[number] < step.frames:
            return kept
        kept = ResumePoint(planned_steps=index + 1, next_number=number + 1, next_slot=last_slot[number] + 1)
        number += 1
    return replace(kept, planned_steps=len(steps))


def _place(steps: list[Step], kept: ResumePoint) -> list[tuple[PlacedStep, int | None]]:
    """What is still to be taken: an overflow test of each setting, fresh flats, and the steps.

    Each comes with its index among the procedure's own steps, which tests and fresh flats lack.
    """
    left = steps[kept.planned_steps :]
    if left and kept.planned_steps:
        left[0] = _positioned(steps[: kept.planned_steps + 1])
        # The next step is due now, and the later ones keep their intervals.
        due_s = max(step.start_s for step in steps[: kept.planned_steps + 1])
        left = [replace(step, start_s=max(step.start_s - due_s, 0)) for step in left]
    fresh = _fresh_flats(steps, left) if kept.planned_steps else []
    queue: list[tuple[Step, int | None]] = [(step, None) for step in (*overflow_tests(left), *fresh)]
    queue += [(step, index) for index, step in enumerate(left, kept.planned_steps)]
    placed = []
    number = kept.next_number
    slot = kept.next_slot
    for step, index in queue:
        has_number = step.kind not in ("rest", "test")
        placed.append((PlacedStep(step, number if has_number else -1, slot), index))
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
