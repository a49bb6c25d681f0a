"""Warnings about settings: where the model, the calibration or the optics are asked for too much.

Radiographs and element maps share all that is about the instrument. Each adds a few of its own.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Focus, Settings
from px3ctl.physics.grid import MAX_KEV
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import LINEAR_UP_TO_KEV
from px3ctl.planning.basis_materials import edge_kev
from px3ctl.planning.calibrated import same_distance, same_response
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.limits import BLURS_IN_FEATURE, Limits, at_voxels, is_sharp, smallest_feature_um
from px3ctl.planning.model import Model, PhysicalModel, map_model
from px3ctl.planning.plan import FieldOfView, Plan, ScanPlan, SpectralPlan
from px3ctl.planning.timing import Scheduler

_BRIGHTER = 2e-4
_FILL = 0.95  # of the width, at a recommended distance, so that open beam remains on both sides
_CLEARANCE_MM = 1.0
_NEAR_EDGE_KEV = 6.0


def radiograph_warnings(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Iterator[str]:
    config = model.config
    counts = model.counts_at(plan, cases.layers)
    if experiment.search.model == "paper" and counts.min() < NoiseLaw().ic_wide:
        yield (
            f"with only {counts.min():.0f} counts in a bin, the paper's noise "
            "law rewards fewer photons; expose longer"
        )
    if plan.element_specific is False:
        yield _not_specific(plan, experiment, config)
    open_beam, *behind = counts.sum(axis=1)
    if max(behind) > open_beam * (1 + _BRIGHTER):
        yield (
            f"dead time makes a material seem to transmit {max(behind) / open_beam:.1%} as counted; "
            "a filter or a lower current would mend that"
        )
    yield from _about_model([plan], experiment, model, of_maps=False)
    yield from view_warnings(experiment, config, plan.focus)


def map_warnings(
    settings: Sequence[Settings], experiment: Experiment, config: InstrumentConfig, elements: Iterable[str]
) -> Iterator[str]:
    """About maps of these elements, for a scan's plan and its volume alike.

    `settings` has one for each threshold pair, as planned or as read back.
    """
    first = settings[0]
    thresholds = np.array([(each.low_kev, each.high_kev) for each in settings])
    for element in elements:
        # The least noise can come from an element's slope, which it shares with all heavy matter.
        if np.abs(thresholds - edge_kev(element)).min() > _NEAR_EDGE_KEV:
            yield (
                f"no threshold is near the K-edge of {element} at {edge_kev(element):.1f} keV, so heavy "
                "matter that is not described will read as it; describe it, or set search.threshold_pairs"
            )
    if config.calibration is None:
        yield (
            "the concentrations rest on an uncalibrated model of the tube and the detector, and can be far "
            "off; run `px3ctl calibrate`, before or after the scan"
        )
    model = map_model(experiment, config, first.count_mode)
    yield from _about_model(settings, experiment, model, of_maps=True)
    yield from _about_blur(experiment, config, first.focus, of_maps=True)


def scan_warnings(plan: ScanPlan, experiment: Experiment, config: InstrumentConfig) -> Iterator[str]:
    """About the views that a scan will take. A volume judges those that it has."""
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
    covered_mm = cone.covered_height(scheduler.diameter / 2) * cone.voxel_mm
    if (step_mm := np.diff(scan.vertical_mm).max(initial=0)) > covered_mm:
        yield f"scan.vertical_mm: steps of {step_mm:g} mm leave gaps; one turn covers {covered_mm:.3g} mm"
    for element, layers in plan.hidden_behind.items() if isinstance(plan, SpectralPlan) else ():
        yield (
            f"too few counts get through {' or '.join(layers)} to tell {element} there, so those rays will "
            f"be filled in, and {element} beside it may be some per cent off"
        )


def search_warnings(limits: Limits, voltages: Iterable[int]) -> Iterator[str]:
    if skipped := [voltage for voltage in voltages if not limits.allows(voltage)]:
        yield f"from {skipped[0]} kV up, the power limit of {limits.power_w:g} W is exceeded"


def view_warnings(
    experiment: Experiment, config: InstrumentConfig, focus: Focus, *, of_maps: bool = False
) -> Iterator[str]:
    """What the operator can still mend at the instrument: the blur, and the sample's place."""
    yield from _about_blur(experiment, config, focus, of_maps=of_maps)
    yield from room_warnings(experiment, config, focus)


