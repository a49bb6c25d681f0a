"""The optimum as one density or thickness of the sample varies."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.errors import InputError
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.search import Searcher
from px3ctl.planning.plan import Plan, best_of

MAX_VALUES = 1000


@dataclass(frozen=True)
class Crossover:
    value: float
    below: str
    above: str
    """The best modality on either side."""


@dataclass(frozen=True)
class SweptPlans:
    experiment: Experiment
    quantity: str
    values: list[float]
    materials: list[dict[str, Layer]]
    plans: list[dict[str, Plan]]
    """At each value, the best plan of every modality; empty where no setting is valid."""

    def cnr(self, modality: str) -> list[float]:
        return [plans[modality].cnr if plans else math.nan for plans in self.plans]

    @property
    def best(self) -> list[Plan | None]:
        """At each value, the best plan among the experiment's modalities."""
        return [best_of(plans, self.experiment.search.modalities) if plans else None for plans in self.plans]

    @property
    def crossovers(self) -> list[Crossover]:
        found, best = [], self.best
        for index, (before, after) in enumerate(pairwise(best)):
            if before and after and before.modality != after.modality:
                span = slice(index, index + 2)
                lead = np.subtract(self.cnr(after.modality)[span], self.cnr(before.modality)[span])
                found.append(
                    Crossover(float(np.interp(0, lead, self.values[span])), before.modality, after.modality)
                )
        return found


def run_sweep(
    experiment: Experiment,
    config: InstrumentConfig,
    quantity: str,
    values: Sequence[float],
    on_value: Callable[[int, int], None],
) -> SweptPlans:
    search, ordered = experiment.search, sorted(set(map(float, values)))
    if not 2 <= len(ordered) <= MAX_VALUES:
        raise InputError(f"a sweep needs 2 to {MAX_VALUES} different values")
    if experiment.settings or search.target_cnr or search.filter_choices or search.worst_case.vary:
        raise InputError(
            f"{experiment.origin}: a sweep cannot be combined with [settings], target_cnr, filter_choices "
            "or worst_case.vary"
        )
    try:
        samples = [experiment.sample.with_value(quantity, value) for value in ordered]
    except ValueError as error:
        raise InputError(f"{experiment.origin}: {error}") from None
    plans = []
    for sample in samples:
        # Copied unchecked, since a sweep may pass through the point where the materials are identical.
        trial = experiment.model_copy(update={"sample": sample})
        plans.append(Searcher(trial, experiment.placed_on(config)).run(MODALITIES)[0])
        on_value(len(plans), len(ordered))
    if not any(plans):
        raise InputError(f"{experiment.origin}: search: no valid setting is left at any value of {quantity}")
    return SweptPlans(experiment, quantity, ordered, [sample.paths for sample in samples], plans)
