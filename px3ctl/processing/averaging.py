"""Averaging frames as they arrive, in constant memory, leaving out outliers."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.processing.outliers import (
    SIGMAS,
    Counts,
    Image,
    Indices,
    outliers_in_frame,
    outliers_in_pair,
    spread_between,
    stabilised,
    without_changes,
)

_REFERENCE_FRAMES = 5
_MAX_SPREAD = 3.0
"""Past this Gamma the noise is far from Poisson's, and its tail cannot be told from errors."""
_NONE: Indices = np.empty(0, np.intp)
_BLOCK_PX = 8
_CHANGE_SIGMAS = 7
_LEAST_EXCESS = 0.3  # of the variance
_MOST_FANO = 12  # that one pixel adds, so that a counter error cannot speak for its block
_MIN_COUNTS = 5


class Average:
    """The mean of some frames, and their statistics. Arrays have the shape (bin, row, column).

    Attributes:
        frames: How many there were.
        screened: Whether outliers were looked for.
    """

    def __init__(self, reference: Image | None, screened: bool, is_raw: bool) -> None:
        self.frames = 0
        self.screened = screened
        self._is_raw = is_raw
        self._reference = reference
        self._held: list[tuple[Counts, Indices]] = []

    def include(self, frame: Counts, outliers: Indices) -> None:
        """Without a reference the frames are few, and are held until their statistics are asked for."""
        self.frames += 1
        if self._reference is None:
            self._held.append((frame, outliers))
        else:
            self._sums.add(frame, outliers)

    @cached_property
    def mean(self) -> Image:
        """Of the accepted counts; NaN where there is none."""
        if self._reference is not None:
            with np.errstate(all="ignore"):
                return np.asarray(self._reference + self._sums.total / self.accepted.astype(np.float32))
        (first, first_bad), (last, last_bad) = self._held[0], self._held[-1]
        mean = first.astype(np.float32)
        if self.frames == 2:
            mean += last
            mean /= 2
            mean.put(first_bad, last.take(first_bad))
            mean.put(last_bad, first.take(last_bad))
            first_bad = np.intersect1d(first_bad, last_bad, assume_unique=True)
        mean.put(first_bad, np.nan)
        return mean

    @property
    def raw_mean(self) -> Image:
        """Of all counts."""
        sums = self._sums
        return sums.reference + (sums.total + sums.rejected_total) / self.frames

    @cached_property
    def accepted(self) -> NDArray[np.int32]:
        return self.frames - self._sums.rejected

    @cached_property
    def variance(self) -> Image:
        """Of one accepted count, from frame to frame; NaN with fewer than two."""
        sums = self._sums
        count = self.accepted.astype(np.float32)
        with np.errstate(all="ignore"):
            return np.where(count > 1, (sums.squares - sums.total**2 / count) / (count - 1), np.nan)

    @property
    def median_is_zero(self) -> NDArray[np.bool_]:
        return 2 * self._sums.zeros > self.frames

    @property
    def poisson_frames(self) -> float:
        """How many frames' noise the mean has; infinite where that is unknown."""
        return self.frames if self._is_raw else np.inf

    @property
    def rejected_share(self) -> float:
        return 1 - float(self.accepted.mean()) / self.frames

    @cached_property
    def _sums(self) -> _Sums:
        sums = _Sums(np.nan_to_num(self.mean) if self._reference is None else self._reference)
        for frame, outliers in self._held:
            sums.add(frame, outliers)
        return sums


class _Sums:
    """Of the differences from a reference, which single precision holds exactly."""

    def __init__(self, reference: Image) -> None:
        self.reference = reference
        self.total = np.zeros_like(reference)
        self.squares = np.zeros_like(reference)
        self.rejected_total = np.zeros_like(reference)
        self.rejected = np.zeros(reference.shape, np.int32)
        self.zeros = np.zeros(reference.shape, np.int32)

    def add(self, frame: Counts, outliers: Indices) -> None:
        difference = frame - self.reference
        self.rejected_total.reshape(-1)[outliers] += difference.take(outliers)
        self.rejected.reshape(-1)[outliers] += 1
        difference.put(outliers, 0)
        self.total += difference
        difference *= difference
        self.squares += difference
        self.zeros += frame == 0


