"""Plans for the page: the CNR maps and the spectra as numbers, which it draws itself."""

from __future__ import annotations

import threading
from dataclasses import asdict
from typing import Any

import numpy as np

from px3ctl.api.plan import Optimum, optimize
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV, Floats
from px3ctl.planning.cnr.optimizer import find_optimum
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.plan import Plan
from px3ctl.report import text

_STRIDE = 2  # of the energy grid
_FREE = {"operator": True, "notes": True, "tags": True, "analysis": {"regions"}, "sample": {"name"}}


class Planner:
    """Keeps the latest optimum, since typing a note must not start a search."""

    def __init__(self, config: InstrumentConfig) -> None:
        self._config = config
        self._lock = threading.Lock()
        self._latest: tuple[dict[str, Any], Optimum] | None = None

    def optimum(self, experiment: Experiment) -> Optimum:
        key = experiment.model_dump(exclude=_FREE)  # type: ignore[arg-type]
        with self._lock:
            if self._latest is None or self._latest[0] != key:
                self._latest = (key, optimize(experiment, instrument=self._config))
            return self._latest[1]

    def overview(self, experiment: Experiment, modality: str, voltage_kv: int | None) -> dict[str, Any]:
        """The plan, with the map of one modality at one voltage; by default the plan's own."""
        optimum = self.optimum(experiment)
        plans = optimum.by_modality | optimum.alternatives
        shown = plans.get(modality, optimum.best)
        return {
            "facts": text.optimum_facts(optimum),
            "warnings": optimum.warnings,
            "best": asdict(optimum.best),
            "shown": asdict(shown),
            "map": _map(optimum, shown, voltage_kv),
            "edges": [[edge.symbol, edge.energy_kev] for edge in experiment.sample.k_edges(0, MAX_KEV)],
            "spectra": self._spectra(experiment, shown),
        }

    def pair(
        self, experiment: Experiment, modality: str, voltage_kv: int, thresholds_kev: tuple[float, float]
    ) -> dict[str, Any]:
        """The plan for one pair of thresholds, with the current and exposure that the search gives it."""
        search = {"voltage_kv": [voltage_kv], "threshold_kev": list(thresholds_kev), "modalities": [modality]}
        # The radiograph alone: one pair cannot serve a scan for several elements.
        plan = find_optimum(experiment.replace(search=search, settings=None), self._config, advise=False).best
        return {"plan": asdict(plan), "text": plan.describe(), "spectra": self._spectra(experiment, plan)}

    def _spectra(self, experiment: Experiment, settings: Settings) -> dict[str, Any]:
        model = PhysicalModel(experiment, experiment.placed_on(self._config), settings.count_mode)
        shown = np.flatnonzero((ENERGY_KEV >= 10) & (settings.voltage_kv >= ENERGY_KEV))[::_STRIDE]

        def curve(values: Floats) -> list[float]:
            return [float(f"{value:.4g}") for value in values[shown]]

        sample = experiment.sample
        layers = sample.materials | ({"matrix": sample.matrix} if sample.matrix else {})
        return {
            "energy_kev": curve(ENERGY_KEV),
            "photons": curve(model.photons(settings.voltage_kv)),
            "absorbance": [[name, curve(layer.absorbance_spectrum())] for name, layer in layers.items()],
            "thresholds_kev": [settings.low_kev, settings.high_kev],
        }


def _map(optimum: Optimum, plan: Plan, voltage_kv: int | None) -> dict[str, Any] | None:
    maps = optimum.maps
    if maps is None:
        return None
    voltages = maps.voltage_kv.tolist()
    voltage = voltage_kv if voltage_kv in voltages else plan.voltage_kv
    return {
        "modalities": list(optimum.by_modality | optimum.alternatives),
        "voltages_kv": voltages,
        "voltage_kv": voltage,
        "threshold_kev": maps.threshold_kev,
        "cnr": np.round(maps.cnr[plan.modality][voltages.index(voltage)].astype(float), 4),
    }
