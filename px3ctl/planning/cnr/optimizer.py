"""From an experiment to its best radiograph: pinned settings or a search, and advice on doing better."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.search import Pinned
from px3ctl.errors import InputError, LimitError
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.calibrated import choose_basis, within
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import Specificity, predict_cnr, threshold_tolerance, with_uncertainty
from px3ctl.planning.cnr.search import Searcher, search_axes
from px3ctl.planning.limits import DoseRule
from px3ctl.planning.model import Model, build_model, count_mode
from px3ctl.planning.plan import CLEARLY_BETTER, FieldOfView, FilterTrial, Maps, Plan, Plans, Verdict, best_of
from px3ctl.planning.rates import Pairs
from px3ctl.planning.statistics import MIN_COUNTS
from px3ctl.planning.warnings import cautions, view_warnings

OnVoltage = Callable[[int, int], None] | None

_LONGEST_S = 1e7
_COMMON_FILTERS = (("Al", 0.5), ("Al", 1), ("Al", 2), ("Cu", 0.1), ("Cu", 0.25), ("Cu", 0.5), ("Cu", 1))
_RATE_LIMITS = "count rate", "dead time"
_NEARBY_KEV = 6
_BETTER_SPLIT = 1.5


class NoValidPoint(InputError):
    pass


def find_optimum(
    experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage = None, *, advise: bool = True
) -> Plans:
    """`advise` also asks what a filter or another split of the time would gain."""
    config = experiment.placed_on(config)
    if experiment.settings is not None:
        return _pinned(experiment, experiment.settings, config)
    if experiment.search.filter_choices:
        return _best_filter(experiment, config, on_voltage)
    experiment = _confined(experiment, config)
    if experiment.search.target_cnr:
        experiment = _shortest(experiment, experiment.search.target_cnr, config)
    searcher = Searcher(experiment, config)
    plans, maps = searcher.run(on_voltage=on_voltage)
    if not plans:
        doubts = [
            f"the calibration warns that {doubt}"
            for doubt in (config.calibration.warnings if config.calibration else ())
        ]
        causes = "; ".join([_why_none(experiment, maps), *doubts])
        raise NoValidPoint(f"{experiment.origin}: search: no valid setting is left: {causes}")
    best = best_of(plans, experiment.search.modalities)
    optimum = _optimum(best, plans, experiment.search.modalities, experiment, searcher.model, searcher.cases)
    if optimum.best.cnr <= 0:
        raise InputError(f"{experiment.origin}: search: no setting gives any contrast in the worst case")
    warnings = list(optimum.warnings)
    if skipped := [voltage for voltage in searcher.voltages if not searcher.rule.allows(voltage)]:
        warnings.append(
            f"from {skipped[0]} kV up, the power limit of {searcher.rule.power_w:g} W is exceeded"
        )
    if max(plan.cnr for plan in optimum.by_modality.values()) > best.cnr:
        warnings.append("KES has a higher CNR, but is not chosen because the thresholds meet no K-edge")
    if config.detector.min_threshold_kev + 1 <= optimum.best.low_kev == maps.threshold_kev[0]:
        warnings.append("the best low threshold is the lowest tried; a wider threshold_kev may do better")
    optimum = replace(optimum, warnings=tuple(warnings), maps=maps)
    return _with_advice(optimum, searcher) if advise and experiment.search.model == "physical" else optimum


def _with_advice(optimum: Plans, searcher: Searcher) -> Plans:
    shown = {plan.modality: plan for plan in (optimum.best, optimum.specific) if plan}
    trials = (try_filters(plan, searcher) for plan in shown.values())
    return replace(
        optimum,
        filter_trials=tuple(trial for trial in trials if trial),
        better_split=better_split(optimum.best, searcher),
    )


def _confined(experiment: Experiment, config: InstrumentConfig) -> Experiment:
    """Where a plan must rest on a calibration's threshold scan, the search keeps to what that measured."""
    calibration = config.calibration
    if calibration is None or calibration.scan is None or experiment.search.model == "paper":
        return experiment
    if choose_basis(experiment, config, count_mode(experiment)) != "measured":
        return experiment
    at_voltage = experiment.replace(search={"voltage_kv": calibration.conditions.voltage_kv})
    thresholds = within(calibration.scan, search_axes(at_voltage, config)[1])
    return at_voltage.replace(search={"threshold_kev": thresholds}) if len(thresholds) > 1 else at_voltage


def _optimum(
    best: Plan,
    plans: dict[str, Plan],
    allowed: tuple[str, ...],
    experiment: Experiment,
    model: Model,
    cases: Cases,
) -> Plans:
    best = with_uncertainty(best, experiment, model, cases)
    plans = plans | {best.modality: best}
    return Plans(
        best,
        {name: plans[name] for name in allowed},
        {name: plan for name, plan in plans.items() if name not in allowed},
        threshold_tolerance(model, cases, best) if best.cnr > 0 else {},
        warnings=(
            *cautions(best, experiment, model, cases),
            *view_warnings(experiment, model.config, best.focus),
        ),
        view=FieldOfView.of(model.config, best.focus),
    )


