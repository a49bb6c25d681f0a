"""From an experiment to its plans: the radiograph's, and the scan's where it asks for one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.planning.cnr.optimizer import NoValidPoint, find_optimum
from px3ctl.planning.elements.search import Choice, SpectralSearch
from px3ctl.planning.elements.time_budget import Spender, exposures_of
from px3ctl.planning.model import build_model
from px3ctl.planning.plan import Plan, Plans, ScanPlan, SpectralPlan
from px3ctl.planning.timing import Demand, Scheduler
from px3ctl.planning.warnings import calibration_cautions, edge_cautions, filter_advice, scan_cautions

OnVoltage = Callable[[int, int], None] | None

_SERVES = 1.02  # a further pair must lower the error by more than this
_KEEP_CALIBRATED = 1.25  # a voltage that was not calibrated must lower it by more than this


def plan_experiment(experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage = None) -> Plans:
    """The best radiograph. With `search.elements` or `scan.time_budget_s`, also the scan."""
    config = experiment.placed_on(config)
    if experiment.search.elements:
        return _with_elements(experiment, config, on_voltage)
    optimum = find_optimum(experiment, config, on_voltage)
    if not experiment.scan.time_budget_s:
        return optimum
    filtered = _filtered(experiment, optimum.filter)
    scan = _plain_scan(filtered, config, optimum.best, experiment.scan.time_budget_s)
    return _joined(optimum, scan, list(scan_cautions(scan, filtered, config)))


def spectral_plan(
    experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage = None
) -> SpectralPlan:
    """With the fewest pairs that serve, and the filters that are in the beam."""
    free = _best_plan(experiment, config, on_voltage)
    calibration = config.calibration
    if calibration is None or experiment.search.voltage_kv or experiment.settings:
        return free
    voltage_kv = calibration.conditions.voltage_kv
    if free.voltage_kv == voltage_kv:
        return free
    try:
        calibrated = _best_plan(experiment.replace(search={"voltage_kv": voltage_kv}), config, None)
    except InputError:
        return free
    is_close = _error(calibrated, experiment) <= _KEEP_CALIBRATED * _error(free, experiment)
    return calibrated if is_close else free


def _best_plan(experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage) -> SpectralPlan:
    search = SpectralSearch(experiment, config)
    plans = list(_affordable(search, search.choices(on_voltage)))
    least = min(_error(plan, experiment) for plan in plans)
    return next(plan for plan in plans if _error(plan, experiment) <= _SERVES * least)


def _affordable(search: SpectralSearch, choices: list[Choice]) -> Iterator[SpectralPlan]:
    """A budget that is too short for the fewest pairs is an error; one too short for more is not."""
    for index, choice in enumerate(choices):
        try:
            yield Spender(search, choice).plan()
        except InputError:
            if not index:
                raise


def _error(plan: SpectralPlan, experiment: Experiment) -> float:
    """What is to be least, on the scale of a standard deviation."""
    if experiment.scan.target_sigma_mg_ml:
        return math.sqrt(plan.duration_s)
    return max(plan.sigma_mg_ml.values())


def _with_elements(experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage) -> Plans:
    if experiment.search.filter_choices:
        plan = _best_filter(experiment, config, on_voltage)
        advice = []
    else:
        plan = spectral_plan(experiment, config, on_voltage)
        advice = list(filter_advice(plan, experiment, config))
    filtered = _filtered(experiment, plan.filter)
    warnings = [
        *scan_cautions(plan, filtered, config),
        *edge_cautions(plan.settings, plan.sigma_mg_ml),
        *calibration_cautions(plan.settings, filtered, config),
    ]
    return _joined(_radiograph(filtered, config, plan), plan, [*warnings, *advice])


def _radiograph(experiment: Experiment, config: InstrumentConfig, plan: SpectralPlan) -> Plans:
    """At the scan's voltage, so that a calibration, which follows this plan, serves the scan."""
    try:
        optimum = find_optimum(
            experiment.replace(search={"voltage_kv": plan.voltage_kv}), config, advise=False
        )
    except NoValidPoint:
        optimum = find_optimum(experiment.replace(settings=vars(plan.settings[0])), config, advise=False)
    # Its warnings are about a radiograph that was not asked for.
    return replace(optimum, warnings=())


def _best_filter(experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage) -> SpectralPlan:
    labels = ["none", *(choice.label for choice in experiment.search.filter_choices)]
    if len(set(labels)) < len(labels):
        raise InputError(f"{experiment.origin}: search.filter_choices: two have the same thickness and names")
    plans = {"none": spectral_plan(_filtered(experiment, "none"), config, on_voltage)}
    for label in labels[1:]:
        try:
            plans[label] = spectral_plan(_filtered(experiment, label), config, on_voltage)
        except InputError:
            continue
    power = 2 if experiment.scan.target_sigma_mg_ml else 1
    figures = {label: _error(plan, experiment) ** power for label, plan in plans.items()}
    best = min(figures, key=lambda label: figures[label])
    return replace(plans[best], filter=best, by_filter=figures)


def _filtered(experiment: Experiment, label: str | None) -> Experiment:
    """With the named one of its `filter_choices` in the beam, and no further choice."""
    chosen = [choice for choice in experiment.search.filter_choices if choice.label == label]
    return experiment.replace(
        search={"filter_choices": ()}, beam={"filters": (*experiment.beam.filters, *chosen)}
    )


def _plain_scan(experiment: Experiment, config: InstrumentConfig, best: Plan, budget_s: float) -> ScanPlan:
    """The radiograph's settings, with the exposure that the budget allows."""
    per_s = build_model(experiment, config).counts_at(best, list(experiment.sample.paths.values()))
    per_s /= best.exposure_s
    is_fixed = experiment.settings is not None or experiment.search.exposure_s is not None
    demand = Demand(
        shares=np.ones(1),
        open_per_s=per_s[:1],
        transmission=float(per_s[1:].sum(axis=1).mean() / per_s[0].sum()),
        fixed_s=best.exposure_s if is_fixed else None,
    )
    scheduler = Scheduler(experiment, config)
    table = scheduler.within(demand, budget_s)
    return ScanPlan(
        voltage_kv=best.voltage_kv,
        current_ua=best.current_ua,
        focus=best.focus,
        count_mode=best.count_mode,
        exposures=exposures_of(((best.low_kev, best.high_kev),), table),
        projections=table.projections,
        flat_frames=table.flat_frames,
        duration_s=scheduler.duration_s(table),
    )


def _joined(optimum: Plans, scan: ScanPlan, warnings: list[str]) -> Plans:
    return replace(optimum, scan=scan, warnings=(*optimum.warnings, *warnings))
