"""Where the materials and the open beam are in a radiograph, or why they cannot be found."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from px3ctl.config.region import Region
from px3ctl.config.sample import MATRIX
from px3ctl.processing.chain import Transmission
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.open_beam import OpenBeam
from px3ctl.processing.outliers import Image
from px3ctl.radiography.matrix import Matrix
from px3ctl.radiography.objects_in_air import covered_columns, find_objects_in_air
from px3ctl.radiography.particles import ParticleFinder
from px3ctl.radiography.profile import Profile
from px3ctl.radiography.rods import RodFinder
from px3ctl.radiography.scope import Body, Depth, Found, RegionsNotFound, Scope

_UNEQUAL_MATRIX = 0.25  # of the contrast


@dataclass(frozen=True, kw_only=True)
class Located:
    regions: dict[str, Region]
    depths: dict[str, Depth] = field(default_factory=dict)
    wide_matrix: Region | None = None
    transmission: Transmission
    warnings: list[str]


def locate(flat: FlatField, sample: Image, frames: int, scope: Scope) -> Located:
    """From the mean counts (bin, row, column) of some frames. Regions that the scope gives are kept."""
    transmission = scope.chain.from_mean(sample, frames, flat)
    try:
        profile = Profile.of(flat.mean, sample * transmission.gain, flat.mask == 0)
    except RegionsNotFound as error:
        warnings = [] if scope.regions else [_no_regions(str(error))]
        return Located(regions=scope.regions, transmission=transmission, warnings=warnings)
    found = Found(scope.regions)
    warnings = []
    if not scope.regions:
        try:
            found = _find(profile, scope)
            if missing := [name for name in scope.contrast if name not in found.regions]:
                raise RegionsNotFound(f"nothing in the image looks like {' or '.join(missing)} as described")
        except RegionsNotFound as error:
            warnings.append(_no_regions(str(error)))
    covered = covered_columns(found.covered, profile.good.size, profile.window)
    if covered.any():
        transmission = scope.chain.from_mean(sample, frames, flat, covered=covered)
    warnings += [*_doubts(profile, transmission.open_beam), *found.doubts, *_unequal_matrix(found, scope)]
    return Located(
        regions=found.regions,
        depths=found.depths,
        wide_matrix=found.wide_matrix,
        transmission=transmission,
        warnings=warnings,
    )


def _no_regions(cause: str) -> str:
    return f"{cause}; without regions there is no CNR, so give them (analysis.regions)"


def _find(profile: Profile, scope: Scope) -> Found:
    if scope.body is None:
        return find_objects_in_air(profile, scope)
    if scope.expected_absorbance is None:
        raise RegionsNotFound("features in a matrix are known by their contrast, which needs the settings")
    return _find_in_matrix(profile, scope, scope.body)


def _find_in_matrix(profile: Profile, scope: Scope, body: Body) -> Found:
    matrix = Matrix.find(profile, scope, body)
    best = Found({}, covered=[matrix.span])
    if matrix.interior.sum() < 20:
        return best
    finders: list[type[RodFinder | ParticleFinder]] = [RodFinder]
    if min(body.feature_px.values()) < profile.transmission.shape[1]:
        finders.insert(0 if body.has_particles else 1, ParticleFinder)
    for finder in finders:
        found = finder(profile, scope, body, matrix).find()
        if set(scope.contrast) <= found.regions.keys():
            return found
        if len(found.regions) > len(best.regions):
            best = found
    return best


def _doubts(profile: Profile, beam: OpenBeam) -> Iterator[str]:
    if beam.drift is None:
        yield (
            f"the brightest columns transmit {np.exp(-profile.floor):.0%}, so no open beam is in view and "
            "drift is unknown; or else the flats do not match the sample frames"
        )
    low, high = profile.sums.sum(axis=2).T
    if np.allclose(low, high, rtol=2e-5) or any(np.array_equal(*bins) for bins in profile.sums):
        yield "both bins have the same counts; is one bin given twice?"


def _unequal_matrix(found: Found, scope: Scope) -> Iterator[str]:
    x, y = scope.contrast
    if scope.body is None or x not in found.depths or y not in found.depths:
        return
    change = found.depths[x].matrix - found.depths[y].matrix
    contrast = np.abs(scope.expected(x) - scope.expected(y)).max()
    if abs(change) * scope.expected(MATRIX).mean() > _UNEQUAL_MATRIX * contrast:
        yield (
            f"the regions of {x} and {y} lie behind matrix that differs by {abs(change):.1%} in thickness, "
            "which is part of their contrast"
        )