def _why_none(experiment: Experiment, maps: Maps) -> str:
    if maps.threshold_kev[1] >= maps.voltage_kv[-1]:
        return f"thresholds from {maps.threshold_kev[0]:g} keV leave a bin empty at {maps.voltage_kv[-1]} kV"
    if not (maps.verdict == Verdict.TOO_FEW_COUNTS).any():
        return "the counters would overflow everywhere; shorten exposure_s or lower current_ua"
    rule = "r > 1 or Gamma < 1" if experiment.search.model == "paper" else f"under {MIN_COUNTS} in a bin"
    remedy = "raise the exposure, current or voltage, or use a thinner sample"
    if (maps.verdict == Verdict.BEYOND_LIMITS).any():
        return f"each overflows a counter or the power limit, or has too few counts ({rule})"
    return f"too few counts for the {experiment.search.model} model ({rule}); {remedy}"


def _pinned(experiment: Experiment, pinned: Pinned, config: InstrumentConfig) -> Plans:
    model, cases, frames = build_model(experiment, config), Cases.worst(experiment), experiment.acquisition
    rule = DoseRule(experiment, config)
    plan = Plan(
        **pinned.model_dump(exclude={"modality", "focus", "count_mode"}),
        focus=pinned.focus or rule.focus(pinned.voltage_kv, pinned.current_ua),
        count_mode=model.mode,
        modality="",
        cnr=math.nan,
        flat_frames=frames.flat_frames,
        sample_frames=frames.sample_frames,
        beam_time_s=(frames.flat_frames + frames.sample_frames)
        * (pinned.exposure_s + config.detector.readout_s),
    )
    try:
        config.check(plan)
        search = experiment.search
        if plan.source.power_w > (search.max_power_w or math.inf) + 1e-9:
            raise LimitError(f"{plan.source.power_w:g} W exceeds search.max_power_w = {search.max_power_w:g}")
        if config.source.spot_um[plan.focus] > (search.max_spot_um or math.inf):
            raise LimitError(f"the {plan.focus} focus exceeds search.max_spot_um = {search.max_spot_um:g}")
        if plan.high_kev >= plan.voltage_kv:
            raise LimitError(
                f"high_kev = {plan.high_kev:g} leaves the high bin empty at {plan.voltage_kv} kV"
            )
        if (level := model.counts_at(plan, [])[0].max()) > rule.ceiling:
            raise LimitError(
                f"the flats would reach {level:.0f} counts, leaving no headroom below the counter depth "
                f"(the most is {rule.ceiling:.0f}); shorten exposure_s or lower current_ua"
            )
    except LimitError as error:
        raise LimitError(f"{experiment.origin}: settings: {error}") from None
    predicted = predict_cnr(model, cases, plan)
    plans = {name: replace(plan, modality=name, cnr=predicted[name]) for name in MODALITIES}
    specificity = Specificity(experiment, model, cases)
    if specificity.is_judged:
        rates = model.rates(
            plan.voltage_kv, Pairs.listed([plan.low_kev], [plan.high_kev]), model.transmissions([])
        )
        (is_specific,) = specificity.at(plan.voltage_kv, rates, plan.current_ua)
        plans["KES"] = replace(plans["KES"], element_specific=bool(is_specific))
    allowed = (pinned.modality,) if pinned.modality else experiment.search.modalities
    optimum = _optimum(best_of(plans, allowed), plans, allowed, experiment, model, cases)
    if math.isnan(optimum.best.cnr):
        return replace(optimum, warnings=(*optimum.warnings, "too few counts for the model to predict a CNR"))
    return optimum


def _best_filter(experiment: Experiment, config: InstrumentConfig, on_voltage: OnVoltage) -> Plans:
    """Each choice is tried on top of the beam's own filters, and so is none."""
    base = experiment.replace(search={"filter_choices": ()})
    if config.calibration:
        # The threshold scan saw at most one of the choices, and all must be judged alike.
        config = config.model_copy(
            update={"calibration": config.calibration.model_copy(update={"scan": None})}
        )
    trials = {"none": base} | {
        choice.label: base.replace(beam={"filters": (*base.beam.filters, choice)})
        for choice in experiment.search.filter_choices
    }
    if len(trials) <= len(experiment.search.filter_choices):
        raise InputError(f"{experiment.origin}: search.filter_choices: two have the same thickness and names")
    winner: Plans | None = None
    cnr_by_filter = dict.fromkeys(trials, math.nan)
    failures = []
    for label, trial in trials.items():
        try:
            optimum = find_optimum(trial, config, on_voltage, advise=False)
        except NoValidPoint as error:
            failures.append(error)
            continue
        cnr_by_filter[label] = optimum.best.cnr
        if winner is None or _merit(optimum.best, experiment) > _merit(winner.best, experiment):
            winner = replace(optimum, filter=label)
    if winner is None:
        raise failures[0]
    return replace(winner, cnr_by_filter=cnr_by_filter)


