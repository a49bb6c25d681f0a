"""A scan's open beam at any moment, and its sample frames with errors and defects mended."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from px3ctl.processing.averaging import Average, average
from px3ctl.processing.bad_pixels import DEFECTIVE, Flag, Mask, find_defects, flag, known_defects, would_wrap
from px3ctl.processing.outliers import Counts, Image, Indices
from px3ctl.radiography.run_analysis import overflow_test
from px3ctl.storage.scan_index import ScanIndex, Take

_STAND_IN_DISTANCES = range(3, 9)


@dataclass(frozen=True)
class OpenBeam:
    mean: Image
    """Counts in one frame (bin, row, column), with defects filled in."""
    frames: float
    """The number of frames whose mean would be as noisy."""
    is_screened: bool
    """Whether counter errors can be told from this detector's noise."""


class Flats:
    """For some rows of the detector.

    Attributes:
        mask: Of those rows, from the first and last flats of every threshold pair.
    """

    def __init__(self, index: ScanIndex, rows: slice = slice(None)) -> None:
        self._index = index
        self._rows = rows
        # Views come in order, so each pair needs only the flats on either side.
        self.series = lru_cache(maxsize=2 * len(index.settings) + 1)(self._series)
        self._averaged = lru_cache(maxsize=1)(self._average)
        config = index.config
        self.mask: Mask = known_defects(config.detector.frame_shape, config)[rows]
        for settings, takes in zip(index.settings, index.flats, strict=True):
            if test := overflow_test(index.run, settings):
                flag(self.mask, would_wrap(*test, config.detector.max_count)[rows], Flag.OVERFLOW)
            for take in dict.fromkeys([takes[-1], takes[0]]):
                self.mask |= find_defects(self._averaged(take))
        self._defects = np.flatnonzero(np.broadcast_to(self.mask & DEFECTIVE, (2, *self.mask.shape)))
        self._stand_ins = _stand_ins(self._defects, self.mask.shape[1])

    def frames(self, take: Take) -> list[Counts]:
        return [np.ascontiguousarray(frame[:, self._rows]) for frame in self._index.frames(take)]

    def at(self, take: Take) -> OpenBeam:
        """Interpolated in time between the flats before and after it, but not across a resumption."""
        own = self._index.flats[take.pair]
        own = [flat for flat in own if flat.part == take.part] or own
        position = float(np.interp(take.time_s, [flat.time_s for flat in own], np.arange(len(own))))
        before = self.series(own[int(position)])
        if not (share := position % 1):
            return before
        after = self.series(own[int(position) + 1])
        mean = after.mean - before.mean
        mean *= np.float32(share)
        mean += before.mean
        frames = 1 / ((1 - share) ** 2 / before.frames + share**2 / after.frames)
        return OpenBeam(mean, frames, before.is_screened and after.is_screened)

    def counts(self, frames: Iterable[Counts], beam: OpenBeam) -> Image:
        """The mean of sample frames without their counter errors. What is missing is filled in."""
        return self.transmission(frames, beam) * beam.mean

    def transmission(self, frames: Iterable[Counts], beam: OpenBeam) -> Image:
        """The same over the open beam. Gaps are filled after the division has removed the gains."""
        mean = average((self._disguised(frame, beam) for frame in frames), beam.is_screened, beam.mean).mean
        # Dividing by a noisy flat overestimates, by its variance over its square.
        mean /= beam.mean + np.float32(1 / beam.frames)
        mean.put(self._defects, np.nan)
        return filled(mean)

    def _disguised(self, frame: Counts, beam: OpenBeam) -> Counts:
        """With plausible counts at the defects. A dead column would vouch for low errors beside it."""
        gains = beam.mean.take(self._defects) / np.maximum(beam.mean.take(self._stand_ins), 1e-3)
        disguised = frame.copy()
        disguised.put(
            self._defects, np.minimum(frame.take(self._stand_ins) * gains, np.iinfo(frame.dtype).max)
        )
        return disguised

    def _average(self, take: Take) -> Average:
        frames = (np.ascontiguousarray(frame[:, self._rows]) for frame in self._index.frames(take))
        return average(frames, self._index.experiment.analysis.reject_counter_errors)

    def _series(self, take: Take) -> OpenBeam:
        flat = self._averaged(take)
        mean = flat.mean.copy()
        mean.put(self._defects, np.nan)
        return OpenBeam(filled(mean), flat.frames, flat.screened)


def _stand_ins(defects: Indices, columns: int) -> Indices:
    """For each defect, a sound pixel of its row that is near it but no neighbour's neighbour; else itself."""
    found = defects.copy()
    for distance in _STAND_IN_DISTANCES:
        for step in (distance, -distance):
            column = defects % columns + step
            fits = (found == defects) & (column >= 0) & (column < columns) & ~np.isin(defects + step, defects)
            found[fits] += step
    return found


def filled(images: Image) -> Image:
    """In place, with each NaN interpolated along its row; in a row of nothing else, down its column."""
    if _fill_lines(images):
        turned = np.ascontiguousarray(images.swapaxes(-1, -2))
        _fill_lines(turned)
        images[...] = np.nan_to_num(turned).swapaxes(-1, -2)
    return images


def _fill_lines(images: Image) -> bool:
    """Along the last axis. Returns whether any gap is left."""
    values = images.reshape(-1)
    length = images.shape[-1]
    gaps = np.flatnonzero(np.isnan(values))
    starts_run = (np.diff(gaps, prepend=-2) > 1) | (gaps % length == 0)
    run = np.cumsum(starts_run) - 1
    first = gaps[starts_run][run]
    last = gaps[np.roll(starts_run, -1)][run]
    left = np.where(first % length == 0, np.nan, values.take(first - 1))
    right = np.where(last % length == length - 1, np.nan, values.take(last + 1, mode="clip"))
    between = left + (right - left) * (gaps - first + 1) / (last - first + 2)
    values[gaps] = np.where(np.isnan(between), np.fmax(left, right), between)
    return bool(np.isnan(values[gaps]).any())
