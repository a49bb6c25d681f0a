"""What should make a user doubt a volume."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xraylib
from scipy.ndimage import uniform_filter, uniform_filter1d

from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Cone, Orbit, Pixels
from px3ctl.processing.open_beam import drift_warnings
from px3ctl.reconstruction.centre_of_rotation import Axis
from px3ctl.reconstruction.request import Grid
from px3ctl.reconstruction.sinograms import Sinograms
from px3ctl.storage.scan_index import ScanIndex

_AIR = 0.02  # the attenuation up to which an edge of the detector counts as open beam
_DOUBTFUL_AXIS = 0.5  # voxels
_STEEP_TILT_DEG = 1.5
_FALSE_MG_ML = 2.0
_DRIFT_VIEWS = 5
_OVERSHOOT = 0.1  # the ramp filter's, at a sharp edge


def of_scan(index: ScanIndex, grid: Grid) -> Iterator[str]:
    if index.views < index.planned_views:
        yield f"the scan is unfinished: it has {index.views} of its {index.planned_views} views"
    cone = grid.cone
    heights_mm = [turn.vertical_mm for turn in index.turns if turn.time == 0]
    if (step_mm := np.diff(heights_mm).max(initial=0)) > (covered_mm := cone.rows * cone.voxel_mm):
        yield (
            f"vertical steps of {step_mm:.3g} mm are longer than the {covered_mm:.3g} mm in view; the slices "
            "between them only repeat the nearest rows"
        )


def of_turn(sinograms: Sinograms, cone: Cone, orbit: Orbit) -> Iterator[str]:
    edges = sinograms.edges
    noise = 1.05 * float(np.median(np.abs(np.diff(edges, axis=0)))) if len(edges) > 1 else 0.0
    limit = min(_AIR, max(0.05 * sinograms.peak, _AIR / 4)) + 5 * noise
    if (share := float((edges > limit).any(axis=1).mean())) > 0.01:
        yield (
            f"the sample is truncated: it reaches the detector's edge in {share:.0%} of the views, so "
            "values are offset, most near the rim; centre it, or move it further from the source"
        )
    if np.median(edges) < -_AIR or (edges < -_AIR - 5 * noise).mean() > 0.1:
        yield "the open beam was brighter than the flats; take them more often (scan.flats_every)"
    needed_rad = math.pi + 2 * math.asin(cone.radius / cone.source)
    if not orbit.is_closed and orbit.span_rad < needed_rad - orbit.share_rad.max():
        effect = (
            "the volume is smeared" if orbit.span_rad < 0.99 * math.pi else "expect shading towards the rim"
        )
        yield (
            f"the views span {math.degrees(orbit.span_rad):.0f}°, and the field of view needs "
            f"{math.degrees(needed_rad):.0f}°; {effect}"
        )
    if abs(cone.axis_tilt_deg) > _STEEP_TILT_DEG:
        yield f"the axis is tilted by {cone.axis_tilt_deg:.1f}°, which blurs level edges; align the stage"


def of_drift(drifts: Floats) -> Iterator[str]:
    """From that of each view. A running mean keeps the noise of single views out of it."""
    if not (seen := drifts[np.isfinite(drifts)]).size:
        return
    smooth = uniform_filter1d(seen, _DRIFT_VIEWS, mode="nearest")
    for warning in drift_warnings(float(smooth[np.abs(smooth).argmax()])):
        unseen = drifts.size - seen.size
        yield warning + f", except {unseen} views that showed none" * bool(unseen)


def of_axis(found: Axis | None) -> Iterator[str]:
    if found is None:
        yield "the rotation axis could not be found, so it is taken to be central; give it with --axis-offset"
    elif found.offset_error > _DOUBTFUL_AXIS:
        yield f"the rotation axis is uncertain by {found.offset_error:.1f} voxels; see --axis-offset"


def pure_mg_ml(element: str) -> float:
    return 1000 * float(xraylib.ElementDensity(xraylib.SymbolToAtomicNumber(element)))


def excess_in(element: str, image: Pixels) -> float:
    """A slice's most extreme mean of 3 × 3 voxels, if that is beyond the pure element; else 0."""
    most_mg_ml = (1 + _OVERSHOOT) * pure_mg_ml(element)
    if max(image.max(), -image.min()) <= most_mg_ml:
        return 0.0
    smooth = uniform_filter(image, 3, mode="nearest")
    extreme = float(smooth.flat[np.abs(smooth).argmax()])
    return extreme if abs(extreme) > most_mg_ml else 0.0


def of_excess(element: str, extreme_mg_ml: float) -> Iterator[str]:
    if extreme_mg_ml:
        yield (
            f"the map of {element} reaches {extreme_mg_ml:.0f} mg/mL, but pure {element} has "
            f"{pure_mg_ml(element):.0f}; unless a compound of it is that dense, this is noise, or matter "
            "that is not described"
        )


def of_regions(regions: Sequence[dict[str, Any]], elements: Sequence[str]) -> Iterator[str]:
    """No matter holds less than none of an element, so that shows the model's error."""
    for element in elements:
        highest = max((region["mean"][element] for region in regions), default=0.0)
        lowest = min(regions, key=lambda region: region["mean"][element], default=None)
        if lowest is None:
            return
        if -lowest["mean"][element] > max(_FALSE_MG_ML, 0.05 * highest) + 4 * lowest["error"][element]:
            yield (
                f"{element} reads {lowest['mean'][element]:.3g} mg/mL in the region '{lowest['name']}', so "
                "the model does not fit this matter or this detector; describe every material, and calibrate"
            )
