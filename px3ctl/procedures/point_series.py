"""The base of screenings and calibrations, which measure points and store each one's mean frames.

A pass takes the flats of all its points, moves the stage once, and takes all their sample frames.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, chain

import numpy as np
from numpy.typing import ArrayLike

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.steps import PlacedStep, Shot, Step
from px3ctl.config.settings import Settings
from px3ctl.hal import Instrument
from px3ctl.monitor import Progress
from px3ctl.physics.grid import Floats
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.timing import duration
from px3ctl.procedures.procedure import Cost, FileSpace, FrameWriter, Job, Procedure, check_unmoved
from px3ctl.processing.averaging import Average, Averager
from px3ctl.processing.bad_pixels import Flag, Mask, find_defects, flag, known_defects, unstable
from px3ctl.processing.outliers import Image, noise_ceiling
from px3ctl.radiography.points import Done, MeasuredPoint, Point, StoredPoints, middle_pixels, stored_points
from px3ctl.storage.layout import POINT_SETTINGS, POSITIONS
from px3ctl.storage.recorder import Recorder

FRESH_FLATS = -1
"""The number of the step that a resumption takes, to compare with the first point's flats."""
_HOT_COUNTS = 2
_FRESH_FLAT_FRAMES = 10
_RESULT_FRAMES = 20


class PointWriter(FrameWriter):
    """Point 0 should be well exposed: its flats, and any dark frames before, give the mask for all."""

    def __init__(self, recorder: Recorder, job: Job) -> None:
        super().__init__(recorder)
        self.stored = StoredPoints(recorder.slots)
        self.points: list[Point] = []
        """By number, as far as they have been asked for."""
        self._reject = job.experiment.analysis.reject_counter_errors
        self._known = known_defects(job.config.detector.frame_shape, job.config)
        self._averager: Averager | None = None
        self._actual: Settings | None = None
        self._position: dict[str, float] = {}

    def read(self, index: int) -> MeasuredPoint:
        return self.stored.read(index, self.points[index])

    def holds(self, placed: PlacedStep) -> bool:
        return _is_stored(placed, self.stored)

    def store(self, placed: PlacedStep, shot: Shot) -> None:
        super().store(placed, shot)
        if shot.good and shot.kind != "test":
            self._averager = self._averager or self._new_averager(placed)
            self._averager.add(shot.counts)
            self._actual = shot.settings
            self._position = {f"{axis}_mm": at_mm for axis, at_mm in shot.positions_mm.items()}
            self._position["angle_deg"] = shot.angle_deg

    def complete(self, placed: PlacedStep) -> None:
        super().complete(placed)
        if self._averager is None:
            return
        frames = self._averager.result()
        self._averager = None
        if placed.step.kind == "dark":
            is_hot = ~frames.median_is_zero & (frames.mean > _HOT_COUNTS)
            flag(self._known, is_hot.any(axis=0), Flag.HOT_OR_WEAK)
        elif placed.number == FRESH_FLATS:
            latest = self.recorder.slots.length("entry/points/fresh_flat") - 1
            self._put("fresh_flat", latest, _stable_mean(frames))
        elif placed.step.kind == "flat":
            self._put_flats(placed.number, frames)
        else:
            self._put("sample", placed.number, _stable_mean(frames))
            self._put("position", 0, [self._position.get(name, math.nan) for name in POSITIONS])
            self.recorder.mark("entry/points/done", placed.number, Done.ALL)

    def _new_averager(self, placed: PlacedStep) -> Averager:
        if placed.step.kind != "sample":
            return Averager(self._reject and placed.step.kind == "flat")
        screened = bool(self.stored.item("screened", placed.number))
        return Averager(screened, self.stored.item("flat", placed.number))

    def _put_flats(self, index: int, flat: Average) -> None:
        point = self.points[index]
        if index == 0:
            self._put("mask", 0, self._known | find_defects(flat))
        # Where excess noise hid counter errors in single frames, they still stand out in the mean.
        level, gamma = _level_and_gamma(
            flat, self.stored.mask, drop_outliers=self._reject and not flat.screened
        )
        self._put("flat", index, _stable_mean(flat))
        self._put("requested", index, [getattr(point.settings, name) for name in POINT_SETTINGS])
        self._put("actual", index, [getattr(self._actual, name) for name in POINT_SETTINGS])
        self._put("frames", index, [point.flat_frames, point.sample_frames])
        self._put("level", index, level)
        self._put("gamma", index, gamma)
        self._put("screened", index, flat.screened)
        self.recorder.mark("entry/points/done", index, Done.FLATS if point.sample_frames else Done.ALL)

    def _put(self, name: str, index: int, value: ArrayLike) -> None:
        self.recorder.slots.put(f"entry/points/{name}", index, value)


def _stable_mean(frames: Average) -> Image:
    return np.where(unstable(frames), np.nan, frames.mean)


def _level_and_gamma(flat: Average, mask: Mask, *, drop_outliers: bool) -> tuple[Floats, Floats]:
    """Per bin, in the middle of the detector: the mean count, and the noise over Poisson's."""
    middle = middle_pixels(mask) & (flat.accepted >= min(flat.frames, 2)).all(axis=0)
    usable = np.array([middle, middle])
    if drop_outliers:
        usable &= [mean <= noise_ceiling(mean[middle]) for mean in flat.mean]
    # Variance pooled over pixels is unbiased however skewed the noise, unlike anything built on medians.
    with np.errstate(all="ignore"):
        level = flat.mean.sum(axis=(1, 2), where=usable, dtype=float) / usable.sum(axis=(1, 2))
        variance = flat.variance.sum(axis=(1, 2), where=usable, dtype=float) / usable.sum(axis=(1, 2))
        return level, np.sqrt(variance / level)


