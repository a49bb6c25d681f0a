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
from px3ctl.physics.grid import MAX_KEV
from px3ctl.planning.contrast import Cases
from px3ctl.planning.model import Model, PhysicalModel
from px3ctl.planning.rates import Pairs

LEAST_STEP = 1.1
"""The high bin's attenuation over the low bin's. A smaller step is lost in the error of a threshold."""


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

    def at(self, voltage_kv: int, pairs: Pairs) -> NDArray[np.bool_]:
        """For each pair, whether KES is specific to one of the compared materials' elements."""
        if not (self.is_judged and self.edges and isinstance(self._model, PhysicalModel)):
            return np.full(pairs.low.size, not self.is_judged)
        spectra = np.concatenate([self._transmissions, self._transmissions * self._attenuation])
        counts, weighted = np.split(self._model.low_rate_bins(voltage_kv, pairs, spectra), 2)
        low, high = (weighted / np.maximum(counts, 1e-300)).transpose(1, 0, 2)
        is_reached = np.array([edge.energy_kev < voltage_kv for edge in self.edges])[:, None]
        return np.asarray(((high > LEAST_STEP * low) & (low > 0) & is_reached).any(axis=0))
