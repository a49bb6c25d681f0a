"""What a plan would gain from a filter, or from another split of its time."""

from __future__ import annotations

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.errors import LimitError
from px3ctl.planning.plan import CLEARLY_BETTER, FilterTrial, Plan
from px3ctl.planning.search import Searcher

_COMMON_FILTERS = (("Al", 0.5), ("Al", 1), ("Al", 2), ("Cu", 0.1), ("Cu", 0.25), ("Cu", 0.5), ("Cu", 1))
_RATE_LIMITS = "count rate", "dead time"
_NEARBY_KEV = 6
_BETTER_SPLIT = 1.5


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
