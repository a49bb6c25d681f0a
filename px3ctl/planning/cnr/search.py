"""The search over voltage and threshold pairs."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import MAX_FRAMES, Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import LimitError
from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import Specificity
from px3ctl.planning.limits import Dose, DoseRule
from px3ctl.planning.model import build_model
from px3ctl.planning.plan import Maps, Plan, Verdict
from px3ctl.planning.rates import Pairs, Rates

MAX_POINTS = 10_000_000
_EXACT_UP_TO = 16  # voltages; a finer search interpolates spectra
_TIE = 1e-6
_LOWER_CURRENTS = 0.8, 0.6, 0.45, 0.3
_AROUND_EDGES_KEV = 12


@dataclass(frozen=True)
class Slice:
    """The prediction at one voltage, over all threshold pairs."""

    voltage_kv: int
    dose: Dose
    cnr: dict[str, Floats]
    verdict: NDArray[np.uint8]
    specific: NDArray[np.bool_]
    """Where KES is element-specific, or is not judged."""


def search_axes(
    experiment: Experiment, config: InstrumentConfig, *, from_floor: bool = False
) -> tuple[tuple[int, ...], tuple[float, ...]]:
    """The voltages and thresholds to try, checked against the instrument.

    Default thresholds lie around the K-edges. With `from_floor` they go on down to the detector's lowest,
    where plain absorption is often far stronger.
    """
    search, source, detector = experiment.search, config.source, config.detector
    voltages = search.voltage_kv or tuple(range(source.min_voltage_kv, source.max_voltage_kv + 1, 10))
    thresholds = search.threshold_kev or _default_thresholds(experiment, config, voltages[-1], from_floor)
    for field, values, low, high, unit in (
        ("voltage_kv", voltages, source.min_voltage_kv, source.max_voltage_kv, "kV"),
        ("threshold_kev", thresholds, detector.min_threshold_kev, detector.max_threshold_kev, "keV"),
    ):
        if outside := [value for value in values if not low <= value <= high]:
            raise LimitError(
                f"{experiment.origin}: search.{field}: {outside[0]:g} is outside the instrument's "
                f"{low:g} to {high:g} {unit}"
            )
    if np.diff(thresholds).min() < 0.1 - 1e-9:
        raise LimitError(f"{experiment.origin}: search.threshold_kev: steps under 0.1 keV cannot be set")
    points = len(voltages) * math.comb(len(thresholds), 2)
    if points > MAX_POINTS:
        raise LimitError(f"{experiment.origin}: search: {points} points exceed the limit of {MAX_POINTS}")
    return voltages, thresholds


def _default_thresholds(
    experiment: Experiment, config: InstrumentConfig, voltage_kv: int, from_floor: bool
) -> tuple[float, ...]:
    """Around the K-edges that the tube reaches; without any, from the detector's floor."""
    low = config.detector.min_threshold_kev
    high = min(config.detector.max_threshold_kev, voltage_kv - 1)
    # An edge just past the highest threshold still lies between the bins, as far as they can tell.
    highest_edge = min(config.detector.max_threshold_kev + 2, voltage_kv - 3)
    found = experiment.sample.k_edges(low + 2, highest_edge, experiment.compared)
    edges = [edge.energy_kev for edge in found] or [low, low + 18]
    bottom = math.ceil(low if from_floor else max(edges[0] - _AROUND_EDGES_KEV, low))
    top = math.floor(min(edges[-1] + _AROUND_EDGES_KEV, high))
    return tuple(map(float, range(bottom, max(top, bottom + 1) + 1)))


