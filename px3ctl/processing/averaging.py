"""Averaging frames as they arrive, in constant memory, leaving out corrupted counts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.processing.outliers import (
    SIGMAS,
    Counts,
    Image,
    Indices,
    NeighbourTest,
    dispersion,
    errors_in_pair,
    neighbours,
    stabilised,
)

_REFERENCE_FRAMES = 5
_MAX_DISPERSION = 3.0
"""Past this Gamma the noise is far from Poisson's, and its tail cannot be told from errors."""

_BLOCK_PX = 8
_SIGMAS = 7
_LEAST_EXCESS = 0.3  # of the variance
_MOST_FANO = 12  # that one pixel adds, so that a counter error cannot speak for its block
_MIN_COUNTS = 5


@dataclass(frozen=True)
class Average:
    """Arrays have the shape (bin, row, column)."""

    mean: Image
    """Of the accepted counts; NaN where there is none."""
    raw_mean: Image
    """Of all counts."""
    variance: Image
    """Of one accepted count, from frame to frame; NaN with fewer than two."""
    accepted: NDArray[np.int32]
    median_is_zero: NDArray[np.bool_]
    frames: int
    screened: bool
    """Whether counter errors were looked for."""

    @property
    def rejected_share(self) -> float:
        return 1 - float(self.accepted.mean()) / self.frames


class Averager:
    """With three frames or more, a count is held against the median of the first few. With fewer,
    against its neighbours, for which `flat` gives the pixels' gains. Frames that come with a `flat` show a
    sample, which may change: what several neighbours do together is no error.
    """

    def __init__(self, reject: bool = True, flat: Image | None = None) -> None:
        self._reject, self._flat = reject, flat
        self._waiting: list[Counts] = []
        self._frames = 0

    def add(self, frame: Counts) -> None:
        if self._frames:
            self._accumulate(frame, self._far_from_reference(frame))
            return
        self._waiting.append(frame)
        if len(self._waiting) == _REFERENCE_FRAMES:
            self._start()

    def result(self) -> Average:
        if [frame.dtype for frame in self._waiting] == [np.uint16, np.uint16]:
            return _of_pair(self._waiting[0], self._waiting[1], self._reject, self._flat)
        if not self._frames:
            self._start()
        accepted = self._frames - self._rejected
        with np.errstate(all="ignore"):
            count = accepted.astype(np.float32)
            shift = self._sum / count
            variance = np.where(accepted > 1, (self._squares - self._sum * shift) / (count - 1), np.nan)
        return Average(
            self._reference + shift,
            self._reference + (self._sum + self._rejected_sum) / self._frames,
            variance,
            accepted,
            2 * self._zeros > self._frames,
            self._frames,
            self._reject,
        )

    def _start(self) -> None:
        frames, self._waiting = self._waiting, []
        if not frames:
            raise InputError("there are no frames to average")
        shape = frames[0].shape
        # Sums are of differences from the reference, which single precision holds exactly.
        self._reference = (
            _median(frames).astype(np.float32) if len(frames) > 2 else np.zeros(shape, np.float32)
        )
        self._sum, self._squares, self._rejected_sum = np.zeros((3, *shape), np.float32)
        self._rejected, self._zeros = np.zeros((2, *shape), np.int32)
        # Counts that someone has already averaged or summed are no Poisson counts, and are taken as they are.
        self._raw = all(frame.dtype == np.uint16 for frame in frames)
        if self._reject and self._raw and len(frames) > 1:
            self._spread = _spread(frames[0], frames[1])
            self._reject = bool(self._spread.max() <= _MAX_DISPERSION)
        self._scale = np.zeros((len(frames[0]), 1, 1))
        if not (self._reject and self._raw) or len(frames) > 2:
            errors = [self._far_from_reference(frame) for frame in frames]
        else:
            errors = [NeighbourTest(shape, self._flat).outliers(frames[0])]
        for frame, bad in zip(frames, errors, strict=True):
            self._accumulate(frame, bad)

    def _far_from_reference(self, frame: Counts) -> Indices:
        if not (self._reject and self._raw):
            return np.empty(0, np.intp)
        # Follow the source's drift, so that it is not mistaken for errors.
        reference, sampled = (
            array[:, :: max(frame.shape[1] // 16, 1), ::3] for array in (self._reference, frame)
        )
        sane = sampled <= 2 * reference + 50
        level, new_level = (
            (array * sane).mean(axis=(1, 2), keepdims=True) + 1e-3 for array in (reference, sampled)
        )
        scale = new_level / level
        if not self._scale.all() or (np.abs(scale - self._scale) * np.sqrt(level) > 0.3).any():
            self._scale = scale
            self._expected = self._reference * scale.astype(np.float32)
            centre = stabilised(self._expected)
            self._lowest, self._highest = (
                np.clip(np.maximum(centre + sign * SIGMAS * self._spread, 0) ** 2 / 4, 0, 65535).astype(
                    np.uint16
                )
                for sign in (-1, 1)
            )
        far = np.flatnonzero((frame < self._lowest) | (frame > self._highest))
        return far if self._flat is None else without_changes(far, frame, self._expected, self._spread)

    def _accumulate(self, frame: Counts, bad: Indices) -> None:
        difference = frame - self._reference
        self._rejected_sum.reshape(-1)[bad] += difference.take(bad)
        self._rejected.reshape(-1)[bad] += 1
        difference.put(bad, 0)
        self._sum += difference
        difference *= difference
        self._squares += difference
        self._zeros += frame == 0
        self._frames += 1


def average(frames: Iterable[Counts], reject: bool = True, flat: Image | None = None) -> Average:
    averager = Averager(reject, flat)
    for frame in frames:
        averager.add(frame)
    return averager.result()


def _spread(first: Counts, second: Counts) -> Image:
    stride = max(first.shape[1] // 16, 1)
    return dispersion(stabilised(first[:, ::stride]) - stabilised(second[:, ::stride]))


def _of_pair(first: Counts, second: Counts, reject: bool, flat: Image | None) -> Average:
    """Two frames are the default, so they are spared the running sums: errors are patched in afterwards."""
    frames = [np.ascontiguousarray(frame) for frame in (first, second)]
    errors = [np.empty(0, np.intp)] * 2
    spread = _spread(first, second)
    screened = reject and bool(spread.max() <= _MAX_DISPERSION)
    flat = None if flat is None else np.ascontiguousarray(flat)
    if screened:
        errors = errors_in_pair(frames[0], frames[1], flat, spread)
    if screened and flat is not None:
        errors = [without_changes(errors[i], frames[i], frames[1 - i], spread) for i in range(2)]
    raw_mean, variance = _pair_moments(frames[0], frames[1])
    mean = raw_mean.copy()
    accepted = np.full(first.shape, 2, np.int32)
    for bad, other in zip(errors, reversed(frames), strict=True):
        accepted.reshape(-1)[bad] -= 1
        mean.put(bad, np.where(accepted.take(bad), other.take(bad), np.nan))
        variance.put(bad, np.nan)
    return Average(
        mean=mean,
        raw_mean=raw_mean,
        variance=variance,
        accepted=accepted,
        median_is_zero=raw_mean == 0,
        frames=2,
        screened=screened,
    )


def _pair_moments(first: Counts, second: Counts) -> tuple[Image, Image]:
    mean = first.astype(np.float32)
    variance = second.astype(np.float32)
    mean += variance
    mean *= 0.5
    variance -= mean
    variance *= variance
    variance *= 2
    return mean, variance


def _median(frames: list[Counts]) -> Counts:
    """Of the first five frames, or three. Minima and maxima are far faster than sorting."""
    a, b, c = frames[:3]
    if len(frames) >= 5:
        d, e = frames[3:5]
        a, b = np.maximum(np.minimum(a, b), np.minimum(d, e)), np.minimum(np.maximum(a, b), np.maximum(d, e))
    return np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), c))


