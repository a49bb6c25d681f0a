"""Warnings and advice about a scan."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.settings import Settings
from px3ctl.physics.response import LINEAR_UP_TO_KEV
from px3ctl.spectral.makeup import edge_kev
from px3ctl.spectral.model import map_model
from px3ctl.spectral.plan import ScanPlan, SpectralPlan
from px3ctl.spectral.search import SpectralSearch
from px3ctl.spectral.timetable import Scheduler

_COMMON_FILTERS = (("Al", 0.25), ("Al", 1.0), ("Al", 3.0), ("Cu", 0.25))
_NEAR_EDGE_KEV = 6.0
_WORTH_A_FILTER = 0.85  # of the time


def scan_cautions(plan: ScanPlan, experiment: Experiment, config: InstrumentConfig) -> Iterator[str]:
    scheduler = Scheduler(experiment, config)
    cone = scheduler.cone
    scan = experiment.scan
    if plan.projections < scheduler.sharp_views / 2:
        yield (
            f"{plan.projections} views are few for {scheduler.diameter:.0f} voxels across the sample, so "
            f"expect streaks; {scheduler.sharp_views} views, or a larger scan.binning, would avoid them"
        )
    needed_deg = 180 + 2 * math.degrees(math.asin(min(scheduler.diameter / 2 / cone.source, 1)))
    if abs(scan.range_deg) < needed_deg - 0.5:
        yield f"scan.range_deg: this sample needs {needed_deg:.0f}° for every line through it to be seen"
    if experiment.sample.width_mm > 2 * cone.radius * cone.voxel_mm:
        yield (
            f"the sample of {experiment.sample.width_mm:g} mm is wider than the field of view of "
            f"{2 * cone.radius * cone.voxel_mm:.3g} mm, so its volume will not be quantitative"
        )
    covered_mm = cone.covered_height(scheduler.diameter / 2) * cone.voxel_mm
    if (step_mm := np.diff(scan.vertical_mm).max(initial=0)) > covered_mm:
        yield f"scan.vertical_mm: steps of {step_mm:g} mm leave gaps; one turn covers {covered_mm:.3g} mm"
    if isinstance(plan, SpectralPlan) and max(e.high_kev for e in plan.exposures) > LINEAR_UP_TO_KEV:
        yield f"the detector is linear only to about {LINEAR_UP_TO_KEV:g} keV; check on a known sample"


def edge_cautions(settings: Sequence[Settings], elements: Iterable[str]) -> Iterator[str]:
    """The least noise can come from an element's slope, which it shares with all heavy matter."""
    thresholds = np.array([(each.low_kev, each.high_kev) for each in settings])
    for element in elements:
        if np.abs(thresholds - edge_kev(element)).min() > _NEAR_EDGE_KEV:
            yield (
                f"no threshold is near the K-edge of {element} at {edge_kev(element):.1f} keV, so heavy "
                "matter that is not described will read as it; describe it, or set search.threshold_pairs"
            )


def calibration_cautions(
    settings: Sequence[Settings], experiment: Experiment, config: InstrumentConfig
) -> Iterator[str]:
    """Where concentrations rest on more than was measured."""
    calibration = config.calibration
    first = settings[0]
    if calibration is None:
        yield (
            "the concentrations rest on an uncalibrated model of the tube and the detector, and can be far "
            "off; run `px3ctl calibrate`, before or after the scan"
        )
        return
    if map_model(experiment, config, first.count_mode).basis != "fit":
        yield "the calibration's fit cannot be used here, so the concentrations rest on an uncalibrated model"
    yield from (f"from the calibration: {warning}" for warning in calibration.warnings)
    made = calibration.conditions
    gaps = []
    if calibration.simulated and not config.is_simulated:
        gaps.append("on a simulator")
    if made.voltage_kv != first.voltage_kv:
        gaps.append(f"at {made.voltage_kv} kV")
    if made.count_mode != first.count_mode:
        gaps.append(f"in {made.count_mode} mode")
    lowest, highest = made.threshold_kev
    if any(each.low_kev < lowest - 0.1 or each.high_kev > highest + 0.1 for each in settings):
        gaps.append(f"at thresholds of {lowest:g} to {highest:g} keV")
    if gaps:
        yield f"the concentrations rest on a calibration that was made {'; '.join(gaps)}"


def filter_advice(plan: SpectralPlan, experiment: Experiment, config: InstrumentConfig) -> Iterator[str]:
    """px3ctl cannot insert a filter, but it can say that a common one would save time."""
    if experiment.settings is not None:
        return
    pairs = tuple((exposure.low_kev, exposure.high_kev) for exposure in plan.exposures)

    def variance(*added: Layer) -> float:
        search = SpectralSearch(
            experiment.replace(beam={"filters": (*experiment.beam.filters, *added)}), config
        )
        choice = search.refined(plan.voltage_kv, plan.bases, pairs)
        return choice.variance if choice else math.inf

    filters = [Layer(thickness_mm=mm, material=material) for material, mm in _COMMON_FILTERS]
    variances = [variance(layer) for layer in filters]
    if (share := min(variances) / variance()) < _WORTH_A_FILTER:
        yield (
            f"a filter of {filters[int(np.argmin(variances))].label} would give the same error with "
            f"{share:.0%} of the exposure; put it in the beam and list it under beam.filters"
        )
