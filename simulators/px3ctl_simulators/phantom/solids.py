"""Upright cylinders and plates, which most shapes are made of."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.grid import Floats
from px3ctl_simulators.phantom.rays import Lengths, Pose, Rays

EMPTY = -1
"""In place of a layer's index."""

Labels = NDArray[np.int8]


class Solid(ABC):
    """A part of the sample. It is made of one layer or several, and displaces what was put there before."""

    is_upright = False
    """Whether it is the same at every height. Such a solid adds its paths as seen along the axis."""
    can_rotate = True

    @abstractmethod
    def add_paths(self, paths: Lengths, rays: Rays, pose: Pose) -> None:
        """Add its paths in mm to (layer, row, column)."""

    @abstractmethod
    def paint(self, labels: Labels, x: Floats, y: Floats, z: float) -> None:
        """Write its layers' indices into a slice (y, x) at ascending coordinates of the sample."""


def _displace(paths: Lengths, layer: int, host: int, lengths: Floats) -> None:
    if layer != EMPTY:
        paths[layer] += lengths
    if host != EMPTY:
        paths[host] -= lengths


@dataclass(frozen=True, kw_only=True)
class Cylinder(Solid):
    layer: int
    host: int = EMPTY
    """The layer that it lies in."""
    diameter_mm: float
    x_mm: float = 0.0
    y_mm: float = 0.0
    is_upright = True

    def add_paths(self, paths: Lengths, rays: Rays, pose: Pose) -> None:
        centre = pose.on_stage(np.array([self.x_mm, self.y_mm, 0]))
        _displace(paths, self.layer, self.host, rays.chords_mm(centre, self.diameter_mm))

    def paint(self, labels: Labels, x: Floats, y: Floats, z: float) -> None:
        inside = (x - self.x_mm) ** 2 + (y[:, None] - self.y_mm) ** 2 < (self.diameter_mm / 2) ** 2
        labels[inside] = self.layer


@dataclass(frozen=True, kw_only=True)
class Plate(Solid):
    """It faces the beam, and its sides follow the rays, so that its edges are sharp at any thickness."""

    layer: int
    host: int = EMPTY
    thickness_mm: float
    width_mm: float
    x_mm: float = 0.0
    is_upright = True
    can_rotate = False

    def add_paths(self, paths: Lengths, rays: Rays, pose: Pose) -> None:
        crossing_mm = rays.source[0] + rays.slope_x * (rays.distance_mm + pose.y_mm)
        hit = np.abs(crossing_mm - self.x_mm - pose.x_mm) < self.width_mm / 2
        _displace(paths, self.layer, self.host, hit * self.thickness_mm * rays.level_secant)

    def paint(self, labels: Labels, x: Floats, y: Floats, z: float) -> None:
        inside = (np.abs(x - self.x_mm) < self.width_mm / 2) & (np.abs(y[:, None]) < self.thickness_mm / 2)
        labels[inside] = self.layer