class PointSeries(Procedure):
    keeps_raw = False
    dark_frames = 0
    """Taken first, to find hot pixels."""
    _needs_fresh_flats = False

    @abstractmethod
    def expected_passes(self) -> list[list[Point]]:
        """All points that may be measured. For those that are chosen later, others of their size stand in."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def placed_steps(self, writer: PointWriter) -> Iterator[PlacedStep]:
        """The steps, by way of `measure`."""

    def first_settings(self) -> Settings | None:
        left = [point for point, done in self._progress if done < Done.ALL]
        return left[0].settings if left else None

    def file_space(self) -> FileSpace:
        points = [point for point, _ in self._progress]
        done = np.array([done for _, done in self._progress])
        kept_slots = np.empty(0, np.intp)
        if self.stored is not None and self.keeps_raw:
            table = self.stored.table
            needed = np.where(table["kind"] == "flat", Done.FLATS, Done.ALL)
            kept_slots = table["slot"][done[table["step"]] >= needed]
        return FileSpace(
            frames=_first_slots(points)[-1] if self.keeps_raw else 0,
            points=len(points),
            kept_slots=kept_slots,
            steps_kept=int(np.count_nonzero(done)),
        )

    def cost(self) -> Cost:
        points: list[Point] = []
        with stored_points(self.stored) as stored:
            self._needs_fresh_flats = stored.done(0) >= Done.FLATS
            passes = [list(self._pass(stored, points, further)) for further in self.expected_passes()]
            steps = [placed.step for placed in chain(*passes) if not _is_stored(placed, stored)]
        steps.insert(0, Step("rest", settings=self.first_settings()))
        averaged = [step for step in steps if step.kind in ("flat", "sample")]
        frames = _RESULT_FRAMES + sum(2 + step.frames * self.keeps_raw for step in averaged)
        return Cost(
            what=self.describe(),
            duration=duration(steps, self.job.config),
            size=frames * self.job.frame_bytes,
        )

    def check_instrument(self, instrument: Instrument) -> None:
        with stored_points(self.stored) as stored:
            check_unmoved(self.job, instrument.stage, stored.position)

    def begin(self, recorder: Recorder) -> tuple[Iterable[PlacedStep], Writer]:
        writer = PointWriter(recorder, self.job)
        self._needs_fresh_flats = writer.stored.done(0) >= Done.FLATS
        return self.placed_steps(writer), writer

    def measure(self, writer: PointWriter, points: list[Point]) -> Iterator[PlacedStep]:
        """One pass over these points, which follow the earlier ones. The beam is off afterwards."""
        return self._pass(writer.stored, writer.points, points)

    def _pass(self, stored: StoredPoints, points: list[Point], further: list[Point]) -> Iterator[PlacedStep]:
        """The steps of the `further` points, which are added to `points`."""
        indices = range(len(points), len(points) + len(further))
        points += further
        if all(stored.done(index) == Done.ALL for index in indices):
            return
        if self.dark_frames and 0 in indices:
            yield PlacedStep(Step("dark", self.dark_frames, points[0].settings))
        untried = [points[index].settings for index in indices if not stored.done(index)]
        for settings in self._brightest(untried):
            yield PlacedStep(Step("test", settings=settings))
        if self._needs_fresh_flats:
            self._needs_fresh_flats = False
            frames = min(points[0].flat_frames, _FRESH_FLAT_FRAMES)
            yield PlacedStep(Step("flat", frames, points[0].settings), FRESH_FLATS)
        slots = _first_slots(points)
        for done, index in enumerate(indices, 1):
            flats = Step("flat", points[index].flat_frames, points[index].settings)
            slot = slots[index] if self.keeps_raw else None
            yield PlacedStep(flats, index, slot, progress=Progress("flat points", done, len(indices)))
        with_sample = [index for index in indices if points[index].sample_frames]
        for done, index in enumerate(with_sample, 1):
            sample = Step("sample", points[index].sample_frames, points[index].settings)
            slot = slots[index] + points[index].flat_frames if self.keeps_raw else None
            yield PlacedStep(sample, index, slot, progress=Progress("sample points", done, len(with_sample)))
        yield PlacedStep(Step("rest"))

    @cached_property
    def _progress(self) -> list[tuple[Point, Done]]:
        with stored_points(self.stored) as stored:
            return [(point, stored.done(index)) for index, point in enumerate(chain(*self.expected_passes()))]

    def _brightest(self, candidates: list[Settings]) -> list[Settings]:
        """At each voltage, the settings that are expected to fill each counter most."""
        if not candidates:
            return []
        model = PhysicalModel(self.job.experiment, self.job.config, candidates[0].count_mode)
        (levels,), _ = model.counts_and_patterns(candidates, [])
        voltages = np.array([settings.voltage_kv for settings in candidates])
        fullest = {np.where(voltages == kv, level, -1).argmax() for kv in set(voltages) for level in levels}
        return [candidates[index] for index in sorted(fullest)]


def _is_stored(placed: PlacedStep, stored: StoredPoints) -> bool:
    kind = placed.step.kind
    if kind == "dark":
        return stored.done(0) >= Done.FLATS
    if kind not in ("flat", "sample") or placed.number == FRESH_FLATS:
        return False
    return stored.done(placed.number) >= (Done.FLATS if kind == "flat" else Done.ALL)


def _first_slots(points: list[Point]) -> list[int]:
    """Of each point's raw frames, and then the total."""
    return list(accumulate((point.flat_frames + point.sample_frames for point in points), initial=0))