def room_warnings(experiment: Experiment, config: InstrumentConfig, focus: Focus) -> Iterator[str]:
    """The sample is taken to be as wide as it is thick, unless it is a plate for which no scan is planned."""
    sample = experiment.sample
    view = FieldOfView.of(config, focus)
    radius_mm = sample.width_mm / 2
    half_angle = math.atan(view.width_mm / 2 / view.source_object_mm)
    turns_from_mm = config.source.focus_to_window_mm + radius_mm + _CLEARANCE_MM
    turns_up_to_mm = config.geometry.source_detector_mm - radius_mm - _CLEARANCE_MM
    is_scanned = bool(experiment.search.elements) or experiment.scan.is_timed
    is_plate = sample.shape == "slabs" and not is_scanned
    faults = []
    if not is_plate and radius_mm > view.source_object_mm * math.sin(half_angle):
        effect = " (so its volume will not be quantitative)" if is_scanned else ""
        faults.append(f"does not fit the field of view of {view.width_mm:.3g} mm{effect}")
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


def _about_blur(
    experiment: Experiment, config: InstrumentConfig, focus: Focus, *, of_maps: bool
) -> Iterator[str]:
    """A map need only be as sharp as its voxels."""
    if of_maps:
        config = at_voxels(experiment, config)
    cell = "voxel" if of_maps else "pixel"
    view = FieldOfView.of(config, focus)
    is_asked_for = experiment.search.focus or experiment.search.max_spot_um
    if not (is_asked_for or is_sharp(experiment, config, focus)) and view.blur_um > view.pixel_um:
        yield (
            f"the {focus} focus, which this plan needs, blurs by {view.blur_um:.3g} µm where a {cell} is "
            f"{view.pixel_um:.3g} µm"
        )
    feature_um = smallest_feature_um(experiment)
    if feature_um < BLURS_IN_FEATURE * math.hypot(view.pixel_um, view.blur_um):
        effect = "its concentration will read low" if of_maps else "its CNR will fall short of the prediction"
        yield (
            f"a feature of {feature_um:.3g} µm is barely resolved by {cell}s of {view.pixel_um:.3g} µm and a "
            f"blur of {view.blur_um:.3g} µm, so {effect}"
        )


def _not_specific(plan: Plan, experiment: Experiment, config: InstrumentConfig) -> str:
    edges = experiment.sample.k_edges(config.detector.min_threshold_kev, MAX_KEV, experiment.compared)
    cause = "the compared materials have no K-edge in the detector's range"
    if edges:
        listed = ", ".join(f"{edge.symbol} at {edge.energy_kev:.1f} keV" for edge in edges)
        cause = f"at {plan.voltage_kv} kV, its bins do not lie either side of a K-edge ({listed})"
    return f"this KES image is not element-specific, so bone or any dense matter looks the same: {cause}"


def _about_model(
    settings: Sequence[Settings], experiment: Experiment, model: Model, *, of_maps: bool
) -> Iterator[str]:
    """For settings that differ only in their thresholds and exposures."""
    config = model.config
    calibration = config.calibration
    # A threshold that is read back differs from the one asked for by up to half a step of the DAC.
    settings = [replace(s, low_kev=round(s.low_kev, 1), high_kev=round(s.high_kev, 1)) for s in settings]
    first = settings[0]
    remedy = "check on a known sample" if of_maps else "confirm this plan by screening"
    if max(each.high_kev for each in settings) > LINEAR_UP_TO_KEV:
        yield f"the detector is linear only to about {LINEAR_UP_TO_KEV:g} keV; {remedy}"
    if (dead_share := model.dead_share(first)) > config.detector.max_dead_fraction + 1e-9:
        yield f"dead time takes {dead_share:.0%} of the counts, so pile-up blurs the bins"
    yield from _about_tables(first.voltage_kv, min(each.low_kev for each in settings), experiment, config)
    if not isinstance(model, PhysicalModel):
        if calibration:
            yield "the paper model does not use the calibration"
        return
    # Maps can use a calibration's fit, but not the counts that it measured directly.
    is_calibrated = model.basis == "fit" if of_maps else model.basis != "nominal"
    checked_mode = is_calibrated and calibration and calibration.check and calibration.conditions.count_mode
    if first.count_mode not in ("NPISUM", checked_mode) and not config.detector.response:
        yield (
            f"no measurement of a real detector supports the response in {first.count_mode} mode; "
            f"calibrate in this mode, or {remedy}"
        )
    if calibration is None:
        return
    yield from _about_calibration(calibration, model, of_maps=of_maps)
    if is_calibrated and (gaps := list(_gaps(settings, calibration, config, of_maps=of_maps))):
        yield f"outside the conditions of the calibration, which was made {'; '.join(gaps)}"


