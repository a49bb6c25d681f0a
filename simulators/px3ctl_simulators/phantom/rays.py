"""The cone beam, and where the stage holds the sample in it.

Axes, as a reconstruction's array (z, y, x) has them:

- x runs along rising columns, y along the beam away from the source, and z along rising rows, which is
  downwards, as row 0 is the top of an image. Lifting the sample lowers its z.
- The central ray meets the detector squarely at row (rows − 1) / 2 and column (columns − 1) / 2.
- The stage's frame has its origin on the rotation axis, at the central ray's height, `source_object_mm`
  from the source. Its z runs along the axis.
- `axis_offset_px` moves the stage sideways, and `axis_tilt_deg` turns it about the beam. Source and detector
  stay. The axis projects onto column (columns − 1) / 2 + offset + tan(tilt) × (row − (rows − 1) / 2).
- At angle 0 the sample's axes are the stage's. A positive angle a turns the sample from +x towards +y:
  its point (x, y) goes to (x cos a − y sin a, x sin a + y cos a).
- The mounting offset and the centring motors move the sample before it is turned, so they turn with it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.grid import Floats

Lengths = NDArray[np.float32]


@dataclass(frozen=True, kw_only=True)
class Pose:
    """The sample's centre on the turntable, and the turntable's angle."""

    angle_deg: float = 0.0
    x_mm: float = 0.0
    y_mm: float = 0.0
    z_mm: float = 0.0

    @property
    def turn(self) -> Floats:
        """The matrix that turns column vectors (x, y, z) from the sample's axes into the stage's."""
        cos = math.cos(math.radians(self.angle_deg))
        sin = math.sin(math.radians(self.angle_deg))
        return np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])

    @property
    def shift(self) -> Floats:
        return np.array([self.x_mm, self.y_mm, self.z_mm])

    def on_stage(self, points: Floats) -> Floats:
        """Points (..., xyz) of the sample in the stage's frame."""
        return np.asarray((points + self.shift) @ self.turn.T)


class Rays:
    """From the source to each pixel's centre, in the stage's frame.

    A ray advances by `slope_x` and `slope_z` for each unit of y. Arrays broadcast to (row, column).
    """

    def __init__(self, config: InstrumentConfig, offset_px: float = 0.0, tilt_deg: float = 0.0) -> None:
        detector = config.detector
        self.shape = detector.rows, detector.columns
        self.distance_mm = config.geometry.source_object_mm
        self._pixel_slope = detector.pixel_um / 1000 / config.geometry.source_detector_mm
        self._cos = math.cos(math.radians(tilt_deg))
        self._sin = math.sin(math.radians(tilt_deg))
        offset_mm = offset_px * config.sample_pixel_um / 1000
        self.source: Floats = np.array([-offset_mm * self._cos, -self.distance_mm, -offset_mm * self._sin])

        across = (np.arange(detector.columns)[None] - (detector.columns - 1) / 2) * self._pixel_slope
        down = (np.arange(detector.rows)[:, None] - (detector.rows - 1) / 2) * self._pixel_slope
        self.slope_x: Floats = across * self._cos - down * self._sin if tilt_deg else across
        """One row, unless the axis is tilted."""
        self.slope_z: Floats = across * self._sin + down * self._cos
        self.level_secant: Floats = np.hypot(1, self.slope_x)
        """A ray's length for each unit of y, as seen along the axis."""
        self.secant: Floats = np.hypot(self.level_secant, self.slope_z)
        self.beyond_central_row: Lengths = (self.secant / self.level_secant).astype(np.float32)
        """How much longer a path through an upright object is than it looks along the axis."""
        steepest = np.array([self.slope_z.min(), self.slope_z.max()])
        self.heights_mm: Floats = self.source[2] + self.distance_mm * steepest
        """The lowest and the highest z at which a ray crosses the plane of the axis."""

    def shadows(self, centres: Floats, radii_mm: Floats) -> NDArray[np.intp]:
        """For spheres in the stage's frame, rows and columns that hold each one's shadow: (sphere, 4).

        The four are the first row, the row after the last, and the same for columns.
        """
        x, y, z = (centres - self.source).T
        across = (x * self._cos + z * self._sin) / y
        down = (z * self._cos - x * self._sin) / y
        reach = radii_mm / (y - radii_mm) * np.sqrt(1 + across**2 + down**2)
        bounds = []
        for slope, size in zip((down, across), self.shape, strict=True):
            middle = (size - 1) / 2
            bounds.append(np.clip(np.ceil(middle + (slope - reach) / self._pixel_slope), 0, size))
            bounds.append(np.clip(np.ceil(middle + (slope + reach) / self._pixel_slope), 0, size))
        return np.array(bounds, dtype=np.intp).T

    def chords_mm(self, centre: Floats, diameter_mm: float) -> Floats:
        """Through an upright cylinder around a point of the stage's frame, as seen along the axis."""
        x, y, _ = centre - self.source
        miss = (x - self.slope_x * y) / self.level_secant
        return np.asarray(2 * np.sqrt(np.maximum((diameter_mm / 2) ** 2 - miss**2, 0)))
