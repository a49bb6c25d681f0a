"""The cone beam, in units of one pixel at the rotation axis, which is also the voxel size.

At angle 0, x runs along rising columns, y along the beam and z along rising rows. A positive angle turns the
sample from +x towards +y. The volume is centred on the axis.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.grid import Floats

Pixels = NDArray[np.float32]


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
