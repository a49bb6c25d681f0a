"""The matrix in a radiograph: a plate or an upright cylinder, whose smooth shape features stand out from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from px3ctl.config.sample import MATRIX
from px3ctl.physics.grid import Floats
from px3ctl.processing.open_beam import Columns
from px3ctl.radiography.profile import Profile, Span, obliquity
from px3ctl.radiography.scope import Body, Depth, RegionsNotFound, Scope

_INTERIOR = 0.93  # of the radius; nearer the rim, the profile is too steep to follow
_EDGE = 0.2  # of the expected absorbance


@dataclass(frozen=True, kw_only=True)
class Matrix:
    """Its sizes are in pixels at the sample."""

    span: Span
    centre: float
    radius: float
    """Inside the container."""
    wall: float
    is_plate: bool
    good: Columns
    pixel_angle: float

    @classmethod
    def find(cls, profile: Profile, scope: Scope, body: Body) -> Matrix:
        """Raises RegionsNotFound where nothing absorbs as the matrix should."""
        expected = float(scope.expected(MATRIX).mean())
        size = profile.good.size
        inside = np.flatnonzero(profile.height + profile.floor > max(_EDGE * expected, 4 * profile.noise))
        if inside.size < 8:
            raise RegionsNotFound(f"nothing looks like the matrix, with its absorbance of {expected:.3f}")
        left = int(inside[0])
        right = int(inside[-1])
        described = body.diameter_px / 2 + body.wall_px
        if left > 0 and right < size - 1:
            is_plate = _has_square_edges(profile.total, left, right)
            centre = (left + right) / 2
            outer = _miss((right - left + 1) / 2, scope.pixel_angle)
        else:
            is_plate = body.is_plate
            outer = max(described, (right - left + 1) / 2)
            centre = (left + right) / 2
            if left > 0 or right < size - 1:
                centre = left + outer if left > 0 else right - outer
        wall = 0.0 if is_plate else outer * body.wall_px / described
        return cls(
            span=(left, right + 1),
            centre=centre,
            radius=outer - wall,
            wall=wall,
            is_plate=is_plate,
            good=profile.good,
            pixel_angle=scope.pixel_angle,
        )

    @cached_property
    def across(self) -> Floats:
        """Each column's ray passes the middle at this many radii."""
        return np.asarray(_miss(np.arange(self.good.size) - self.centre, self.pixel_angle) / self.radius)

    @cached_property
    def interior(self) -> Columns:
        inside = np.abs(self.across) < _INTERIOR
        inside[: self.span[0]] = False
        inside[self.span[1] :] = False
        return inside & self.good

    def shapes(self, *, flexible: bool) -> Floats:
        """Curves (curve, column) that the absorbance of the bare matrix is a sum of."""
        across = self.across
        if self.is_plate:
            size = across.size
            path = np.array([obliquity(column, size, self.pixel_angle) for column in range(size)])
            return np.array([path, across, *([across**2] if flexible else [])])
        chord = self._chord(across)
        rigid = [np.ones_like(across), across, chord, *([self._wall_chord(across)] if self.wall else [])]
        # A hardening beam bends the profile, and an error in the centre skews it.
        return np.array([*rigid, chord**2, across / chord] if flexible else rigid)

    def background(self, values: Floats, noise: Floats, free: Columns) -> Floats:
        """The bare matrix at every column, fitted to absorbances (bin, column) in the `free` ones."""
        shapes = self.shapes(flexible=True)
        fitted = []
        for curve, sigma in zip(values[:, free], noise[:, free], strict=True):
            amounts = np.linalg.lstsq((shapes[:, free] / sigma).T, curve / sigma, rcond=1e-7)[0]
            fitted.append(amounts @ shapes)
        return np.array(fitted)

    def centred_on(self, background: Floats) -> Matrix:
        """With the centre about which a cylinder's fitted absorbance (column) is symmetric."""
        offsets = np.linspace(-2, 2, 81)
        arm = 0.6 * self.radius
        if self.is_plate or not self.span[0] + 2 < self.centre - arm < self.centre + arm < self.span[1] - 3:
            return self
        columns = np.arange(background.size)
        left, right = (np.interp(self.centre + offsets + side, columns, background) for side in (-arm, arm))
        return replace(self, centre=self.centre + float(offsets[np.abs(left - right).argmin()]))

    def depth(self, columns: Span) -> Depth:
        if self.is_plate:
            column = (columns[0] + columns[1] - 1) / 2
            return Depth(obliquity=obliquity(column, self.good.size, self.pixel_angle))
        across = self.across[slice(*columns)]
        if self.good[slice(*columns)].any():
            across = across[self.good[slice(*columns)]]
        container = float(self._wall_chord(across).mean()) if self.wall else 1.0
        return Depth(matrix=float(self._chord(across).mean()), container=container)

    @staticmethod
    def _chord(across: Floats) -> Floats:
        return np.asarray(np.sqrt(np.maximum(1 - across**2, 0.01)))

    def _wall_chord(self, across: Floats) -> Floats:
        """Over that through the middle."""
        wall = self.wall / self.radius
        inside = np.minimum(across**2, 0.99)
        return np.asarray((np.sqrt((1 + wall) ** 2 - inside) - self._chord(across)) / wall)


def _miss(columns: Any, pixel_angle: float) -> Any:
    """How far from the middle the ray to a column passes, which in a cone is a little less than it looks."""
    return columns / np.hypot(1, columns * pixel_angle)


def _has_square_edges(absorbance: Floats, left: int, right: int) -> bool:
    width = right - left
    near = max(math.ceil(0.015 * width), 3)
    further = max(math.ceil(0.05 * width), near + 3)
    if 2 * further >= width:
        return False
    outer = absorbance[left + near] + absorbance[right - near]
    inner = absorbance[left + further] + absorbance[right - further]
    deepest = absorbance[left + 2 * further] + absorbance[right - 2 * further]
    return bool(max(abs(outer - inner), abs(deepest - inner)) < 0.1 * inner)


def direction(contrast: Floats, noise: Floats) -> Floats:
    """The weights of the two bins that measure a contrast (bin) with least noise, and make it 1."""
    weights = contrast / noise**2
    return np.asarray(weights / max(float(weights @ contrast), 1e-300))
