"""The subscriber that averages each step, and stores the means of each point."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from px3ctl.acquisition.steps import Booking, Shot
from px3ctl.acquisition.writer import FrameWriter
from px3ctl.config.settings import Settings
from px3ctl.physics.grid import Floats
from px3ctl.procedures.points.measured import MeasuredPoint, Point, middle_pixels
from px3ctl.procedures.points.stored import Done, StoredPoints
from px3ctl.procedures.procedure import Job
from px3ctl.processing.averaging import Average, Averager
from px3ctl.processing.bad_pixels import Flag, Mask, find_defects, flag, known_defects, unstable
from px3ctl.processing.outliers import Image, noise_ceiling
from px3ctl.storage.layout import POINT_SETTINGS, POSITIONS
from px3ctl.storage.recorder import Recorder

FRESH_FLATS = -1
"""The number of the step that a resumption takes, to compare with the first point's flats."""
_HOT_COUNTS = 2


class PointWriter(FrameWriter):
    """Point 0 should be well exposed: its flats, and any dark frames before, give the mask for all."""

    def __init__(self, recorder: Recorder, job: Job) -> None:
        super().__init__(recorder)
        self.stored = StoredPoints(recorder.slots)
        self.points: list[Point] = []
        """By number, as far as they have been booked."""
        self._reject = job.experiment.analysis.reject_counter_errors
        self._known = known_defects(job.config.detector.frame_shape, job.config)
        self._averager: Averager | None = None
        self._actual: Settings | None = None
        self._position: dict[str, float] = {}

    def read(self, index: int) -> MeasuredPoint:
        return self.stored.read(index, self.points[index])

    def holds(self, booking: Booking) -> bool:
        kind = booking.step.kind
        if kind == "dark":
            return self.stored.done(0) >= Done.FLATS
        if kind not in ("flat", "sample") or booking.number == FRESH_FLATS:
            return False
        return self.stored.done(booking.number) >= (Done.FLATS if kind == "flat" else Done.ALL)

    def store(self, booking: Booking, shot: Shot) -> None:
        super().store(booking, shot)
        if shot.good and shot.kind != "test":
            self._averager = self._averager or self._new_averager(booking)
            self._averager.add(shot.counts)
            self._actual = shot.settings
            self._position = {f"{axis}_mm": at_mm for axis, at_mm in shot.positions_mm.items()}
            self._position["angle_deg"] = shot.angle_deg

    def complete(self, booking: Booking) -> None:
        super().complete(booking)
        if self._averager is None:
            return
        frames = self._averager.result()
        self._averager = None
        if booking.step.kind == "dark":
            is_hot = ~frames.median_is_zero & (frames.mean > _HOT_COUNTS)
            flag(self._known, is_hot.any(axis=0), Flag.HOT_OR_WEAK)
        elif booking.number == FRESH_FLATS:
            latest = self.recorder.slots.length("entry/points/fresh_flat") - 1
            self._put("fresh_flat", latest, _stable_mean(frames))
        elif booking.step.kind == "flat":
            self._put_flats(booking.number, frames)
        else:
            self._put("sample", booking.number, _stable_mean(frames))
            self._put("position", 0, [self._position.get(name, math.nan) for name in POSITIONS])
            self.recorder.mark("entry/points/done", booking.number, Done.ALL)

    def _new_averager(self, booking: Booking) -> Averager:
        if booking.step.kind != "sample":
            return Averager(self._reject and booking.step.kind == "flat")
        screened = bool(self.stored.item("screened", booking.number))
        return Averager(screened, self.stored.item("flat", booking.number))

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