def _about_tables(
    voltage_kv: int, low_kev: float, experiment: Experiment, config: InstrumentConfig
) -> Iterator[str]:
    """Where supplied spectra and absorbances do not reach."""
    tabulated = {table.voltage_kv for table in config.source.spectra}
    if tabulated and voltage_kv not in tabulated:
        yield f"no supplied spectrum is for {voltage_kv} kV, so SpekPy's is used"
    for table in config.source.spectra:
        first = table.energy_kev[0]
        if (table.kind, table.voltage_kv) == ("detected", voltage_kv) and low_kev < first - 1:
            yield f"the detected spectrum begins at {first:g} keV, so the counts below that are SpekPy's"
    for name, layer in experiment.sample.layers.items():
        if layer.absorbance and not layer.components:
            first, last = layer.absorbance.energy_kev[0], layer.absorbance.energy_kev[-1]
            if first > low_kev or last < voltage_kv - 1:
                yield (
                    f"the absorbance of {name} covers only {first:g} to {last:g} keV; "
                    "its ends are extended flat"
                )


def _about_calibration(calibration: Calibration, model: PhysicalModel, *, of_maps: bool) -> Iterator[str]:
    yield from (f"from the calibration: {warning}" for warning in calibration.warnings)
    rests = "the concentrations rest on an uncalibrated" if of_maps else "this plan rests on the nominal"
    if not same_response(calibration, model.config):
        yield f"the calibration was fitted with another response, so {rests} model"
    elif model.basis == "measured" and not of_maps:
        yield (
            "the calibration's fit is poor, so this plan rests on the counts that it measured directly, "
            f"and keeps to {calibration.conditions.voltage_kv} kV"
        )
    elif model.basis != "fit":
        yield f"the calibration's fit is poor, so {rests} model and the measured noise"
    elif calibration.format_version == 1:
        yield "the calibration is of version 1, which has an older response and no pile-up; calibrate again"


def _gaps(
    settings: Sequence[Settings], calibration: Calibration, config: InstrumentConfig, *, of_maps: bool
) -> Iterator[str]:
    """The conditions of the calibration that these settings depart from."""
    made = calibration.conditions
    first = settings[0]
    uncovered = [each for each in settings if not calibration.covers(each)]
    if calibration.simulated and not config.is_simulated:
        yield "on a simulator"
    # The calibration's check of a CNR at another voltage does not vouch for concentrations there.
    if first.voltage_kv != made.voltage_kv and (uncovered or of_maps):
        yield f"at {made.voltage_kv} kV"
    if uncovered and first.current_ua > made.current_ua[1]:
        yield "at {} to {} µA".format(*made.current_ua)
    lowest_kev, highest_kev = made.threshold_kev
    if any(each.low_kev < lowest_kev or each.high_kev > highest_kev for each in uncovered):
        yield f"at thresholds of {lowest_kev:g} to {highest_kev:g} keV"
    if first.count_mode != made.count_mode:
        yield f"in {made.count_mode} mode"
    checked = calibration.check.points if calibration.check else ()
    if first.focus not in {made.focus, *(point.focus for point in checked)}:
        yield f"in {made.focus} focus"
    if not same_distance(calibration, config):
        yield f"at a source–detector distance of {made.source_detector_mm:g} mm"
