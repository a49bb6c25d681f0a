"""The elements that an experiment's layers were understood to hold, for the user to check."""

from __future__ import annotations

from px3ctl.config.experiment import Experiment
from px3ctl.config.layers import Layer


def elements_mg_ml(experiment: Experiment) -> dict[str, dict[str, float]]:
    """By layer and then by symbol, from the heaviest element down."""
    return {
        name: {symbol: 1000 * density for symbol, density in layer.elements_g_cm3.items()}
        for name, layer in _layers(experiment).items()
    }


def describe_elements(experiment: Experiment) -> list[str]:
    """A line for each layer."""
    lines = []
    for name, elements in elements_mg_ml(experiment).items():
        amounts = ", ".join(f"{symbol} {float(f'{amount:.3g}'):g}" for symbol, amount in elements.items())
        lines.append(f"{name}: {amounts} mg/mL" if amounts else f"{name}: a tabulated curve")
    return lines


def _layers(experiment: Experiment) -> dict[str, Layer]:
    sample = experiment.sample
    others = {"container": sample.container} if sample.container else {}
    others |= {f"filter {layer.label}": layer for layer in experiment.beam.filters}
    others |= {f"filter {layer.label}": layer for layer in experiment.search.filter_choices}
    renamed = {
        f"{name} (around it)" if name in sample.layers else name: layer for name, layer in others.items()
    }
    return sample.layers | renamed
