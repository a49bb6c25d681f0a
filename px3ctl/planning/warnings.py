"""Warnings about a plan: where the model or the calibration is asked for more than it knows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.settings import Focus, Settings
from px3ctl.physics.grid import MAX_KEV
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import LINEAR_UP_TO_KEV
from px3ctl.planning.basis_materials import edge_kev
from px3ctl.planning.calibrated import same_distance, same_response
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.elements.search import SpectralSearch
from px3ctl.planning.limits import BLURS_IN_FEATURE, is_sharp, smallest_feature_um
from px3ctl.planning.model import Model, map_model
from px3ctl.planning.plan import FieldOfView, Plan, ScanPlan, SpectralPlan
from px3ctl.planning.rates import Pairs
from px3ctl.planning.timing import Scheduler

_BRIGHTER = 2e-4
_COMMON_FILTERS = (("Al", 0.25), ("Al", 1.0), ("Al", 3.0), ("Cu", 0.25))
_FILL = 0.95
_CLEARANCE_MM = 1.0
_NEAR_EDGE_KEV = 6.0
_WORTH_A_FILTER = 0.85  # of the time


def cautions(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Iterator[str]:
    config = model.config
    pairs = Pairs.listed([plan.low_kev], [plan.high_kev])
    rates = model.rates(plan.voltage_kv, pairs, model.transmissions(cases.layers))
    if plan.high_kev > LINEAR_UP_TO_KEV:
        yield f"the detector is linear only to about {LINEAR_UP_TO_KEV:g} keV; confirm this plan by screening"
    fewest = rates.counts(plan.current_ua, plan.exposure_s).min()
    if experiment.search.model == "paper" and fewest < NoiseLaw().ic_wide:
        yield (
            f"with only {fewest:.0f} counts in a bin, the paper's noise "
            "law rewards fewer photons; expose longer"
        )
    busy = rates.busy * plan.current_ua
    if busy / (1 + busy) > config.detector.max_dead_fraction + 1e-9:
        yield f"dead time takes {busy / (1 + busy):.0%} of the counts, so pile-up blurs the bins"
    if plan.element_specific is False:
        yield _not_specific(plan, experiment, config)
    counts = rates.counts(plan.current_ua, plan.exposure_s).sum(axis=1)[:, 0]
    if counts[1:].max() > counts[0] * (1 + _BRIGHTER):
        yield (
            f"dead time makes a material seem to transmit {counts[1:].max() / counts[0]:.1%} as counted; "
            "a filter or a lower current would mend that"
        )
    tabulated = {table.voltage_kv for table in config.source.spectra}
    if tabulated and plan.voltage_kv not in tabulated:
        yield f"no supplied spectrum is for {plan.voltage_kv} kV, so SpekPy's is used"
    for table in config.source.spectra:
        first = table.energy_kev[0]
        if (table.kind, table.voltage_kv) == ("detected", plan.voltage_kv) and plan.low_kev < first - 1:
            yield f"the detected spectrum begins at {first:g} keV, so the counts below that are SpekPy's"
    for name, layer in experiment.sample.layers.items():
        if layer.absorbance and not layer.components:
            first, last = layer.absorbance.energy_kev[0], layer.absorbance.energy_kev[-1]
            if first > plan.low_kev or last < plan.voltage_kv - 1:
                yield (
                    f"the absorbance of {name} covers only {first:g} to {last:g} keV; "
                    "its ends are extended flat"
                )
    if experiment.search.model == "paper":
        if config.calibration:
            yield "the paper model does not use the calibration"
        return
    if plan.count_mode != "NPISUM" and not config.detector.response and not _checked_in_mode(plan, config):
        yield (
            f"no measurement of a real detector supports the response in {plan.count_mode} mode; "
            "calibrate in this mode, or confirm the plan by screening"
        )
    if config.calibration:
        yield from _about_calibration(plan, config.calibration, config)


def _not_specific(plan: Plan, experiment: Experiment, config: InstrumentConfig) -> str:
    edges = experiment.sample.k_edges(config.detector.min_threshold_kev, MAX_KEV, experiment.compared)
    cause = "the compared materials have no K-edge in the detector's range"
    if edges:
        listed = ", ".join(f"{edge.symbol} at {edge.energy_kev:.1f} keV" for edge in edges)
        cause = f"at {plan.voltage_kv} kV, its bins do not lie either side of a K-edge ({listed})"
    return f"this KES image is not element-specific, so bone or any dense matter looks the same: {cause}"


def _checked_in_mode(plan: Plan, config: InstrumentConfig) -> bool:
    calibration = config.calibration
    if calibration is None or calibration.check is None or plan.basis == "nominal":
        return False
    return calibration.conditions.count_mode == plan.count_mode


def _about_calibration(plan: Plan, calibration: Calibration, config: InstrumentConfig) -> Iterator[str]:
    yield from (f"from the calibration: {warning}" for warning in calibration.warnings)
    if not same_response(calibration, config):
        yield "the calibration was fitted with another response, so this plan rests on the nominal model"
    elif plan.basis == "nominal":
        yield "the calibration's fit is poor, so this plan rests on the nominal model and the measured noise"
    elif plan.basis == "measured":
        yield (
            "the calibration's fit is poor, so this plan rests on the counts that it measured directly, "
            f"and keeps to {calibration.conditions.voltage_kv} kV"
        )
    elif calibration.format_version == 1:
        yield "the calibration is of version 1, which has an older response and no pile-up; calibrate again"
    if plan.basis != "nominal" and (gaps := list(_uncovered(plan, calibration, config))):
        yield f"outside the conditions of the calibration, which was made {'; '.join(gaps)}"


def _uncovered(plan: Plan, calibration: Calibration, config: InstrumentConfig) -> Iterator[str]:
    made = calibration.conditions
    if calibration.simulated and not config.is_simulated:
        yield "on a simulator"
    if not calibration.covers(plan):
        if plan.voltage_kv != made.voltage_kv:
            yield f"at {made.voltage_kv} kV"
        if plan.current_ua > made.current_ua[1]:
            yield "at {} to {} µA".format(*made.current_ua)
        if plan.low_kev < made.threshold_kev[0] or plan.high_kev > made.threshold_kev[1]:
            yield "at thresholds of {:g} to {:g} keV".format(*made.threshold_kev)
    if plan.count_mode != made.count_mode:
        yield f"in {made.count_mode} mode"
    checked = calibration.check.points if calibration.check else ()
    if plan.focus not in {made.focus, *(point.focus for point in checked)}:
        yield f"in {made.focus} focus"
    if not same_distance(calibration, config):
        yield f"at a source–detector distance of {made.source_detector_mm:g} mm"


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


def view_warnings(experiment: Experiment, config: InstrumentConfig, focus: Focus) -> Iterator[str]:
    view = FieldOfView.of(config, focus)
    is_asked_for = experiment.search.focus or experiment.search.max_spot_um
    if not (is_asked_for or is_sharp(experiment, config, focus)) and view.blur_um > view.pixel_um:
        yield (
            f"the {focus} focus, which this plan needs, blurs by {view.blur_um:.3g} µm where a pixel is "
            f"{view.pixel_um:.3g} µm"
        )
    feature_um = smallest_feature_um(experiment)
    if feature_um < BLURS_IN_FEATURE * math.hypot(view.pixel_um, view.blur_um):
        yield (
            f"a feature of {feature_um:.3g} µm is barely resolved by pixels of {view.pixel_um:.3g} µm and a "
            f"blur of {view.blur_um:.3g} µm, so its CNR will fall short of the prediction"
        )
    yield from _about_room(experiment, config, view)


def _about_room(experiment: Experiment, config: InstrumentConfig, view: FieldOfView) -> Iterator[str]:
    """The sample is taken to be as wide as it is thick, unless it is said to be a plate."""
    sample = experiment.sample
    geometry = config.geometry
    radius_mm = sample.width_mm / 2
    half_angle = math.atan(view.width_mm / 2 / view.source_object_mm)
    turns_from_mm = config.source.focus_to_window_mm + radius_mm + _CLEARANCE_MM
    turns_up_to_mm = geometry.source_detector_mm - radius_mm - _CLEARANCE_MM
    is_plate = sample.shape == "slabs"
    faults = []
    if not is_plate and radius_mm > view.source_object_mm * math.sin(half_angle):
        faults.append(f"does not fit the field of view of {view.width_mm:.3g} mm")
    if not turns_from_mm - _CLEARANCE_MM <= view.source_object_mm <= turns_up_to_mm + _CLEARANCE_MM:
        obstacle = "the tube" if view.source_object_mm < turns_from_mm else "the detector"
        faults.append(f"cannot stand or turn without touching {obstacle}")
    if not faults:
        return
    fits_from_mm = 0.0 if is_plate else radius_mm / math.sin(_FILL * half_angle)
    distance_mm = math.ceil(max(fits_from_mm, turns_from_mm))
    if distance_mm <= turns_up_to_mm:
        remedy = f"it would at geometry.source_object_mm = {distance_mm}"
    elif turns_from_mm <= turns_up_to_mm:
        remedy = (
            f"it fits at no distance, but turns from geometry.source_object_mm = {math.ceil(turns_from_mm)}"
        )
    else:
        remedy = "there is no room for it between the two"
    yield (
        f"{view.source_object_mm:g} mm from the source, a sample {sample.width_mm:g} mm across "
        f"{' and '.join(faults)}; {remedy}"
    )