def _merit(plan: Plan, experiment: Experiment) -> tuple[float, float]:
    return -plan.beam_time_s if experiment.search.target_cnr else 0.0, plan.cnr


def _shortest(experiment: Experiment, target: float, config: InstrumentConfig) -> Experiment:
    """The experiment with the smallest time budget, to 0.5 %, that reaches the target CNR."""

    def within(budget_s: float) -> Experiment:
        return experiment.replace(search={"target_cnr": None, "time_budget_s": budget_s})

    def reached(budget_s: float) -> float:
        searcher = Searcher(within(budget_s), config)
        plans, _ = searcher.run(experiment.search.modalities)
        return best_of(plans, plans).cnr if plans else 0.0

    low = high = DoseRule(experiment, config).shortest_budget_s
    while (cnr := reached(high)) < target:
        if high >= _LONGEST_S:
            raise NoValidPoint(
                f"{experiment.origin}: search.target_cnr: {target:g} is out of reach; the most is {cnr:.3g}"
            )
        # CNR grows as the square root of time, or faster while readout dominates.
        low, high = high, min(high * (1.1 * (target / cnr) ** 2 if cnr else 100), _LONGEST_S)
    while high > 1.005 * low:
        middle = math.sqrt(low * high)
        low, high = (low, middle) if reached(middle) >= target else (middle, high)
    return within(high)


def try_filters(plan: Plan, searcher: Searcher) -> FilterTrial | None:
    """Where the count rate binds, the CNR with each common filter, at settings near the plan's.

    A filter can also help at a lower rate, by sparing the bins pile-up. There it is told of only if it does.
    """
    experiment = searcher.experiment
    config = searcher.config
    dead_share = searcher.dead_share(plan)
    is_bound = plan.limit in _RATE_LIMITS
    is_busy = plan.limit in ("focus", "power") and dead_share > config.detector.max_dead_fraction / 3
    if not (is_bound or is_busy):
        return None
    if config.calibration:
        # Its threshold scan saw none of the filters.
        config = config.model_copy(
            update={"calibration": config.calibration.model_copy(update={"scan": None})}
        )
    nearby = experiment.replace(search=_near(plan, searcher))
    cnr_by_filter = {}
    for material, thickness_mm in _COMMON_FILTERS:
        layer = Layer(material=material, thickness_mm=thickness_mm)
        filtered = nearby.replace(beam={"filters": (*experiment.beam.filters, layer)})
        if found := _best(filtered, config, plan, searcher.model.interpolate):
            cnr_by_filter[layer.label] = found.cnr
    trial = FilterTrial(modality=plan.modality, unfiltered_cnr=plan.cnr, cnr_by_filter=cnr_by_filter)
    return trial if is_bound or max(cnr_by_filter.values(), default=0) > CLEARLY_BETTER * plan.cnr else None


def better_split(plan: Plan, searcher: Searcher) -> Plan | None:
    """The plan's beam time, split freely between flats and sample frames, if that gives clearly more."""
    search = searcher.experiment.search
    if search.time_budget_s or plan.beam_time_s > 1e7:
        return None
    free = {"exposure_s": None, "count_level": None, "time_budget_s": plan.beam_time_s}
    keys = _near(plan, searcher) | free | {"voltage_kv": plan.voltage_kv}
    found = _best(searcher.experiment.replace(search=keys), searcher.config, plan, searcher.model.interpolate)
    return found if found and found.cnr > _BETTER_SPLIT * plan.cnr else None


def _near(plan: Plan, searcher: Searcher) -> dict[str, object]:
    """The search's thresholds near the plan's, and its voltage with the next ones and the highest."""
    voltages = [voltage for voltage in searcher.voltages if searcher.rule.allows(voltage)]
    higher = [voltage for voltage in voltages if voltage >= plan.voltage_kv + 10]
    lower = [voltage for voltage in voltages if voltage <= plan.voltage_kv - 10]
    thresholds = [
        kev
        for kev in searcher.pairs.threshold_kev
        if min(abs(kev - plan.low_kev), abs(kev - plan.high_kev)) <= _NEARBY_KEV
    ]
    thinned = {*thresholds[:: len(thresholds) // 30 + 1], plan.low_kev, plan.high_kev}
    return {
        "voltage_kv": [*lower[-1:], plan.voltage_kv, *higher[:1], *higher[-1:]],
        "threshold_kev": list(thinned),
    }


def _best(experiment: Experiment, config: InstrumentConfig, like: Plan, interpolate: bool) -> Plan | None:
    try:
        searcher = Searcher(experiment, config)
    except LimitError:
        return None
    searcher.model.interpolate = interpolate  # so that no new spectrum is computed
    found = searcher.run([like.modality])[0].get(like.modality)
    return found if found and found.element_specific == like.element_specific else None
