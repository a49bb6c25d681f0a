"""Where K-edge subtraction is specific to an element.

Matter without an edge attenuates the low bin more than the high one. An element that does the opposite shows
with the opposite sign, and nothing else can pass for it. Two bins above its edge may give a higher CNR, but
bone then looks just like it.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.physics.attenuation import absorbance, k_edges
from px3ctl.physics.grid import MAX_KEV, Floats
from px3ctl.planning.contrast import Cases
from px3ctl.planning.model import Model, PhysicalModel
from px3ctl.planning.rates import Rates

LEAST_STEP = 1.1
"""The high bin's attenuation over the low bin's. A smaller step is lost in the error of a threshold."""
NEAR_EDGE_KEV = 12
"""A step further from the K-edge than this is that of the L-edges, which the detector cannot resolve."""
_MOST_PILE_UP = 1.5
"""The high bin's counts over its photons'. Pulses that pile up into it come from below the edge."""


class Specificity:
    def __init__(self, experiment: Experiment, model: Model, cases: Cases) -> None:
        self._model = model
        lowest_kev = model.config.detector.min_threshold_kev
        sample = experiment.sample
        self.edges = sample.k_edges(lowest_kev, MAX_KEV, experiment.compared)
        is_tabulated = any(sample.layers[name].absorbance for name in experiment.compared)
        self.is_judged = isinstance(model, PhysicalModel) and (bool(self.edges) or not is_tabulated)
        """Not under the paper model, nor where only a measured curve could show an edge."""
        behind = []
        for edge in self.edges:
            holders = (layer for layer in cases.layers if edge in k_edges(layer.components, 0, MAX_KEV))
            behind.append(next(holders, cases.layers[0]))
        self._transmissions = model.transmissions(behind)[1:]
        self._attenuation = np.array([absorbance({edge.symbol: 1.0}, 10) for edge in self.edges])

    def at(self, voltage_kv: int, rates: Rates, current_ua: Floats | float) -> NDArray[np.bool_]:
        """For each of the rates' pairs, whether KES is specific to an element of the compared materials."""
        pairs = rates.pairs
        if not (self.is_judged and self.edges and isinstance(self._model, PhysicalModel)):
            return np.full(pairs.low.size, not self.is_judged)
        spectra = np.concatenate([self._transmissions, self._transmissions * self._attenuation])
        counts, weighted = np.split(self._model.low_rate_bins(voltage_kv, pairs, spectra), 2)
        low, high = (weighted / np.maximum(counts, 1e-300)).transpose(1, 0, 2)
        edge_kev = np.array([edge.energy_kev for edge in self.edges])[:, None]
        is_near = np.abs(np.array(pairs.threshold_kev)[pairs.high] - edge_kev) <= NEAR_EDGE_KEV
        has_step = ((high > LEAST_STEP * low) & (low > 0) & is_near & (edge_kev < voltage_kv)).any(axis=0)
        counted = rates.open_beam_per_s(current_ua)[1]
        return np.asarray(has_step & (counted <= _MOST_PILE_UP * rates.bins[0, 1] * current_ua))
