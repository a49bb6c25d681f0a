"""A radiograph summed over its rows, which shows upright objects however faint they are."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_erosion, uniform_filter1d

from px3ctl.config.region import Region
from px3ctl.physics.grid import Floats
from px3ctl.processing.outliers import Image
from px3ctl.radiography.scope import RegionsNotFound

Span = tuple[int, int]
Columns = NDArray[np.bool_]

MAD_TO_SIGMA = 1.4826
_ROW_MARGIN = 21 / 402  # leaves the reference experiment's 360 rows
_MOST_STRUCTURE = 0.2  # of the pixel noise; it then costs 2 % of the CNR


@dataclass(frozen=True, kw_only=True)
class Profile:
    rows: Span
    transmission: Image
    """Shape (bin, row, column), of all rows; NaN at unusable pixels."""
    sums: Floats
    """Counts of (flat, sample) × bin × column."""
    good: Columns
    """Columns with enough usable pixels."""
    window: int
    """Columns that `height` is smoothed over."""

    @classmethod
    def of(cls, flat: Image, sample: Image, usable: NDArray[np.bool_]) -> Profile:
        """From mean counts (bin, row, column).

        Raises:
            RegionsNotFound: They hold almost no counts.
        """
        margin = round(_ROW_MARGIN * len(usable))
        rows = slice(margin, len(usable) - margin)
        keep = usable & np.isfinite(flat + sample).all(axis=0)
        sums = np.array(
            [image[:, rows].sum(axis=1, where=keep[rows], dtype=float) for image in (flat, sample)]
        )
        good = (keep[rows].mean(axis=0) > 0.5) & (sums[0].sum(axis=0) > 0)
        if good.sum() < 3:
            raise RegionsNotFound("the frames hold almost no counts")
        transmission = np.full(flat.shape, np.nan, np.float32)
        np.divide(sample, flat, out=transmission, where=keep & (flat > 0))
        return cls(
            rows=(rows.start, rows.stop),
            transmission=transmission,
            sums=sums,
            good=good,
            window=max(good.size // 100, 3),
        )

    def coarser(self, factor: int) -> Profile:
        return replace(self, window=self.window * factor)

    @cached_property
    def by_bin(self) -> Floats:
        """Absorbance (bin, column), interpolated over bad columns."""
        return np.array([self._absorbance(*self.sums[:, index]) for index in range(2)])

    @cached_property
    def total(self) -> Floats:
        """The same for both bins together."""
        return self._absorbance(*self.sums.sum(axis=1))

    @cached_property
    def bin_noise(self) -> Floats:
        """Of `by_bin`: it follows the counts, at the level that steps between columns show."""
        relative = 1 / np.sqrt(np.maximum(self.sums[1], 0.1))
        both_good = self.good[2:] & self.good[1:-1] & self.good[:-2]
        if not both_good.any():
            return np.asarray(relative)
        bends = (np.abs(np.diff(self.by_bin, 2)) / relative[:, 1:-1])[:, both_good]
        return np.asarray(relative * MAD_TO_SIGMA * np.median(bends, axis=1)[:, None] / np.sqrt(6) + 1e-6)

    @cached_property
    def _smooth(self) -> Floats:
        return np.asarray(uniform_filter1d(self.total, self.window, mode="reflect"))

    @cached_property
    def noise(self) -> float:
        """Of `height` in the brightest columns: steps within dark objects are far larger."""
        bright = (self._smooth <= np.percentile(self._smooth, 25))[1:]
        steps = np.abs(np.diff(self.total))[bright]
        return float(MAD_TO_SIGMA * np.median(steps) / np.sqrt(2 * self.window)) + 1e-5

    @cached_property
    def floor(self) -> float:
        """The absorbance of the brightest columns."""
        smooth = self._smooth
        return float(np.median(smooth[smooth < np.percentile(smooth, 3) + 4 * self.noise]))

    @cached_property
    def height(self) -> Floats:
        """Smoothed absorbance above the floor."""
        return self._smooth - self.floor

    @cached_property
    def brightest(self) -> Columns:
        """The stretches of columns that absorb least. They see the open beam, unless matter covers them."""
        level = np.abs(self.height) < 4 * self.noise + 1e-3
        found: Columns = binary_erosion(level, iterations=self.window, border_value=1) & self.good
        return found & bool(found.sum() >= self.window)

    def absorbance(self, columns: Span) -> Floats:
        """Per bin."""
        flat, sample = self.sums[:, :, slice(*columns)].sum(axis=2)
        return np.asarray(np.log(np.maximum(flat, 0.01) / np.maximum(sample, 0.01)))

    def strip(self, centre: float, half_width: float, most_columns: int) -> Region:
        """The usable columns nearest the middle of an upright object.

        They are at most a quarter of the object, and few enough that its shape does not pass for noise.
        """
        usable = np.flatnonzero(self.good)
        nearest = usable[np.argsort(np.abs(usable - centre), kind="stable")]
        count = max(min(most_columns, int(half_width / 2)), 1)
        around = nearest[: max(2 * count, 3)]
        shape = np.polynomial.Polynomial.fit(around, self.total[around], 2)
        noise = self._pixel_noise(nearest[:count])
        # The fitted shape has noise of its own, which is no reason to give up columns.
        allowed = noise * (_MOST_STRUCTURE + 1 / np.sqrt(around.size * (self.rows[1] - self.rows[0])))
        while count > 1 and shape(nearest[:count]).std() > allowed:
            count -= 1
        chosen = nearest[:count]
        return Region(rows=self.rows, columns=(int(chosen.min()), int(chosen.max()) + 1))

    def _pixel_noise(self, columns: NDArray[np.intp]) -> float:
        """Relative, of both bins together."""
        weights = self.sums[0][:, columns].sum(axis=1)
        total = np.tensordot(weights, self.transmission[:, slice(*self.rows), columns], 1)
        steps = np.abs(np.diff(total, axis=0))
        steps = steps[np.isfinite(steps)]
        level = np.nanmean(total) if steps.size else 0.0
        return float(MAD_TO_SIGMA * np.median(steps) / np.sqrt(2) / level) if level > 0 else np.inf

    def _absorbance(self, flat: Floats, sample: Floats) -> Floats:
        columns = np.arange(self.good.size)
        values = np.log(np.maximum(flat[self.good], 0.01) / np.maximum(sample[self.good], 0.01))
        return np.interp(columns, columns[self.good], values)


def middle(region: Region) -> float:
    """The column of a region's centre."""
    return (region.columns[0] + region.columns[1] - 1) / 2


def obliquity(column: float, columns: int, pixel_angle: float) -> float:
    """How much longer than its thickness the path through a plate is, towards this column."""
    return float(np.hypot(1, (column - (columns - 1) / 2) * pixel_angle))