def without_changes(suspects: Indices, frame: Counts, reference: Image | Counts, spread: Image) -> Indices:
    """The suspect counts, less those that three neighbours change along with."""
    if not suspects.size or min(frame.shape[1:]) < 3:
        return suspects

    def change(indices: Indices) -> Image:
        return stabilised(frame.take(indices)) - stabilised(reference.take(indices))

    own = change(suspects)
    third = np.partition(change(neighbours(suspects, frame.shape)) * np.sign(own), -3, axis=0)[-3]
    noise = spread.ravel()[suspects // frame[0].size]
    return np.asarray(suspects[third < np.maximum(2.5 * noise, 0.4 * np.abs(own))])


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
    chance = _SIGMAS * tails * np.sqrt(2 / (sample.frames - 1)) / _BLOCK_PX
    return float((excess > chance + _LEAST_EXCESS).any(axis=0).mean()) if excess.size else 0.0


def _block_fano(frames: Average, most: Floats | float) -> Image:
    """Variance over mean, averaged over blocks of pixels: (bin, row, column)."""
    fano = np.minimum(np.nan_to_num(frames.variance / np.maximum(frames.mean, _MIN_COUNTS)), most)
    bins, rows, columns = fano.shape
    height = min(_BLOCK_PX, rows)
    width = min(_BLOCK_PX**2 // height, columns)
    whole = fano[:, : rows - rows % height, : columns - columns % width]
    return np.asarray(whole.reshape(bins, -1, height, columns // width, width).mean(axis=(2, 4)))
