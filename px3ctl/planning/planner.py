"""From an experiment to its plans: the radiograph's, and the scan's where it asks for one."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.planning.cnr.optimizer import NoValidPoint, OnVoltage, find_optimum
from px3ctl.planning.elements.search import Choice, SpectralSearch
from px3ctl.planning.elements.time_budget import DETECTION_SIGMAS, Spender, exposures_of
from px3ctl.planning.filters import COMMON_FILTERS, NO_FILTER, filter_choices, with_choice, with_each_filter
from px3ctl.planning.limits import Limits, at_voxels, search_axes
from px3ctl.planning.model import build_model, count_mode, map_model
from px3ctl.planning.plan import CLEARLY_BETTER, Plan, Plans, ScanPlan, SpectralPlan
from px3ctl.planning.timing import Demand, Scheduler
from px3ctl.planning.warnings import map_warnings, room_warnings, scan_warnings, search_warnings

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
    filtered = with_choice(experiment, optimum.filter)
    scan = _plain_scan(filtered, config, optimum.best, experiment.scan.time_budget_s)
    return replace(optimum, scan=scan, warnings=(*optimum.warnings, *scan_warnings(scan, filtered, config)))


def spectral_plan(
    experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage = None
) -> SpectralPlan:
    """With the fewest pairs that serve, and the filters that are in the beam."""
    if pinned := experiment.settings:
        Limits(experiment, config).pinned_settings(
            pinned, map_model(experiment, config, count_mode(experiment))
        )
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

    def half_an_error(choice: Choice) -> Floats:
        limits = Spender(search, choice).plan().detection_limit_mg_ml
        return np.array([limit / DETECTION_SIGMAS / 2 for limit in limits.values()])

    plans = list(_affordable(search, search.choices(on_voltage, half_an_error)))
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
        advice = list(_filter_advice(plan, experiment, config))
    experiment = with_choice(experiment, plan.filter)
    voltages = () if experiment.settings else search_axes(experiment, config)[0]
    warnings = (
        *scan_warnings(plan, experiment, config),
        *room_warnings(experiment, config, plan.focus),
        *map_warnings(plan.settings, experiment, config, plan.sigma_mg_ml),
        *search_warnings(Limits(experiment, at_voxels(experiment, config)), voltages),
        *advice,
    )
    # The radiograph's own warnings are about an image that was not asked for.
    return replace(_radiograph(experiment, config, plan), scan=plan, warnings=warnings)


def _radiograph(experiment: Experiment, config: InstrumentConfig, plan: SpectralPlan) -> Plans:
    """At the scan's voltage, since a calibration follows this plan. Its focus may be finer."""
    try:
        return find_optimum(experiment.replace(search={"voltage_kv": plan.voltage_kv}), config, advise=False)
    except NoValidPoint:
        return find_optimum(experiment.replace(settings=vars(plan.settings[0])), config, advise=False)


def _best_filter(experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage) -> SpectralPlan:
    """The one with the least error, or that reaches a target soonest."""
    choices = filter_choices(experiment)
    plans = with_each_filter(experiment, config, choices, partial(spectral_plan, on_voltage=on_voltage))
    power = 2 if experiment.scan.target_sigma_mg_ml else 1
    figures = {label: _error(plan, experiment) ** power for label, plan in plans.items()}
    best = min(figures, key=lambda label: figures[label])
    return replace(plans[best], filter=best, by_filter=figures)


def _filter_advice(plan: SpectralPlan, experiment: Experiment, config: InstrumentConfig) -> Iterator[str]:
    """px3ctl cannot insert a filter, but it can say that a common one would save time."""
    if experiment.settings is not None:
        return
    pairs = tuple((exposure.low_kev, exposure.high_kev) for exposure in plan.exposures)

    def variance(filtered: Experiment, config: InstrumentConfig) -> float:
        choice = SpectralSearch(filtered, config).refined(plan.voltage_kv, plan.bases, pairs)
        return choice.variance if choice else math.inf

    variances = with_each_filter(experiment, config, (None, *COMMON_FILTERS), variance)
    best = min(variances, key=lambda label: variances[label])
    if (share := variances[best] / variances[NO_FILTER]) < CLEARLY_BETTER**-2:
        yield (
            f"a filter of {best} would give the same error with {share:.0%} of the exposure; put it in the "
            "beam and list it under beam.filters"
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
