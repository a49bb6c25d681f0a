"""The cone beam, in units of one pixel at the rotation axis, which is also the voxel size.

At angle 0, x runs along rising columns, y along the beam and z along rising rows. A positive angle turns the
sample from +x towards +y. The volume is centred on the axis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.grid import Floats

Pixels = NDArray[np.float32]
TURN = 2 * math.pi
_LONGEST_GAP = 3.5  # in usual steps; a longer one opens the turn
_TAPER_RAD = math.radians(20)


@dataclass(frozen=True, kw_only=True)
class Cone:
    """Binned pixels, and where the source and the rotation axis lie."""

    rows: int
    columns: int
    voxel_mm: float
    source_mm: float
    """From the source to the axis."""
    axis_offset: float = 0.0
    """In the middle row, from the centre towards rising columns, in these pixels."""
    axis_tilt_deg: float = 0.0
    """Positive where the axis runs towards rising columns as the rows rise."""

    @classmethod
    def of(cls, config: InstrumentConfig, binning: int = 1) -> Cone:
        """With the axis in the centre. `binned` drops the same pixels at both ends, so the centre stays."""
        return cls(
            rows=binned_size(config.detector.rows, binning),
            columns=binned_size(config.detector.columns, binning),
            voxel_mm=config.sample_pixel_um * binning / 1000,
            source_mm=config.geometry.source_object_mm,
        )

    @property
    def source(self) -> float:
        return self.source_mm / self.voxel_mm

    @property
    def u(self) -> Floats:
        """Of each column, from the centre."""
        return centred(self.columns)

    @property
    def v(self) -> Floats:
        """Of each row, from the centre."""
        return centred(self.rows)

    @property
    def fan_rad(self) -> Floats:
        """The angle between each column's ray and the ray through the axis."""
        return np.asarray(np.arctan(self.u / self.source) - math.atan(self.axis_offset / self.source))

    @property
    def radius(self) -> float:
        """Of the field of view: the circle that every view sees whole."""
        fan_rad = self.fan_rad
        return self.source * math.sin(min(-fan_rad[0], fan_rad[-1]))

    def covered_height(self, radius: float) -> float:
        """How much of a cylinder of this radius every view sees whole."""
        return self.rows * (1 - radius / self.source)


def centred(size: int) -> Floats:
    return np.arange(size, dtype=float) - (size - 1) / 2


def binned_size(size: int, binning: int) -> int:
    """The most bins that leave an even number of pixels over, if any number does."""
    bins = size // binning
    is_lopsided = (size - bins * binning) % 2 == 1
    return bins - 1 if is_lopsided and binning % 2 == 1 and bins > 1 else bins


def binning_shift(size: int, binning: int) -> float:
    """The binned pixels' centre from the detector's: half a pixel where an odd number is left over."""
    return -((size - binned_size(size, binning) * binning) % 2) / 2


def binned(images: Pixels, binning: int) -> Pixels:
    """Means over squares of pixels in the last two axes."""
    if binning == 1:
        return images
    for axis in (-2, -1):
        size = images.shape[axis]
        kept = binned_size(size, binning) * binning
        first = (size - kept) // 2
        lines = np.moveaxis(images, axis, 0)[first : first + kept]
        total = lines[::binning].copy(order="K")
        for phase in range(1, binning):
            total += lines[phase::binning]
        images = np.moveaxis(total, 0, axis)
    return np.asarray(images / np.float32(binning**2))


class Orbit:
    """The angles of a scan's views, in any order and at any spacing.

    Attributes:
        angles_rad: As given.
        is_closed: Whether the views go all the way round.
        along_rad: Each view's angle from the start of the arc.
        span_rad: The length of the arc.
        share_rad: The part of the arc that each view stands for.
    """

    def __init__(self, angles_deg: ArrayLike) -> None:
        self.angles_rad: Floats = np.radians(np.asarray(angles_deg, dtype=float))
        wrapped = np.round(self.angles_rad % TURN, 9) % round(TURN, 9)
        distinct, which, repeats = np.unique(wrapped, return_inverse=True, return_counts=True)
        gaps = np.diff(distinct, append=distinct[0] + TURN)
        widest = int(gaps.argmax())
        step = _usual_step(np.delete(gaps, widest))
        self.is_closed = bool(gaps[widest] <= min(_LONGEST_GAP * step, math.pi / 2 + 1e-6))
        if not self.is_closed:
            gaps[widest] = step
        start = distinct[(widest + 1) % distinct.size] - gaps[widest] / 2
        self.along_rad: Floats = (wrapped - start) % TURN
        self.span_rad = float(gaps.sum())
        self.share_rad: Floats = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]

    def __len__(self) -> int:
        return self.angles_rad.size

    def opposite_rad(self, along_rad: Floats, fan_rad: Floats) -> Floats:
        """Where on the arc the same line is seen from its other end, at the opposite fan angle."""
        return np.asarray((along_rad + math.pi + 2 * fan_rad) % TURN)

    def weights(self, views: slice, fan_rad: Floats) -> Floats:
        """Shape (view, column), in radians. The two rays along any line add up to one view's share.

        On an open arc they fade into each other near its ends, as Parker's weights do.
        """
        share = self.share_rad[views, None]
        if self.is_closed:
            return np.broadcast_to(share / 2, (share.size, fan_rad.size))
        along = self.along_rad[views, None]
        own = self._window(along)
        return np.asarray(share * own / (own + self._window(self.opposite_rad(along, fan_rad))))

    def _window(self, along_rad: Floats) -> Floats:
        inside = np.minimum(along_rad, self.span_rad - along_rad)
        return np.asarray(np.sin(np.clip(inside / _TAPER_RAD, 0, 1) * math.pi / 2) ** 2)


def _usual_step(gaps: Floats) -> float:
    """The gap that a random direction falls into, so that views at almost one angle do not shrink it."""
    if not gaps.size:
        return math.radians(1)
    ordered = np.sort(gaps)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])
