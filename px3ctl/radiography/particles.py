"""Finding round particles in a matrix."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter, maximum_filter

from px3ctl.config.region import Box, Region
from px3ctl.config.sample import MATRIX
from px3ctl.physics.grid import Floats
from px3ctl.physics.response import FWHM_PER_SIGMA
from px3ctl.processing.local_means import local_mean
from px3ctl.processing.open_beam import MAD_TO_SIGMA
from px3ctl.processing.outliers import Image
from px3ctl.radiography.matrix import Matrix, direction
from px3ctl.radiography.objects_in_air import stretches
from px3ctl.radiography.profile import Profile
from px3ctl.radiography.scope import Body, Depth, Found, Scope

_AMPLITUDES = 0.6, 1.45  # of the expected contrast; two particles in a row give more
_SIGMAS = 6
_NEGLIGIBLE = 0.05  # of the pair's contrast
_MOST_CANDIDATES = 300
_ENOUGH_PIXELS = 400  # fewer are pooled with those of further particles
_MOST_MISFIT = 0.12  # of the contrast
_MOST_STRUCTURE = 0.25  # of the pixel noise


@dataclass(frozen=True)
class _Particle:
    row: float
    column: float
    level: float
    """The absorbance of the bare matrix at its column."""


class ParticleFinder:
    """Keeps particles that have the described size and contrast and overlap no other.

    A material's region is the middle of one, or of several that lie behind equally much matrix.
    """

    def __init__(self, profile: Profile, scope: Scope, body: Body, matrix: Matrix) -> None:
        self._scope = scope
        self._body = body
        self._matrix = matrix
        self._contrasts = {name: scope.expected(name) - scope.expected(MATRIX) for name in body.feature_px}
        self._background = _background(profile, matrix)
        self._ratio: Image = (profile.transmission * np.exp(self._background)[:, None]).astype(np.float32)
        self._ratio[..., ~matrix.interior] = np.nan
        steps = np.abs(np.diff(self._ratio[..., matrix.interior], axis=1))
        self._noise: Floats = MAD_TO_SIGMA * np.nanmedian(steps, axis=(1, 2)) / np.sqrt(2) + 1e-6
        self._occupied = np.zeros(self._ratio.shape[1:], dtype=bool)

    def find(self) -> Found:
        candidates = {name: seen for name in self._contrasts if (seen := self._particles(name))}
        if not candidates:
            return Found({})
        chosen = {name: self._pooled(name, candidates[name], best) for name, best in self._best(candidates)}
        found = Found({}, covered=[self._matrix.span])
        for name, particles in chosen.items():
            radius = self._core_radius(name)
            circles = [(round(each.row, 1), round(each.column, 1), radius) for each in particles]
            found.regions[name] = Region.of(circles=circles)
            found.depths[name] = self._depth(particles[0])
        partner = next((name for name in self._scope.contrast if name in chosen), next(iter(chosen)))
        if boxes := self._bare_boxes(chosen[partner], self._core_radius(partner)):
            found.regions[MATRIX] = Region.of(boxes)
            found.depths[MATRIX] = found.depths[partner]
        return found

    def _particles(self, name: str) -> list[_Particle]:
        diameter = self._body.feature_px[name]
        weights = direction(self._contrasts[name], self._noise)
        size = _odd(0.6 * diameter)
        smooth = -np.log(np.maximum(local_mean(self._ratio, size), 1e-6))
        amplitude = np.nan_to_num(np.tensordot(weights, smooth, 1))
        noise = float(np.linalg.norm(weights * self._noise)) / size
        x, y = (self._scope.expected(each) for each in self._scope.contrast)
        pair = np.linalg.norm((x - y) / self._noise) * np.linalg.norm(weights * self._noise)
        is_marked = np.abs(amplitude) > max(_NEGLIGIBLE * float(pair), 4 * noise)
        self._occupied |= maximum_filter(is_marked, _odd(0.3 * diameter) + 2)
        is_peak = amplitude == maximum_filter(amplitude, _odd(diameter) + 2)
        rows, columns = np.nonzero(is_peak & (amplitude > max(0.25, _SIGMAS * noise)))
        nearest = np.argsort(np.abs(self._matrix.across[columns]), kind="stable")[:_MOST_CANDIDATES]
        examined = (self._examine(name, int(rows[i]), int(columns[i])) for i in nearest)
        return [particle for particle in examined if particle is not None]

    def _examine(self, name: str, row: int, column: int) -> _Particle | None:
        radius = self._body.feature_px[name] / 2
        reach = int(radius + self._body.blur_px) + 1
        _, height, width = self._ratio.shape
        box = (
            slice(max(row - reach, 0), min(row + reach + 1, height)),
            slice(max(column - reach, 0), min(column + reach + 1, width)),
        )
        rows, columns = np.mgrid[box]
        # The floor keeps a pixel without counts from outweighing the rest.
        floor = 0.05 * np.exp(-max(self._contrasts[name].max(), 0))
        absorbance = -np.log(np.maximum(self._ratio[:, *box], floor)) - self._noise[:, None, None] ** 2 / 2
        weights = direction(self._contrasts[name], self._noise)
        image = np.tensordot(weights, absorbance, 1)
        known = np.isfinite(image)
        mass = np.where(known, image, 0) * (np.hypot(rows - row, columns - column) <= reach)
        if mass.sum() <= 0:
            return None
        # The smoothed peak is the better centre of a faint particle, the centroid that of a small one.
        centre_row = float(np.clip((mass * rows).sum() / mass.sum(), row - 1, row + 1))
        centre_column = float(np.clip((mass * columns).sum() / mass.sum(), column - 1, column + 1))
        distance = np.hypot(rows - centre_row, columns - centre_column)
        core_radius = self._core_radius(name)
        is_inside = core_radius < min(
            centre_row, centre_column, height - 1 - centre_row, width - 1 - centre_column
        )
        inner = distance <= max(0.7 * radius, 1.5)
        if not is_inside or known[inner].mean() < 0.8 or not known[distance <= core_radius].any():
            return None

        chords = np.sqrt(np.maximum(1 - (distance / radius) ** 2, 0))
        template = gaussian_filter(chords, self._body.blur_px / FWHM_PER_SIGMA)[inner & known]
        contrast = absorbance[:, inner & known] @ template / max(template @ template, 1e-9)
        amplitude = float(weights @ contrast)
        if not (_AMPLITUDES[0] < amplitude < _AMPLITUDES[1] and self._looks_most_like(contrast) == name):
            return None
        pixel_noise = np.linalg.norm(weights * self._noise * np.exp(np.maximum(self._contrasts[name], 0) / 2))
        chance = pixel_noise**2 * (1.2 + 4 * np.sqrt(2 / template.size))
        misfit = np.mean((image[inner & known] - amplitude * template) ** 2)
        if misfit > chance + (_MOST_MISFIT + 0.5 / radius) ** 2:
            return None
        level = np.interp(centre_column, np.arange(width), self._background.mean(axis=0))
        return _Particle(centre_row, centre_column, float(level))

    def _looks_most_like(self, contrast: Floats) -> str:
        return min(
            self._contrasts, key=lambda name: np.sum(((contrast - self._contrasts[name]) / self._noise) ** 2)
        )

    def _core_radius(self, name: str) -> float:
        """Within it, the fall of the chord towards the rim is small beside the noise, if pixels allow."""
        signal_to_noise = float(np.linalg.norm(self._contrasts[name] / self._noise))
        share = min(np.sqrt(4 * np.sqrt(3) * _MOST_STRUCTURE / max(signal_to_noise, 1e-9)), 0.3)
        radius = self._body.feature_px[name] / 2
        return round(max(float(share * radius), min(1.6, max(0.3 * radius, 0.75))), 1)

    def _best(self, candidates: dict[str, list[_Particle]]) -> list[tuple[str, _Particle]]:
        """The particle nearest the middle; for the contrast pair, two behind the most equal matrix."""
        best = {name: particles[0] for name, particles in candidates.items()}
        x, y = self._scope.contrast
        if x in candidates and y in candidates:
            best[x], best[y] = min(
                product(candidates[x], candidates[y]),
                key=lambda pair: abs(pair[0].level - pair[1].level) - 0.01 * pair[0].level,
            )
        return list(best.items())

    def _pooled(self, name: str, candidates: list[_Particle], best: _Particle) -> list[_Particle]:
        pixels = np.pi * self._core_radius(name) ** 2
        by_likeness = sorted(candidates, key=lambda each: (each is not best, abs(each.level - best.level)))
        tolerance = _MOST_STRUCTURE * self._noise.min()
        alike = [each for each in by_likeness if abs(each.level - best.level) <= tolerance]
        fewest = int(np.ceil(8 / pixels))
        return (alike if len(alike) >= fewest else by_likeness[:fewest])[
            : int(np.ceil(_ENOUGH_PIXELS / pixels))
        ]

    def _depth(self, particle: _Particle) -> Depth:
        column = round(particle.column)
        return self._matrix.depth((column, column + 1))

    def _bare_boxes(self, particles: list[_Particle], radius: float) -> list[Box]:
        """Above or below each particle, where the matrix is just as thick."""
        boxes = []
        for particle in particles:
            left = round(particle.column - 0.85 * radius + 0.5)
            right = max(round(particle.column + 0.85 * radius + 0.5), left + 1)
            free = stretches(np.asarray(~self._occupied[:, left:right].any(axis=1)))
            if free:
                top, bottom = max(free, key=lambda span: span[1] - span[0])
                boxes.append((top, bottom, left, right))
        return boxes


def _odd(size: float) -> int:
    return 2 * int(size / 2) + 1


def _background(profile: Profile, matrix: Matrix) -> Floats:
    """Absorbance (bin, column) of the bare matrix. Most of a column is taken to miss the particles."""
    rows = profile.transmission.shape[1]
    blocks = np.array_split(profile.transmission[..., matrix.interior], min(rows, 31), axis=1)
    counts = np.array([np.isfinite(block).sum(axis=1) for block in blocks])
    means = np.array([np.nansum(block, axis=1) for block in blocks]) / np.where(counts, counts, np.nan)
    values = np.zeros_like(profile.by_bin)
    values[:, matrix.interior] = -np.log(np.maximum(np.nan_to_num(np.nanmedian(means, axis=0)), 1e-9))
    free: NDArray[np.bool_] = matrix.interior
    for _ in range(5):
        fitted = matrix.background(values, profile.bin_noise, free)
        miss = np.linalg.norm((values - fitted) / profile.bin_noise, axis=0)
        free = matrix.interior & (miss <= 2 * np.median(miss[matrix.interior]))
    return fitted
