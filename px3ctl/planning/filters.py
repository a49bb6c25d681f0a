"""Filters in the beam: choosing among `search.filter_choices`, and the common ones that advice tries."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TypeVar

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.errors import InputError

NO_FILTER = "none"
COMMON_FILTERS = (
    *(Layer(material="Al", thickness_mm=mm) for mm in (0.5, 1, 2)),
    *(Layer(material="Cu", thickness_mm=mm) for mm in (0.1, 0.25, 0.5, 1)),
)

Outcome = TypeVar("Outcome")


def filter_choices(experiment: Experiment) -> list[Layer | None]:
    """No filter, and then each of the experiment's choices."""
    choices = experiment.search.filter_choices
    if len({choice.label for choice in choices}) < len(choices):
        raise InputError(f"{experiment.origin}: search.filter_choices: two have the same thickness and names")
    return [None, *choices]


def label_of(layer: Layer | None) -> str:
    return layer.label if layer else NO_FILTER


def with_choice(experiment: Experiment, label: str | None) -> Experiment:
    """With the named one of its `filter_choices` in the beam, and no further choice."""
    return _filtered(
        experiment, next((c for c in experiment.search.filter_choices if c.label == label), None)
    )


def with_each_filter(
    experiment: Experiment,
    config: InstrumentConfig,
    filters: Iterable[Layer | None],
    plan: Callable[[Experiment, InstrumentConfig], Outcome],
) -> dict[str, Outcome]:
    """By label, what `plan` gives with each filter on top of the beam's own, less those that it refuses.

    Raises:
        InputError: The first refusal, if it refuses all.
    """
    if config.calibration:
        # The threshold scan saw at most one of the filters, and all must be judged alike.
        unscanned = config.calibration.model_copy(update={"scan": None})
        config = config.model_copy(update={"calibration": unscanned})
    outcomes = {}
    refusals = []
    for layer in filters:
        try:
            outcomes[label_of(layer)] = plan(_filtered(experiment, layer), config)
        except InputError as refusal:
            refusals.append(refusal)
    if not outcomes:
        raise refusals[0]
    return outcomes


def _filtered(experiment: Experiment, layer: Layer | None) -> Experiment:
    filters = (*experiment.beam.filters, layer) if layer else experiment.beam.filters
    return experiment.replace(search={"filter_choices": ()}, beam={"filters": filters})
