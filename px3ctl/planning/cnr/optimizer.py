"""From an experiment to its best radiograph: pinned settings or a search, and advice on doing better."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from px3ctl.config.experiment import LONGEST_S, Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.search import Pinned
from px3ctl.errors import InputError, LimitError
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.calibrated import choose_basis, within
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import Specificity, predict_cnr, threshold_tolerance, with_uncertainty
from px3ctl.planning.cnr.search import DoseRule, Searcher
from px3ctl.planning.filters import COMMON_FILTERS, filter_choices, label_of, with_each_filter
from px3ctl.planning.limits import Limits, search_axes
from px3ctl.planning.model import Model, build_model, count_mode
from px3ctl.planning.plan import CLEARLY_BETTER, FieldOfView, FilterTrial, Maps, Plan, Plans, Verdict, best_of
from px3ctl.planning.rates import Pairs
from px3ctl.planning.statistics import MIN_COUNTS
from px3ctl.planning.timing import frames_s, shortest_time_s
from px3ctl.planning.warnings import radiograph_warnings, search_warnings

OnVoltage = Callable[[int, int], None] | None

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
    warnings = [*optimum.warnings, *search_warnings(searcher.rule, searcher.voltages)]
    if max(plan.cnr for plan in optimum.by_modality.values()) > best.cnr:
        warnings.append("KES has a higher CNR, but is not chosen because the thresholds meet no K-edge")
    if config.detector.min_threshold_kev + 1 <= optimum.best.low_kev == maps.threshold_kev[0]:
        warnings.append("the best low threshold is the lowest tried; a wider threshold_kev may do better")
    optimum = replace(optimum, warnings=tuple(warnings), maps=maps)
    return _with_advice(optimum, searcher) if advise and experiment.search.model == "physical" else optimum


def _with_advice(optimum: Plans, searcher: Searcher) -> Plans:
    shown = {plan.modality: plan for plan in (optimum.best, optimum.specific) if plan}
    trials = (_filter_advice(plan, searcher) for plan in shown.values())
    return replace(
        optimum,
        filter_trials=tuple(trial for trial in trials if trial),
        better_split=_better_split(optimum.best, searcher),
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
        warnings=tuple(radiograph_warnings(best, experiment, model, cases)),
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
    model = build_model(experiment, config)
    cases = Cases.worst(experiment)
    frames = experiment.acquisition
    plan = Plan(
        **vars(Limits(experiment, config).pinned_settings(pinned, model)),
        modality="",
        cnr=math.nan,
        flat_frames=frames.flat_frames,
        sample_frames=frames.sample_frames,
        beam_time_s=round(frames_s(frames.flat_frames + frames.sample_frames, pinned.exposure_s, config), 6),
    )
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
    """The one with the highest CNR, or that reaches a target soonest."""
    choices = filter_choices(experiment)
    optima = with_each_filter(
        experiment, config, choices, partial(find_optimum, on_voltage=on_voltage, advise=False)
    )

    def merit(label: str) -> tuple[float, float]:
        plan = optima[label].best
        return -plan.beam_time_s if experiment.search.target_cnr else 0.0, plan.cnr

    best = max(optima, key=merit)
    cnr = {label: optima[label].best.cnr if label in optima else math.nan for label in map(label_of, choices)}
    return replace(optima[best], filter=best, cnr_by_filter=cnr)


def _shortest(experiment: Experiment, target: float, config: InstrumentConfig) -> Experiment:
    """The experiment with the smallest time budget that reaches the target CNR."""

    def within(budget_s: float) -> Experiment:
        return experiment.replace(search={"target_cnr": None, "time_budget_s": budget_s})

    def cnr(budget_s: float) -> float:
        plans, _ = Searcher(within(budget_s), config).run(experiment.search.modalities)
        return best_of(plans, plans).cnr if plans else 0.0

    least_s = DoseRule(experiment, config).shortest_budget_s
    budget_s = shortest_time_s(lambda budget_s: cnr(budget_s) / target, least_s)
    if budget_s is None:
        raise NoValidPoint(
            f"{experiment.origin}: search.target_cnr: {target:g} is out of reach; "
            f"the most is {cnr(LONGEST_S):.3g}"
        )
    return within(budget_s)


def _filter_advice(plan: Plan, searcher: Searcher) -> FilterTrial | None:
    """Where the count rate binds, the CNR with each common filter, at settings near the plan's.

    A filter can also help at a lower rate, by sparing the bins pile-up. There it is told of only if it does.
    """
    experiment = searcher.experiment
    config = searcher.config
    dead_share = searcher.model.dead_share(plan)
    is_bound = plan.limit in _RATE_LIMITS
    is_busy = plan.limit in ("focus", "power") and dead_share > config.detector.max_dead_fraction / 3
    if not (is_bound or is_busy):
        return None
    nearby = experiment.replace(search=_near(plan, searcher))
    best = partial(_best, like=plan, interpolate=searcher.model.interpolate)
    plans = with_each_filter(nearby, config, COMMON_FILTERS, best)
    cnr_by_filter = {label: found.cnr for label, found in plans.items() if found}
    trial = FilterTrial(modality=plan.modality, unfiltered_cnr=plan.cnr, cnr_by_filter=cnr_by_filter)
    return trial if is_bound or max(cnr_by_filter.values(), default=0) > CLEARLY_BETTER * plan.cnr else None


def _better_split(plan: Plan, searcher: Searcher) -> Plan | None:
    """The plan's beam time, split freely between flats and sample frames, if that gives clearly more."""
    search = searcher.experiment.search
    if search.time_budget_s or plan.beam_time_s > LONGEST_S:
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
