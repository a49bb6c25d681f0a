"""Finding upright features in a matrix: rods, stripes, channels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_erosion, correlate1d, uniform_filter1d

from px3ctl.config.region import Region
from px3ctl.config.sample import MATRIX
from px3ctl.physics.grid import Floats
from px3ctl.processing.open_beam import Columns
from px3ctl.radiography.matrix import Matrix, direction
from px3ctl.radiography.objects_in_air import stretches
from px3ctl.radiography.profile import Profile, middle
from px3ctl.radiography.scope import Body, Found, Scope

_AMPLITUDES = 0.4, 2.5  # of the expected contrast, between which a feature is recognised
_SIGMAS = 5
_LOOKS_ALIKE = 0.1  # of the contrast of the pair
_ROW_BLOCKS = 5
_WIDE_COLUMNS = 40  # to either side


@dataclass(frozen=True)
class _Spot:
    centre: int
    half_width: float

    def covers(self, size: int) -> Columns:
        return np.asarray(np.abs(np.arange(size) - self.centre) <= 1.2 * self.half_width + 2)


class RodFinder:
    """Matches shapes to what the bare matrix leaves unexplained, and keeps those of described contrast."""

    def __init__(self, profile: Profile, scope: Scope, body: Body, matrix: Matrix) -> None:
        self._profile = profile
        self._scope = scope
        self._body = body
        self._matrix = matrix
        self._noise: Floats = np.median(profile.bin_noise[:, matrix.interior], axis=1)
        self._contrasts = {name: scope.expected(name) - scope.expected(MATRIX) for name in body.feature_px}

    def find(self) -> Found:
        profile = self._profile
        spots = self._search()
        free = self._free(spots)
        if free.sum() < 12:
            return Found({})
        background = self._matrix.background(profile.by_bin, profile.bin_noise, free)
        matrix = self._matrix.centred_on(background.mean(axis=0))
        regions = self._recognised(spots, background, free)
        found = Found(regions, covered=[matrix.span])
        if regions:
            found = self._with_bare_matrix(found, matrix, spots)
        found.depths.update({name: matrix.depth(region.columns) for name, region in regions.items()})
        return found

    def _search(self) -> dict[str, _Spot]:
        """The strongest feature first; then each again, with the others out of the way."""
        names = sorted(self._contrasts, key=lambda name: -self._strength(self._contrasts[name]))
        spots: dict[str, _Spot] = {}
        for flexible in (False, True):
            for name in names:
                spots.pop(name, None)
                if spot := self._best_spot(name, self._free(spots), flexible):
                    spots[name] = spot
        return spots

    def _strength(self, contrast: Floats) -> float:
        """In standard errors of one column."""
        return float(np.linalg.norm(contrast / self._noise))

    def _free(self, spots: dict[str, _Spot]) -> Columns:
        free = self._matrix.interior.copy()
        for spot in spots.values():
            free &= ~spot.covers(free.size)
        return free

    def _best_spot(self, name: str, free: Columns, flexible: bool) -> _Spot | None:
        shapes = self._matrix.shapes(flexible=flexible)
        if free.sum() < 2 * len(shapes) or self._strength(self._contrasts[name]) < 1e-3:
            return None
        weights = direction(self._contrasts[name], self._noise)
        scale = free / np.sqrt(weights**2 @ self._profile.bin_noise**2)
        basis = np.linalg.qr((shapes * scale).T)[0].T
        values = weights @ self._profile.by_bin * scale
        left = values - basis @ values @ basis
        best = None
        best_gain = float(_SIGMAS**2)
        for half_width, template in self._templates(name):
            overlap, *explained = correlate1d(np.array([left, *basis]) * scale, template, mode="constant")
            power = correlate1d(scale**2, template**2, mode="constant") - np.square(explained).sum(axis=0)
            amplitude = np.clip(overlap / np.maximum(power, 1e-300), *_AMPLITUDES)
            gain = amplitude * (2 * overlap - amplitude * power)
            in_view = uniform_filter1d(free.astype(float), template.size, mode="constant") > 0.6
            gain[~in_view] = 0
            if gain.max() > best_gain:
                best_gain = gain.max()
                best = _Spot(int(gain.argmax()), half_width)
        return best

    def _templates(self, name: str) -> Iterator[tuple[float, Floats]]:
        """Rods of about the described size, and in a plate stripes of any width."""
        radius = self._body.feature_px[name] / 2
        widest = np.diff(self._matrix.span)[0] / (2 * len(self._contrasts) + 2)
        if not self._matrix.is_plate or radius < 1.5 * widest:
            for half_width in radius * np.array([0.8, 0.9, 1, 1.1, 1.25]):
                offsets = np.arange(-int(half_width), int(half_width) + 1)
                yield half_width, np.sqrt(1 - (offsets / half_width) ** 2)
        if self._matrix.is_plate:
            for half_width in np.unique(np.geomspace(1, max(widest, 1), 24).astype(int)):
                yield half_width + 0.5, np.ones(2 * half_width + 1)

    def _recognised(self, spots: dict[str, _Spot], background: Floats, free: Columns) -> dict[str, Region]:
        """Each spot goes to the material that it looks most like, if it looks like one."""
        from scipy.optimize import linear_sum_assignment

        if not spots:
            return {}
        excess = self._profile.by_bin - background
        names = list(self._contrasts)
        expected = np.array(list(self._contrasts.values()))
        cores = [self._core(spot) for spot in spots.values()]
        measured = np.array([excess[:, core].mean(axis=1) for core in cores])
        cost = (((measured[:, None] - expected) / self._noise) ** 2).sum(axis=2)
        regions = {}
        for spot, core, contrast, index in zip(
            spots.values(), cores, measured, linear_sum_assignment(cost)[1], strict=True
        ):
            weights = direction(expected[index], self._noise)
            amplitude = weights @ contrast
            # What the background's fit leaves elsewhere, on the same scale, could have made this spot too.
            wobble = uniform_filter1d((weights @ excess)[free], int(core.sum()), mode="reflect").std()
            sideways = self._strength(contrast - amplitude * expected[index])
            is_alike = sideways < 0.4 * self._strength(contrast) + _SIGMAS / np.sqrt(core.sum())
            is_sized = _AMPLITUDES[0] < amplitude < _AMPLITUDES[1]
            if (
                is_sized
                and is_alike
                and amplitude > 4 * wobble
                and self._is_upright(core, weights, amplitude)
            ):
                strip = self._profile.strip(spot.centre, spot.half_width, self._scope.region_columns)
                regions[names[index]] = strip
        return {name: regions[name] for name in names if name in regions}

    def _core(self, spot: _Spot) -> Columns:
        """The good columns in the middle half of a spot."""
        distance = np.where(
            self._profile.good, np.abs(np.arange(self._profile.good.size) - spot.centre), np.inf
        )
        return np.asarray(distance <= max(spot.half_width / 2, distance.min()))

    def _is_upright(self, core: Columns, weights: Floats, amplitude: float) -> bool:
        """A particle or a slanting feature is in some rows and not in others."""
        rows = self._profile.transmission[:, slice(*self._profile.rows), core]
        blocks = [block for block in np.array_split(rows, _ROW_BLOCKS, axis=1) if np.isfinite(block).any()]
        means = np.array([np.nanmean(block, axis=(1, 2)) for block in blocks])
        noise = np.linalg.norm(weights * self._noise) * np.sqrt(len(blocks) / core.sum())
        return bool((np.log(np.maximum(means, 1e-9)) @ weights).std() < 0.2 * amplitude + 2.5 * noise)

    def _with_bare_matrix(self, found: Found, matrix: Matrix, spots: dict[str, _Spot]) -> Found:
        """Beside the features, as far from the middle as the one that it is compared with."""
        scope = self._scope
        regions = found.regions
        partner = next((regions[name] for name in scope.contrast if name in regions), None)
        partner = partner or next(iter(regions.values()))
        taken = [spot for spot in spots.values() if self._is_real(spot, regions)]
        free = np.abs(matrix.across) < np.abs(matrix.across[matrix.interior]).max()
        for spot in taken:
            free &= ~spot.covers(free.size)
        width = partner.columns[1] - partner.columns[0]
        room = np.flatnonzero(binary_erosion(free, np.ones(width + 2)) & matrix.interior)
        if not room.size:
            return found
        mirror = 2 * matrix.centre - middle(partner)
        mismatch = np.abs(np.abs(room - matrix.centre) - abs(mirror - matrix.centre))
        nearest = room[np.argmin(mismatch + 1e-3 * np.abs(room - mirror))]
        centre = mirror if abs(nearest - mirror) < 1 else float(nearest)
        good_columns = int(self._profile.good[slice(*partner.columns)].sum())
        bare = self._profile.strip(centre, 2 * good_columns, good_columns)

        x, y = (scope.expected(name) for name in scope.contrast)
        for name, contrast in self._contrasts.items():
            strength = self._strength(contrast)
            is_invisible = strength < max(_LOOKS_ALIKE * self._strength(x - y), 2 / np.sqrt(good_columns))
            if (
                name in scope.contrast
                and name not in regions
                and MATRIX not in scope.contrast
                and is_invisible
            ):
                regions[name] = bare
                found.doubts.append(f"{name} cannot be told from the matrix, which stands in for it")
        regions[MATRIX] = bare
        start, stop = next(span for span in stretches(free) if span[0] <= nearest < span[1])
        columns = max(start, nearest - _WIDE_COLUMNS), min(stop, nearest + _WIDE_COLUMNS)
        return replace(found, wide_matrix=Region(rows=bare.rows, columns=(int(columns[0]), int(columns[1]))))

    def _is_real(self, spot: _Spot, regions: dict[str, Region]) -> bool:
        """Whether it was recognised, or else is too strong to be an error of the background's fit."""
        if any(spot.covers(self._profile.good.size)[int(middle(region))] for region in regions.values()):
            return True
        core = self._core(spot)
        sides = _Spot(spot.centre, 1.5 * spot.half_width).covers(core.size) & ~spot.covers(core.size)
        sides &= self._matrix.interior
        if not sides.any():
            return True
        step = self._profile.by_bin[:, core].mean(axis=1) - self._profile.by_bin[:, sides].mean(axis=1)
        x, y = (self._scope.expected(name) for name in self._scope.contrast)
        return self._strength(step) > _LOOKS_ALIKE * self._strength(x - y)