class Searcher:
    def __init__(self, experiment: Experiment, config: InstrumentConfig, *, at_edges: bool = False) -> None:
        """`at_edges` keeps default thresholds to the K-edges, as the paper model always does."""
        self.experiment = experiment
        self.config = config
        from_floor = not at_edges and experiment.search.model == "physical"
        self.voltages, thresholds = search_axes(experiment, config, from_floor=from_floor)
        self.pairs = Pairs.every(thresholds)
        self.rule = DoseRule(experiment, config)
        self.cases = Cases.worst(experiment)
        self.model = build_model(experiment, config)
        self.model.interpolate = len(self.voltages) > _EXACT_UP_TO
        self._transmissions = self.model.transmissions(self.cases.layers)
        self._width_kev = self.pairs.width_kev
        self.specificity = Specificity(experiment, self.model, self.cases)
        if not any(map(self.rule.allows, self.voltages)):
            current = experiment.search.current_ua or config.source.min_current_ua
            raise LimitError(
                f"{experiment.origin}: search: {self.voltages[0]} kV × {current} µA exceeds the power "
                f"limit of {self.rule.power_w:g} W"
            )

    def dead_share(self, plan: Plan) -> float:
        """Of the time, in the open beam."""
        pairs = Pairs.listed([plan.low_kev], [plan.high_kev])
        busy = self.model.rates(plan.voltage_kv, pairs, self._transmissions[:1]).busy * plan.current_ua
        return busy / (1 + busy)

    def slice(self, voltage_kv: int, modalities: Iterable[str], current_share: float = 1.0) -> Slice:
        rates = self.model.rates(voltage_kv, self.pairs, self._transmissions)
        dose = self.rule.choose(voltage_kv, rates, current_share)
        cnr, valid = self._evaluate(rates, dose, self._width_kev, modalities)
        verdict = np.where(valid, Verdict.VALID, Verdict.TOO_FEW_COUNTS).astype(np.uint8)
        verdict[~dose.feasible] = Verdict.BEYOND_LIMITS
        return Slice(
            voltage_kv=voltage_kv,
            dose=dose,
            cnr={name: values * valid for name, values in cnr.items()},
            verdict=verdict,
            specific=self.specificity.at(voltage_kv, rates, dose.current_ua),
        )

    def plan(self, part: Slice, point: int, modality: str) -> Plan:
        current, exposure, flats, samples, limit = part.dose.at(point)
        low, high = self.pairs.kev(point)
        is_judged = modality == "KES" and self.specificity.is_judged
        return Plan(
            voltage_kv=part.voltage_kv,
            current_ua=current,
            exposure_s=exposure,
            low_kev=low,
            high_kev=high,
            focus=self.rule.focus(part.voltage_kv, current),
            count_mode=self.model.mode,
            modality=modality,
            cnr=float(part.cnr[modality][point]),
            flat_frames=flats,
            sample_frames=samples,
            beam_time_s=round((flats + samples) * (exposure + self.config.detector.readout_s), 6),
            limit=limit,
            element_specific=bool(part.specific[point]) if is_judged else None,
        )

    def run(
        self, modalities: Iterable[str] = MODALITIES, on_voltage: Callable[[int, int], None] | None = None
    ) -> tuple[dict[str, Plan], Maps]:
        """The best plan of each modality (none if no point is valid), and the maps."""
        names, size = list(modalities), len(self.pairs.threshold_kev)
        shape = len(self.voltages), size, size
        maps = Maps(
            np.array(self.voltages),
            np.array(self.pairs.threshold_kev),
            {name: np.full(shape, np.nan, dtype=np.float32) for name in names},
            np.full(shape, Verdict.NOT_A_PAIR, dtype=np.uint8),
        )
        cells, computed = self.pairs.low * size + self.pairs.high, dict.fromkeys([*names, "KES"])
        best: dict[str, Plan] = {}
        forgone = dict.fromkeys(names, 0.0)
        for index, voltage in enumerate(self.voltages):
            maps.verdict[index].put(cells, Verdict.BEYOND_LIMITS)
            if self.rule.allows(voltage):
                part = self.slice(voltage, computed)
                maps.verdict[index].put(cells, part.verdict)
                for name in names:
                    maps.cnr[name][index].put(cells, self._keep_best(best, part, name))
                    eligible = part.cnr[name] * part.specific if name == "KES" else part.cnr[name]
                    forgone[name] = max(forgone[name], eligible.max())
            if on_voltage is not None:
                on_voltage(index + 1, len(self.voltages))
        search = self.experiment.search
        if search.model == "physical" and not (search.current_ua or search.count_level):
            # A sample relieves the dead time, which at a high rate can cancel a weak contrast.
            for voltage, share in product(
                sorted({plan.voltage_kv for plan in best.values()}), _LOWER_CURRENTS
            ):
                part = self.slice(voltage, computed, share)
                for name in names:
                    self._keep_best(best, part, name)
        for name, plan in best.items():
            if forgone[name] > plan.cnr * (1 + 1e-3):
                best[name] = replace(plan, limit="counter depth")
            if search.time_budget_s:
                best[name] = plan = self._best_split(best[name])
                if plan.flat_frames + plan.sample_frames == MAX_FRAMES:
                    best[name] = replace(plan, limit="frame count")
        return best, maps

    def _keep_best(self, best: dict[str, Plan], part: Slice, name: str) -> Floats:
        """Improve on a modality's best plan if this slice can, and return its CNR where that is valid."""
        values = np.where(part.verdict == Verdict.VALID, part.cnr[name], np.nan)
        candidates = values
        rank = 0
        if name == "KES" and (part.specific & (values > 0)).any():
            candidates = np.where(part.specific, values, np.nan)
            rank = 1
        top = np.fmax.reduce(candidates)
        held = best.get(name)
        held_rank = int(
            name == "KES" and held is not None and held.element_specific is not False and held.cnr > 0
        )
        if top >= 0 and (held is None or (rank, top) > (held_rank, held.cnr * (1 + _TIE))):
            # Where a threshold makes no difference to this modality, let it serve KES.
            tied = np.flatnonzero(candidates >= top * (1 - _TIE))
            if part.specific[tied].any():
                tied = tied[part.specific[tied]]
            best[name] = self.plan(part, int(tied[part.cnr["KES"][tied].argmax()]), name)
        return values

    def _best_split(self, plan: Plan) -> Plan:
        pairs = Pairs.listed([plan.low_kev], [plan.high_kev])
        rates = self.model.rates(plan.voltage_kv, pairs, self._transmissions)
        dose = self.rule.splits(plan.current_ua, plan.exposure_s, rates)
        if not dose.feasible.size:
            return plan
        cnr, valid = self._evaluate(rates, dose, pairs.width_kev, [plan.modality])
        values = cnr[plan.modality] * valid
        point = int(values.argmax())
        if values[point] <= plan.cnr:
            return plan
        _, exposure, flats, samples, _ = dose.at(point)
        return replace(
            plan,
            exposure_s=exposure,
            flat_frames=flats,
            sample_frames=samples,
            beam_time_s=round((flats + samples) * (exposure + self.config.detector.readout_s), 6),
            cnr=float(values[point]),
        )

    def _evaluate(
        self, rates: Rates, dose: Dose, width_kev: Floats, modalities: Iterable[str]
    ) -> tuple[dict[str, Floats], NDArray[np.bool_]]:
        counts = rates.counts(dose.current_ua, dose.exposure_s)
        with np.errstate(all="ignore"):  # empty bins give NaN, and are not valid
            predictions = self.model.predict(
                counts,
                width_kev,
                dose.flat_frames,
                dose.sample_frames,
                dose.exposure_s,
                rates.patterns(dose.current_ua),
            )
            return self.cases.cnr(predictions, modalities), self.cases.valid(predictions)
