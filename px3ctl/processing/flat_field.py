"""The flat field: what each pixel counts without the sample."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from px3ctl.processing.averaging import Average
from px3ctl.processing.bad_pixels import DEFECTIVE, Mask, find_defects
from px3ctl.processing.open_beam import Columns
from px3ctl.processing.outliers import Image


@dataclass(frozen=True, kw_only=True, eq=False)
class FlatField:
    mean: Image
    """Counts in one frame (bin, row, column); NaN at defective pixels."""
    mask: Mask
    """Shape (row, column)."""
    good_columns: Columns
    """Those of which most pixels are sound."""
    frames: float
    """The number of frames whose mean would be as noisy."""
    screened: bool
    """Whether outliers can be told from this detector's noise."""

    @classmethod
    def of(cls, flats: Average, known: Mask) -> FlatField:
        """With the bad pixels that the flats show, and those that are `known`."""
        return cls.masked(flats.mean, known | find_defects(flats), flats.poisson_frames, flats.screened)

    @classmethod
    def masked(cls, mean: Image, mask: Mask, frames: float, screened: bool) -> FlatField:
        mean = np.where(mask & DEFECTIVE, np.float32(np.nan), mean)
        good_columns = ((mask == 0) & np.isfinite(mean).all(axis=0)).mean(axis=0) > 0.5
        return cls(mean=mean, mask=mask, good_columns=good_columns, frames=frames, screened=screened)

    def towards(self, later: FlatField, share: float) -> FlatField:
        """Interpolated, a `share` of the way to a later one."""
        if not share:
            return self
        mean = later.mean - self.mean
        mean *= np.float32(share)
        mean += self.mean
        frames = 1 / ((1 - share) ** 2 / self.frames + share**2 / later.frames)
        return replace(self, mean=mean, frames=frames, screened=self.screened and later.screened)

    @property
    def level(self) -> Image:
        """The mean count of each bin."""
        sampled = self.mean[:, :: max(self.mean.shape[1] // 16, 1)]
        is_sound = np.isfinite(sampled)
        total = sampled.sum(axis=(1, 2), where=is_sound)
        return np.asarray(total / np.maximum(is_sound.sum(axis=(1, 2)), 1), np.float32)

    def divide(self, counts: Image) -> Image:
        """Mean counts as transmissions. Dividing by a noisy flat overestimates, which is allowed for."""
        divisor = self.mean + np.float32(1 / self.frames)
        return np.asarray(np.divide(counts, divisor, out=divisor))
