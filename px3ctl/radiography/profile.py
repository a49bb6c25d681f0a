"""A radiograph's profile along its rows, and the strips of it that serve as regions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.region import Region
from px3ctl.physics.grid import Floats
from px3ctl.processing.open_beam import MAD_TO_SIGMA, ColumnProfile
from px3ctl.processing.outliers import Image
from px3ctl.radiography.scope import RegionsNotFound

Span = tuple[int, int]

_ROW_MARGIN = 21 / 402  # leaves the reference experiment's 360 rows
_MOST_STRUCTURE = 0.2  # of the pixel noise; it then costs 2 % of the CNR


@dataclass(frozen=True, kw_only=True)
class Profile(ColumnProfile):
    """Of the rows that regions span."""

    rows: Span
    transmission: Image
    """Shape (bin, row, column), of all rows; NaN at unusable pixels."""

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
        )

    def coarser(self, factor: int) -> Profile:
        return replace(self, coarseness=self.coarseness * factor)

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


def middle(region: Region) -> float:
    """The column of a region's centre."""
    return (region.columns[0] + region.columns[1] - 1) / 2


def obliquity(column: float, columns: int, pixel_angle: float) -> float:
    """How much longer than its thickness the path through a plate is, towards this column."""
    return float(np.hypot(1, (column - (columns - 1) / 2) * pixel_angle))