class Averager:
    """Takes frames one by one, and finds their outliers.

    With three frames or more, a count is held against the median of the first few. With fewer, against its
    neighbours, for which `flat` gives the pixels' gains. Frames that come with a `flat` show a sample, which
    may change: what several neighbours do together is no error.
    """

    def __init__(self, reject: bool = True, flat: Image | None = None) -> None:
        self._reject = reject
        self._flat = None if flat is None else np.ascontiguousarray(flat)
        self._waiting: list[Counts] = []
        self._average: Average | None = None

    def add(self, frame: Counts) -> None:
        frame = np.ascontiguousarray(frame)
        if self._average is not None:
            self._average.include(frame, self._far_from_median(frame))
            return
        self._waiting.append(frame)
        if len(self._waiting) == _REFERENCE_FRAMES:
            self._average = self._start()

    def result(self) -> Average:
        return self._average or self._start()

    def _start(self) -> Average:
        frames, self._waiting = self._waiting, []
        if not frames:
            raise InputError("there are no frames to average")
        # Counts that someone has already averaged or summed are no Poisson counts, and are taken as they are.
        is_raw = all(frame.dtype == np.uint16 for frame in frames)
        screened = self._reject
        if screened and is_raw and len(frames) > 1:
            self._spread = spread_between(frames[0], frames[1])
            screened = bool(self._spread.max() <= _MAX_SPREAD)
        self._reject = screened and is_raw
        if len(frames) > 2:
            self._median = _median(frames).astype(np.float32)
            self._scale = np.zeros((len(frames[0]), 1, 1))
            average = Average(self._median, screened, is_raw)
            outliers = [self._far_from_median(frame) for frame in frames]
        else:
            average = Average(None, screened, is_raw)
            outliers = self._far_from_neighbours(frames)
        for frame, bad in zip(frames, outliers, strict=True):
            average.include(frame, bad)
        return average

    def _far_from_neighbours(self, frames: list[Counts]) -> list[Indices]:
        if not self._reject:
            return [_NONE] * len(frames)
        if len(frames) == 1:
            return [outliers_in_frame(frames[0], self._flat)]
        found = outliers_in_pair(frames[0], frames[1], self._flat, self._spread)
        if self._flat is None:
            return found
        return [without_changes(found[i], frames[i], frames[1 - i], self._spread) for i in range(2)]

    def _far_from_median(self, frame: Counts) -> Indices:
        if not self._reject:
            return _NONE
        self._follow_drift(frame)
        far = np.flatnonzero((frame < self._lowest) | (frame > self._highest))
        return far if self._flat is None else without_changes(far, frame, self._expected, self._spread)

    def _follow_drift(self, frame: Counts) -> None:
        """Move the bounds with the source, so that its drift is not mistaken for errors."""
        median, sampled = (array[:, :: max(frame.shape[1] // 16, 1), ::3] for array in (self._median, frame))
        sane = sampled <= 2 * median + 50
        level, new_level = (
            (array * sane).mean(axis=(1, 2), keepdims=True) + 1e-3 for array in (median, sampled)
        )
        scale = new_level / level
        if self._scale.all() and (np.abs(scale - self._scale) * np.sqrt(level) <= 0.3).all():
            return
        self._scale = scale
        self._expected = self._median * scale.astype(np.float32)
        centre = stabilised(self._expected)
        bounds = (np.maximum(centre + sign * SIGMAS * self._spread, 0) ** 2 / 4 for sign in (-1, 1))
        self._lowest, self._highest = (np.minimum(bound, 65535).astype(np.uint16) for bound in bounds)


def average(frames: Iterable[Counts], reject: bool = True, flat: Image | None = None) -> Average:
    averager = Averager(reject, flat)
    for frame in frames:
        averager.add(frame)
    return averager.result()


def _median(frames: list[Counts]) -> Counts:
    """Of the first five frames, or three. Minima and maxima are far faster than sorting."""
    a, b, c = frames[:3]
    if len(frames) >= 5:
        d, e = frames[3:5]
        a, b = np.maximum(np.minimum(a, b), np.minimum(d, e)), np.minimum(np.maximum(a, b), np.maximum(d, e))
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def changed_share(flat: Average, sample: Average) -> float:
    """The share of the image in which the sample frames differ by more than the flats' noise allows."""
    if sample.frames < 2:
        return 0.0
    if flat.screened and not sample.screened:  # they differ too much for counter errors to be told
        return 1.0
    usual = np.ones((2, 1, 1))
    if flat.frames > 1:
        usual = np.maximum(
            np.nan_to_num(np.nanmedian(_block_fano(flat, np.inf), axis=(1, 2), keepdims=True)), 1
        )
    excess = _block_fano(sample, _MOST_FANO * usual) / usual - 1
    # Noise far beyond Poisson's has long tails, which leave the estimate of a variance uncertain.
    tails = 1 if flat.screened else 4
    chance = _CHANGE_SIGMAS * tails * np.sqrt(2 / (sample.frames - 1)) / _BLOCK_PX
    return float((excess > chance + _LEAST_EXCESS).any(axis=0).mean()) if excess.size else 0.0


def _block_fano(frames: Average, most: Floats | float) -> Image:
    """Variance over mean, averaged over blocks of pixels: (bin, row, column)."""
    fano = np.minimum(np.nan_to_num(frames.variance / np.maximum(frames.mean, _MIN_COUNTS)), most)
    bins, rows, columns = fano.shape
    height = min(_BLOCK_PX, rows)
    width = min(_BLOCK_PX**2 // height, columns)
    whole = fano[:, : rows - rows % height, : columns - columns % width]
    return np.asarray(whole.reshape(bins, -1, height, columns // width, width).mean(axis=(2, 4)))
