"""The search over voltage and threshold pairs, with the current, exposure and frames at each point."""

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
from px3ctl.planning.cnr.predict import Dose, Specificity, evaluate
from px3ctl.planning.limits import MILLISECOND, Limits, search_axes, whole_ms
from px3ctl.planning.model import build_model
from px3ctl.planning.plan import Maps, Plan, Verdict
from px3ctl.planning.rates import Pairs, Rates
from px3ctl.planning.timing import frames_s

DEFAULT_EXPOSURE_S = 1.0
_EXACT_UP_TO = 16  # voltages; a finer search interpolates spectra
_TIE = 1e-6
_LOWER_CURRENTS = 0.8, 0.6, 0.45, 0.3


class DoseRule(Limits):
    """Turns a radiograph's aim (an exposure, a count level or a time budget) into a Dose."""

    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        super().__init__(experiment, config)
        self.shortest_budget_s = frames_s(2, self.search.exposure_s or MILLISECOND, config)
        if (self.search.time_budget_s or math.inf) < self.shortest_budget_s - 1e-9:
            raise LimitError(
                f"{experiment.origin}: search.time_budget_s: one flat and one sample frame take "
                f"{self.shortest_budget_s:g} s"
            )

    def choose(self, voltage_kv: int, rates: Rates, current_share: float = 1.0) -> Dose:
        """`current_share` holds the current below the highest allowed, to lessen the dead time."""
        current, limit = self.highest_current(voltage_kv, rates)
        if current_share < 1:
            current = max(round(current * current_share), self.source.min_current_ua)
            limit = "dead time"
        per_second = rates.fuller_per_s(current)
        asked = self.experiment.acquisition
        frames = float(asked.flat_frames), float(asked.sample_frames)
        search = self.search
        if search.count_level or (search.time_budget_s and not search.exposure_s):
            longest = whole_ms(np.minimum((search.count_level or self.ceiling) / per_second, 1e9))
            capped = longest > self.detector.max_exposure_s
            exposure = np.clip(longest, MILLISECOND, whole_ms(np.asarray(self.detector.max_exposure_s)))
            feasible = per_second * exposure <= self.ceiling * (1 + 1e-9)
            if search.count_level:
                return Dose(current, exposure, *frames, feasible, limit, "exposure", capped)
            exposure, total = self._fill_budget(exposure)
            return Dose(current, exposure, *_split(total, rates), feasible, limit)

        exposure_s = search.exposure_s or DEFAULT_EXPOSURE_S
        overflows = per_second * exposure_s > self.ceiling
        currents: Floats | float = current
        feasible = ~overflows
        if overflows.any() and not search.current_ua:
            currents = self._within_depth(rates, current, self.ceiling / exposure_s)
            feasible = rates.fuller_per_s(currents) * exposure_s <= self.ceiling
        flats, samples = _split(self._frames_in_budget(exposure_s), rates) if search.time_budget_s else frames
        return Dose(currents, exposure_s, flats, samples, feasible, limit, "counter depth", overflows)

    def _within_depth(self, rates: Rates, highest_ua: int, most_per_s: float) -> Floats:
        """At each point, the highest current at which the fuller bin stays within a count rate."""
        currents = np.full(rates.pairs.low.size, float(self.source.min_current_ua))
        for power in reversed(range((highest_ua - self.source.min_current_ua).bit_length())):
            trial = np.minimum(currents + 2**power, highest_ua)
            currents = np.where(rates.fuller_per_s(trial) <= most_per_s, trial, currents)
        return currents

    def splits(self, plan: Plan, rates: Rates) -> Dose:
        """Ways to spend the time budget at one point, from the frames that `choose` gave it."""
        current_ua = plan.current_ua
        budget, readout = self.search.time_budget_s or 0.0, self.detector.readout_s
        if self.search.exposure_s:
            totals = np.array([self._frames_in_budget(plan.exposure_s)])
        else:
            longest = min(self.ceiling / rates.counts(current_ua, 1.0)[0].max(), self.detector.max_exposure_s)
            fewest = min(max(math.ceil(budget / (longest + readout)), 2), MAX_FRAMES)
            totals = np.arange(fewest, min(fewest + 20, MAX_FRAMES) + 1)
            totals = totals[budget / totals >= readout + MILLISECOND - 1e-9]
        total = np.repeat(totals, 99)
        samples = np.clip(np.round(total * np.tile(np.arange(1, 100) / 100, totals.size)), 1, total - 1)
        exposure = self.search.exposure_s or whole_ms(np.minimum(budget / total - readout, longest))
        return Dose(
            current_ua, exposure, total - samples, samples, np.ones(total.size, dtype=bool), plan.limit
        )

    def _frames_in_budget(self, exposure_s: float) -> float:
        fitting = (self.search.time_budget_s or 0.0) / frames_s(1, exposure_s, self.config)
        return float(min(math.floor(fitting + 1e-9), MAX_FRAMES))

    def _fill_budget(self, longest_s: Floats) -> tuple[Floats, Floats]:
        budget, readout = self.search.time_budget_s or 0.0, self.detector.readout_s
        # Enough frames to split finely, as long as their readout takes under 1 % of the time.
        preferred = np.clip(0.01 * budget // max(readout, MILLISECOND), 2, 20)
        total = np.clip(
            np.ceil(budget / (longest_s + readout)), preferred, self._frames_in_budget(MILLISECOND)
        )
        return whole_ms(np.minimum(budget / total - readout, longest_s)), total


def _split(total: Floats | float, rates: Rates) -> tuple[Floats, Floats]:
    """Flat and sample frames. The variance 1 / (T n_s) + 1 / n_f is least at n_s / n_f = 1 / √T."""
    transmission = np.clip(rates.bins[1:] / np.maximum(rates.bins[0], 1e-300), 1e-12, 1).mean(axis=(0, 1))
    samples = np.clip(np.round(total / (1 + np.sqrt(transmission))), 1, total - 1)
    return total - samples, samples


@dataclass(frozen=True)
class Slice:
    """The prediction at one voltage, over all threshold pairs."""

    voltage_kv: int
    dose: Dose
    cnr: dict[str, Floats]
    verdict: NDArray[np.uint8]
    specific: NDArray[np.bool_]
    """Where KES is element-specific, or is not judged."""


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
        self.specificity = Specificity(experiment, self.model, self.cases)
        if not any(map(self.rule.allows, self.voltages)):
            current = experiment.search.current_ua or config.source.min_current_ua
            raise LimitError(
                f"{experiment.origin}: search: {self.voltages[0]} kV × {current} µA exceeds the power "
                f"limit of {self.rule.power_w:g} W"
            )

    def slice(self, voltage_kv: int, modalities: Iterable[str], current_share: float = 1.0) -> Slice:
        rates = self.model.rates(voltage_kv, self.pairs, self._transmissions)
        dose = self.rule.choose(voltage_kv, rates, current_share)
        cnr, valid = evaluate(self.model, self.cases, rates, dose, modalities)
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
        dose = part.dose.at(point, self.config)
        low, high = self.pairs.kev(point)
        is_judged = modality == "KES" and self.specificity.is_judged
        return Plan(
            voltage_kv=part.voltage_kv,
            low_kev=low,
            high_kev=high,
            focus=self.rule.focus(part.voltage_kv, dose["current_ua"]),
            count_mode=self.model.mode,
            modality=modality,
            cnr=float(part.cnr[modality][point]),
            element_specific=bool(part.specific[point]) if is_judged else None,
            **dose,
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
        dose = self.rule.splits(plan, rates)
        if not dose.feasible.size:
            return plan
        cnr, valid = evaluate(self.model, self.cases, rates, dose, [plan.modality])
        values = cnr[plan.modality] * valid
        point = int(values.argmax())
        if values[point] <= plan.cnr:
            return plan
        return replace(plan, **dose.at(point, self.config), cnr=float(values[point]))
