"""Finding upright objects in a radiograph, and the open beam between them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_erosion, find_objects, label, uniform_filter1d

from px3ctl.config.experiment import Region
from px3ctl.imaging.counter_errors import Image
from px3ctl.physics.grid import Floats

Span = tuple[int, int]

_ROW_MARGIN = 21 / 402  # leaves the reference experiment's 360 rows
_CLEAR = 1e-3  # absorbance
_MAX_DRIFT = 0.15  # beyond this, what looks like open beam is more likely covered by the sample


class RegionsNotFound(Exception):
    pass


@dataclass(frozen=True)
class Profile:
    """Absorbance along the columns, averaged over the rows."""

    rows: Span
    sums: Floats
    """Counts of (flat, sample) × bin × column."""
    good: NDArray[np.bool_]
    """Columns with enough usable pixels."""
    height: Floats
    """Smoothed absorbance above the open beam's."""
    noise: float
    window: int

    @classmethod
    def of(cls, flat: Image, sample: Image, usable: NDArray[np.bool_]) -> Profile:
        margin = round(_ROW_MARGIN * len(usable))
        rows = slice(margin, len(usable) - margin)
        keep = (usable & np.isfinite(flat + sample).all(axis=0))[rows]
        sums = np.array([image[:, rows].sum(axis=1, where=keep, dtype=float) for image in (flat, sample)])
        totals = sums.sum(axis=1)
        good = (keep.mean(axis=0) > 0.5) & (totals[0] > 0)
        if good.sum() < 3:
            raise RegionsNotFound("the frames hold almost no counts")
        columns = np.arange(good.size)
        raw = np.interp(columns, columns[good], np.log(totals[0, good] / np.maximum(totals[1, good], 0.01)))
        window = max(good.size // 100, 3)
        smooth = uniform_filter1d(raw, window, mode="reflect")
        # The noise of the open beam: steps within dark objects are far larger.
        bright = (smooth <= np.percentile(smooth, 25))[1:]
        noise = float(1.4826 * np.median(np.abs(np.diff(raw))[bright]) / np.sqrt(2 * window)) + 1e-5
        floor = np.median(smooth[smooth < np.percentile(smooth, 3) + 4 * noise])
        return cls((rows.start, rows.stop), sums, good, smooth - floor, noise, window)

    @cached_property
    def open_columns(self) -> NDArray[np.bool_]:
        """Columns that see the open beam; none if the sample seems to cover them all."""
        level = np.abs(self.height) < 4 * self.noise + 1e-3
        found: NDArray[np.bool_] = binary_erosion(level, iterations=self.window, border_value=1) & self.good
        flat, sample = self.sums[:, :, found].sum(axis=(1, 2))
        return found & bool(found.sum() >= self.window and abs(sample / flat - 1) <= _MAX_DRIFT)

    @property
    def brightest(self) -> float:
        """The transmission of the columns that absorb least."""
        flat, sample = self.sums[:, :, (self.height <= 4 * self.noise + 1e-3) & self.good].sum(axis=(1, 2))
        return float(sample / flat) if flat else float("nan")

    @property
    def drift(self) -> float | None:
        """The relative change of the open beam between flats and sample frames."""
        flat, sample = self.sums[:, :, self.open_columns].sum(axis=(1, 2))
        return float(sample / flat - 1) if flat else None

    def absorbance(self, columns: Span) -> Floats:
        flat, sample = self.sums[:, :, slice(*columns)].sum(axis=2)
        return np.asarray(
            np.log(np.maximum(flat, 0.01) / np.maximum(sample, 0.01)) + np.log1p(self.drift or 0)
        )


def find_regions(
    profile: Profile, names: list[str], expected: Floats | None, width: int
) -> dict[str, Region]:
    """A region on the axis of each object, by material.

    Objects take the names in order from the left, unless the `expected` absorbances (material, bin)
    clearly fit another order. With those, some materials may also be absent.
    """
    spans = _objects(profile, len(names))
    if len(spans) < (len(names) if expected is None else 1):
        raise RegionsNotFound(f"found {len(spans)} upright objects for {len(names)} materials")
    axes = [_axis(profile, span, width) for span in spans]
    order = list(range(len(axes)))
    if expected is not None:
        from scipy.optimize import linear_sum_assignment

        measured = np.array([profile.absorbance(axis) for axis in axes])
        cost = ((measured[:, None] - expected) ** 2).sum(axis=2)
        objects, matched = linear_sum_assignment(cost)
        if len(axes) < len(names) or cost[objects, matched].sum() < 0.5 * np.trace(cost):
            order = list(matched)
    found = {names[index]: axis for index, axis in zip(order, axes, strict=True)}
    # A material that absorbs next to nothing, such as air, is measured in the open beam.
    gaps = [(piece.start, piece.stop) for (piece,) in find_objects(label(profile.open_columns)[0])]
    for index, name in enumerate(names):
        if name not in found and gaps and expected is not None and expected[index].max() < _CLEAR:
            start, stop = max(gaps, key=lambda gap: gap[1] - gap[0])
            start += max(stop - start - width, 0) // 2
            found[name] = start, min(start + width, stop)
    return {name: Region(rows=profile.rows, columns=columns) for name, columns in found.items()}


def _objects(profile: Profile, count: int) -> list[Span]:
    height = profile.height

    def stretches(sigmas: float) -> list[Span]:
        pieces = find_objects(label(height > sigmas * profile.noise + 5e-4)[0])
        return [
            (piece.start, piece.stop) for (piece,) in pieces if piece.stop - piece.start >= profile.window / 2
        ]

    # Of a faint object only the top stands clear of the noise, so it is followed down to a lower level.
    faint = [span for span in stretches(1.5) if 4.5 < height[slice(*span)].max() / profile.noise < 20]
    spans = sorted(faint + [span for span in stretches(6) if not any(a <= span[0] < b for a, b in faint)])
    while len(spans) > count:
        # The two walls of a nearly empty tube look like two objects, but the beam between is not open.
        gaps = [height[left[1] : right[0]] for left, right in pairwise(spans)]
        filled = [np.median(gap) / profile.noise for gap in gaps]
        index = int(np.argmax(filled))
        if filled[index] > 2:
            spans[index : index + 2] = [(spans[index][0], spans[index + 1][1])]
        else:
            spans.remove(min(spans, key=lambda span: height[slice(*span)].sum()))
    while 0 < len(spans) < count:
        # Tubes that touch make one object with a deep valley.
        depth, cut, span = max((*_valley(profile, span), span) for span in spans)
        if depth < 0.4:
            break
        spans = sorted({*spans, (span[0], cut), (cut, span[1])} - {span})
    return spans


def _valley(profile: Profile, span: Span) -> tuple[float, int]:
    """The relative depth and the column of the deepest valley within an object."""
    height = profile.height[slice(*span)]
    rim = np.minimum(np.maximum.accumulate(height), np.maximum.accumulate(height[::-1])[::-1])
    depth = (rim - height - 6 * profile.noise) / rim
    return float(depth.max()), span[0] + int(depth.argmax())


def _axis(profile: Profile, span: Span, width: int) -> Span:
    """The `width` usable columns nearest the middle of an object, or a quarter of a narrow one."""
    height = profile.height[slice(*span)]
    body = span[0] + np.flatnonzero(height >= np.median(height) / 2)
    usable = np.flatnonzero(profile.good)
    nearest = usable[np.argsort(np.abs(usable - (body[0] + body[-1]) / 2), kind="stable")]
    chosen = nearest[: max(min(width, (body[-1] - body[0]) // 4), 1)]
    return int(chosen.min()), int(chosen.max()) + 1
