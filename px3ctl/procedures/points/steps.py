"""Measuring a list of points with two stage moves: all flats, then all sample frames."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from itertools import accumulate
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.acquisition.session import Session, Shot
from px3ctl.errors import InputError
from px3ctl.imaging.average import Average, Averager
from px3ctl.imaging.defects import Mask, find_defects, known_defects, unstable
from px3ctl.planning.model import PhysicalModel
from px3ctl.procedures.job import Cost, Job, store
from px3ctl.procedures.points.measured import MeasuredPoint, Point
from px3ctl.storage.layout import POINT_SETTINGS
from px3ctl.storage.recorder import Recorder

_FLAT_DONE, _ALL_DONE = 1, 2


def stored_progress(job: Job, count: int) -> NDArray[np.uint8]:
    """Per point: 0 not begun, 1 flats taken, 2 finished."""
    if not job.resume:
        return np.zeros(count, np.uint8)
    with h5py.File(job.file, "r") as file:
        return np.asarray(file["entry/points/done"][()])


def estimate_points(job: Job, what: str, points: list[Point], keep_raw: bool, passes: int = 1) -> Cost:
    """Time and space for the points still to do."""
    config, frames, size, beam_s = job.config, 0, 0, 0.0
    for index, (point, done) in enumerate(zip(points, stored_progress(job, len(points)), strict=False)):
        left = [count for count in (point.flat_frames, point.sample_frames)[done:] if count]
        frames, size = frames + sum(left), size + 2 * len(left) * job.frame_bytes
        beam_s += sum(left) * (point.settings.exposure_s + config.detector.readout_s)
        if index == 0 or point.settings.source != points[index - 1].settings.source:
            beam_s += len(left) * config.source.settle_s
    size += (frames * keep_raw + 20) * job.frame_bytes
    return Cost(what, beam_s + passes * config.stage.move_s, passes * config.stage.move_s, size)


class PointTaker:
    """Keeps each point's mean images in the run file, and skips what is there already.

    Point 0 should be well exposed: its flats give the defect mask for all.
    """

    def __init__(self, job: Job, session: Session, recorder: Recorder, keep_raw: bool = False) -> None:
        self._job, self._session, self._recorder, self._keep_raw = job, session, recorder, keep_raw
        self.known = known_defects(job.config.detector.frame_shape, job.config)
        self.points: list[Point] = []

    @property
    def mask(self) -> Mask:
        return self._get("mask", 0)

    def measure(self, points: list[Point]) -> range:
        """Take these points after the earlier ones, and return their indices. The beam is off afterwards."""
        indices = range(len(self.points), len(self.points) + len(points))
        self.points += points
        for index in indices:
            if self._get("done", index) and list(self._get("requested", index)) != _row(
                self.points[index].settings
            ):
                raise InputError(
                    f"{self._job.file}: cannot resume: point {index} was taken at other settings"
                )
        flats = [index for index in indices if self._get("done", index) < _FLAT_DONE]
        samples = [i for i in indices if self.points[i].sample_frames and self._get("done", i) < _ALL_DONE]
        if not flats and not samples:
            return indices
        session, monitor = self._session, self._job.monitor
        slots = list(
            accumulate((point.flat_frames + point.sample_frames for point in self.points), initial=0)
        )
        session.apply(self.points[(flats or samples)[0]].settings)
        session.move(not flats)
        with session.beam():
            for index in self._brightest(flats):
                session.apply(self.points[index].settings)
                session.check_overflow()
            for done, index in enumerate(flats, 1):
                self._take_flats(index, slots[index])
                monitor.report("flat points", done, len(flats))
            for done, index in enumerate(samples, 1):
                session.move(True)
                self._take_sample(index, slots[index] + self.points[index].flat_frames)
                monitor.report("sample points", done, len(samples))
        return indices

    def begun_next(self, count: int) -> list[tuple[float, ...]]:
        """Voltage and thresholds of those of the next `count` points that an earlier acquisition began."""
        indices = range(len(self.points), len(self.points) + count)
        return [
            tuple(self._get("requested", index)[[0, 3, 4]]) for index in indices if self._get("done", index)
        ]

    def read(self, index: int) -> MeasuredPoint:
        point, (*_, exposure_s, low_kev, high_kev) = self.points[index], self._get("actual", index).tolist()
        actual = replace(point.settings, exposure_s=exposure_s, low_kev=low_kev, high_kev=high_kev)
        return MeasuredPoint(
            point, actual, *(self._get(name, index) for name in ("flat", "sample", "level", "gamma"))
        )

    def _brightest(self, indices: Iterable[int]) -> list[int]:
        """At each voltage, the points that are expected to fill each counter most."""
        job, fullest = self._job, dict[tuple[int, int], tuple[float, int]]()
        model = PhysicalModel(job.experiment, job.config, self.points[0].settings.count_mode)
        for index in indices:
            settings = self.points[index].settings
            for counter, level in enumerate(model.counts_at(settings, [])[0]):
                key = settings.voltage_kv, counter
                fullest[key] = max(fullest.get(key, (-1.0, 0)), (level, index))
        return sorted({index for _, index in fullest.values()})

    def _take_flats(self, index: int, slot: int) -> None:
        point, reject = self.points[index], self._job.experiment.analysis.reject_counter_errors
        flat = self._average(index, "flat", point.flat_frames, slot, Averager(reject))
        if index == 0:
            self._put("mask", 0, self.known | find_defects(flat))
        # Variance pooled over pixels is unbiased however skewed the noise, unlike anything built on medians.
        middle = np.zeros(flat.mean.shape[1:], dtype=bool)
        columns = flat.mean.shape[-1]
        middle[:, columns // 4 : columns - columns // 4] = True
        usable = middle & (self.mask == 0) & (flat.accepted >= min(flat.frames, 2)).all(axis=0)
        with np.errstate(all="ignore"):
            level, variance = (
                image.sum(axis=(1, 2), where=usable, dtype=float) / usable.sum()
                for image in (flat.mean, flat.variance)
            )
            gamma = np.sqrt(variance / level)
        self._commit(
            index,
            _FLAT_DONE if point.sample_frames else _ALL_DONE,
            flat=np.where(unstable(flat), np.nan, flat.mean),
            requested=_row(point.settings),
            actual=_row(self._session.settings),
            frames=[point.flat_frames, point.sample_frames],
            level=level,
            gamma=gamma,
            screened=flat.screened,
        )

    def _take_sample(self, index: int, slot: int) -> None:
        averager = Averager(bool(self._get("screened", index)), self._get("flat", index))
        sample = self._average(index, "sample", self.points[index].sample_frames, slot, averager)
        self._commit(index, _ALL_DONE, sample=np.where(unstable(sample), np.nan, sample.mean))

    def _average(self, index: int, kind: str, count: int, slot: int, averager: Averager) -> Average:
        self._session.apply(self.points[index].settings)
        keep = store(self._recorder, kind, index, slot)
        if self._keep_raw:
            self._recorder.clear_frames(range(slot, slot + count))

        def sink(shot: Shot) -> None:
            if self._keep_raw:
                keep(shot)
            if shot.good:
                averager.add(shot.counts)

        self._session.stream(count, sink)
        return averager.result()

    def _commit(self, index: int, done: int, **items: ArrayLike) -> None:
        for name, value in items.items():
            self._put(name, index, value)
        self._recorder.slots.sync()  # the data must be on the disk before the mark that vouches for them
        self._put("done", index, done)
        self._recorder.write_times()

    def _get(self, name: str, index: int) -> NDArray[Any]:
        return self._recorder.slots.get(f"entry/points/{name}", index)

    def _put(self, name: str, index: int, value: ArrayLike) -> None:
        self._recorder.slots.put(f"entry/points/{name}", index, value)


def _row(settings: object) -> list[float]:
    return [getattr(settings, name) for name in POINT_SETTINGS]
