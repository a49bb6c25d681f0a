"""Seeded spheres throughout a cylinder of any height."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl_simulators.phantom.rays import Lengths, Pose, Rays
from px3ctl_simulators.phantom.solids import Labels, Solid

_TRIES = 400  # places tried for each sphere
_COVER = 0.15  # the share of an image that the spheres' shadows fill by default
_MOST_BY_DEFAULT = 100


class Spheres(Solid):
    """The cylinder is a stack of storeys, each as high as the field of view and with spheres of its own.

    Storey 0 is centred on z = 0, and its first spheres lie at `first_centres`, so that a detector of few
    rows sees each material.
    """

    def __init__(
        self,
        *,
        diameters_mm: Floats,
        first_centres: Floats,
        count: int | None,
        host: int,
        host_diameter_mm: float,
        field_height_mm: float,
        seed: int,
    ) -> None:
        """Each material's layer is its index in `diameters_mm`; `count` is for each, in one storey."""
        self._first_centres = first_centres
        self._host = host
        self._host_radius_mm = host_diameter_mm / 2
        self._storey_mm = max(field_height_mm, 2 * float(diameters_mm.max()))
        self._seed = seed
        if count is None:
            fitting = _COVER * host_diameter_mm * self._storey_mm / (math.pi / 4 * diameters_mm**2).sum()
            count = min(max(round(fitting), 1), _MOST_BY_DEFAULT)
        self._layers = np.tile(np.arange(diameters_mm.size), count)
        self._radii_mm = diameters_mm[self._layers] / 2
        self.centres = lru_cache(maxsize=64)(self._scatter)
        self.centres(0)  # to refuse a count that does not fit at once

    def add_paths(self, paths: Lengths, rays: Rays, pose: Pose) -> None:
        farthest = 1 + (self._host_radius_mm + math.hypot(pose.x_mm, pose.y_mm)) / rays.distance_mm
        lowest, highest = rays.heights_mm * farthest - pose.z_mm
        slope_x = np.broadcast_to(rays.slope_x, rays.shape)
        for storey in range(self._storey_at(lowest), self._storey_at(highest) + 1):
            centres = pose.on_stage(self.centres(storey))
            shadows = rays.shadows(centres, self._radii_mm)
            seen = (shadows[:, 0] < shadows[:, 1]) & (shadows[:, 2] < shadows[:, 3])
            for index in np.flatnonzero(seen):
                top, bottom, left, right = shadows[index].tolist()
                box = slice(top, bottom), slice(left, right)
                x, y, z = (centres[index] - rays.source).tolist()
                # Half the chord, squared, is the radius squared less the ray's distance squared.
                squares = slope_x[box] * x
                squares += rays.slope_z[box] * z
                squares += y
                squares /= rays.secant[box]
                squares *= squares
                squares += self._radii_mm[index] ** 2 - (x * x + y * y + z * z)
                lengths = 2 * np.sqrt(np.maximum(squares, 0, dtype=np.float32))
                paths[self._layers[index]][box] += lengths
                paths[self._host][box] -= lengths

    def paint(self, labels: Labels, x: Floats, y: Floats, z: float) -> None:
        centres = self.centres(self._storey_at(z))
        squared_radii = self._radii_mm**2 - (centres[:, 2] - z) ** 2
        for index in np.flatnonzero(squared_radii > 0):
            radius = math.sqrt(squared_radii[index])
            centre_x, centre_y, _ = centres[index]
            columns = slice(*np.searchsorted(x, [centre_x - radius, centre_x + radius]))
            rows = slice(*np.searchsorted(y, [centre_y - radius, centre_y + radius]))
            inside = (x[columns] - centre_x) ** 2 + (y[rows, None] - centre_y) ** 2 < radius**2
            labels[rows, columns][inside] = self._layers[index]

    def _storey_at(self, z_mm: float) -> int:
        return round(z_mm / self._storey_mm)

    def _scatter(self, storey: int) -> Floats:
        """Centres (sphere, xyz) that keep the spheres apart and within the storey."""
        rng = np.random.default_rng([self._seed, abs(storey), int(storey < 0)])
        centres = np.zeros((self._radii_mm.size, 3))
        placed = len(self._first_centres) if storey == 0 else 0
        centres[:placed, :2] = self._first_centres[:placed]
        for index in range(placed, len(centres)):
            centres[index] = self._free_place(rng, centres[:index], self._radii_mm[index])
        centres[:, 2] += storey * self._storey_mm
        return centres

    def _free_place(self, rng: np.random.Generator, others: Floats, radius_mm: float) -> Floats:
        least_mm = self._radii_mm[: len(others)] + radius_mm
        for _ in range(_TRIES):
            area, turn, height = rng.random(3)
            distance_mm = (self._host_radius_mm - radius_mm) * math.sqrt(area)
            place = np.array(
                [
                    distance_mm * math.cos(2 * math.pi * turn),
                    distance_mm * math.sin(2 * math.pi * turn),
                    (self._storey_mm - 2 * radius_mm) * (height - 0.5),
                ]
            )
            if (((others - place) ** 2).sum(axis=1) >= least_mm**2).all():
                return place
        raise InputError(
            f"sample.sphere_count: only {len(others)} of {self._radii_mm.size} spheres find room in "
            f"{self._storey_mm:.3g} mm of the matrix's height"
        )
