"""Telling a sample that changes from frame to frame from a detector that miscounts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from px3ctl.imaging.counter_errors import Counts, Image, Indices, neighbours, stabilised
from px3ctl.physics.grid import Floats

if TYPE_CHECKING:
    from px3ctl.imaging.average import Average

_BLOCK_PX = 8
_SIGMAS = 7
_LEAST_EXCESS = 0.3  # of the variance
_MOST_FANO = 12  # that one pixel adds, so that a counter error cannot speak for its block
_MIN_COUNTS = 5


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
