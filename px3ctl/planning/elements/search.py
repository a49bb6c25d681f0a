"""The search for the voltage, the current and the threshold pairs of an element map."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.search import MAX_PAIRS
from px3ctl.config.settings import DetectorSettings
from px3ctl.errors import InputError, LimitError
from px3ctl.physics.grid import Floats
from px3ctl.physics.response import LINEAR_UP_TO_KEV
from px3ctl.planning.basis_materials import EDGE_MARGIN_KEV, Composition, check_elements, edge_kev
from px3ctl.planning.elements.design import Design, Designer
from px3ctl.planning.elements.information import Appraisal, Information
from px3ctl.planning.limits import Limits, at_voxels, search_axes
from px3ctl.planning.model import count_mode, map_model
from px3ctl.planning.rates import Pairs

_BELOW_EDGES_KEV = 14
_ABOVE_EDGES_KEV = 22
_SOFTEST_KEV = 18
_SOFT_STEP_KEV = 4
_MAX_THRESHOLDS = 120
_CONTENDERS = 1.15  # voltages whose quick variance is within this of the best are searched in full
_MAX_CONTENDERS = 3
_RANDOM_STARTS = 4
_LOWER_CURRENTS = 0.7, 0.45
_FAINT_SHARE = 0.5  # without dead time, the variance may be twice the worst element's
_USUAL_FRAME_S = 0.5
_EXACT_UP_TO = 16  # voltages; a finer search interpolates spectra


@dataclass(frozen=True, kw_only=True)
class Choice:
    """Settings, before the time is spent."""

    voltage_kv: int
    current_ua: int
    pairs_kev: tuple[tuple[float, float], ...]
    shares: Floats
    bases: tuple[str, ...]
    variance: float
    """Of the worst element's amount in a pixel after one second, in (g/cm²)²."""


class _Voltage:
    """The designs at one voltage."""

    def __init__(self, information: Information, current_ua: int) -> None:
        self.information = information
        self.current_ua = current_ua
        self.signals = information.at_current(current_ua)
        self._faint = information.at_current(current_ua, pile_up=False)

    def designer(self, bases: tuple[str, ...]) -> Designer:
        """Dead time tells of the soft photons, but too unreliably to plan on: a faint beam must serve too."""
        composition = self.signals.composition
        _, criteria = composition.criteria
        own = [replace(each, share=_FAINT_SHARE) for each in criteria[: len(composition.elements)]]
        scores = [
            signals.scores(bases, _USUAL_FRAME_S)[[each.ray for each in judged]]
            for signals, judged in ((self.signals, criteria), (self._faint, own))
        ]
        return Designer(np.concatenate(scores), self.signals.pairs, [*criteria, *own])

    def choice(self, design: Design, bases: tuple[str, ...]) -> Choice:
        pairs = [self.signals.pairs.kev(point) for point in design.points]
        order = sorted(range(len(pairs)), key=lambda slot: pairs[slot][::-1])
        return Choice(
            voltage_kv=self.information.voltage_kv,
            current_ua=self.current_ua,
            pairs_kev=tuple(pairs[slot] for slot in order),
            shares=design.shares[order] / design.shares.sum(),
            bases=bases,
            variance=design.variance,
        )


class SpectralSearch:
    def __init__(self, experiment: Experiment, config: InstrumentConfig) -> None:
        self.experiment = experiment
        self.config = config
        search = experiment.search
        pinned = experiment.settings
        self._field = f"{experiment.origin}: search.elements"
        self._fixed = ((pinned.low_kev, pinned.high_kev),) if pinned else search.threshold_pairs
        self.voltages = (pinned.voltage_kv,) if pinned else search_axes(experiment, config)[0]
        for low_kev, high_kev in self._fixed:
            try:
                config.detector.check(
                    DetectorSettings(low_kev, high_kev, 0.001, hit_kev=config.detector.hit_kev)
                )
            except LimitError as error:
                field = "settings" if pinned else "search.threshold_pairs"
                raise LimitError(f"{experiment.origin}: {field}: {error}") from None
        check_elements(search.elements, config, self.voltages[-1], self._field)
        self.composition = Composition(experiment.sample, search.elements)
        self.model = map_model(experiment, config, count_mode(experiment))
        self.model.interpolate = len(self.voltages) > _EXACT_UP_TO
        self.rule = Limits(experiment, at_voxels(experiment, config))
        self._edges = sorted(map(edge_kev, search.elements))
        self._known: dict[int, _Voltage] = {}

    def choices(
        self,
        on_voltage: Callable[[int, int], None] | None = None,
        noise_mg_ml: Callable[[Choice], Floats] | None = None,
    ) -> list[Choice]:
        """The best choice for each useful number of pairs, with the fewest bases that cancel the sample.

        False signals under a choice's `noise_mg_ml`, by element, are left.

        Raises:
            InputError: No thresholds tell the elements from each other and from the rest.
        """

        def cancels(choice: Choice) -> bool:
            noise = noise_mg_ml(choice) if noise_mg_ml else 0.0
            return not self.appraisal(choice).uncancelled(choice.bases, choice.shares, noise)

        order = self.composition.bases()
        for count in range(min(len(order), 1), len(order) + 1):
            bases = order[:count]
            ranked = self.ranked(bases, on_voltage)
            if not ranked:
                raise InputError(self._inseparable(bases))
            if count < len(order) and not cancels(ranked[0]):
                continue
            found = self._thorough(ranked)
            faithful = [choice for choice in found if count == len(order) or cancels(choice)]
            if faithful:
                return faithful
        raise AssertionError("the last round accepts any choice")

    def ranked(
        self, bases: tuple[str, ...], on_voltage: Callable[[int, int], None] | None = None
    ) -> list[Choice]:
        """A quick choice at each voltage, the best first. Each starts from the one before."""
        found = []
        start = self._at_edges(self._counts(bases)[:2][-1])
        for index, voltage_kv in enumerate(self._usable):
            if choice := self.refined(voltage_kv, bases, start):
                found.append(choice)
                start = choice.pairs_kev
            if on_voltage is not None:
                on_voltage(index + 1, len(self._usable))
        return sorted(found, key=lambda choice: choice.variance)

    def refined(
        self, voltage_kv: int, bases: tuple[str, ...], start: tuple[tuple[float, float], ...]
    ) -> Choice | None:
        """The choice that these pairs lead to at a voltage; None if it does not separate the elements."""
        if voltage_kv not in self._usable:
            return None
        voltage = self._at(voltage_kv)
        designer = voltage.designer(bases)
        if self._fixed:
            design = designer.shared(range(len(self._fixed)))
        else:
            design = designer.improved([designer.nearest(*pair) for pair in start])
        return voltage.choice(design, bases) if designer.separates(design) else None

    def appraisal(self, choice: Choice) -> Appraisal:
        return Appraisal(self.model, self.composition, choice.voltage_kv, choice.current_ua, choice.pairs_kev)

    @cached_property
    def _usable(self) -> list[int]:
        needed_kv = max([self._edges[-1] + EDGE_MARGIN_KEV, *(high + 1 for _, high in self._fixed)])
        usable = [kv for kv in self.voltages if kv >= needed_kv and self.rule.allows(kv)]
        if not usable:
            raise LimitError(
                f"{self.experiment.origin}: search.voltage_kv: none is at least {math.ceil(needed_kv)} kV "
                f"and within the power limit of {self.rule.power_w:g} W"
            )
        return usable

    def _counts(self, bases: tuple[str, ...]) -> range:
        """The numbers of pairs worth trying. Each gives two bins, and each unknown needs one."""
        if self._fixed:
            return range(len(self._fixed), len(self._fixed) + 1)
        fewest = math.ceil((len(self._edges) + len(bases)) / 2)
        return range(fewest, min(fewest + 2, MAX_PAIRS) + 1)

    def _at_edges(self, count: int) -> tuple[tuple[float, float], ...]:
        """A first guess: the thresholds on the edges, then further and further from them."""
        edges = self._edges
        ladder = [edges[0] - 8, *edges, edges[-1] + 8, edges[-1] + 14, edges[0] - 4, edges[0] - 11]
        rungs = [(ladder[index], ladder[index + 1]) for index in range(len(ladder) - 1)]
        return tuple((min(rung), max(rung)) for rung in (rungs * 2)[:count])

    def _thorough(self, ranked: list[Choice]) -> list[Choice]:
        best: dict[int, Choice] = {}
        for rough in ranked[:_MAX_CONTENDERS]:
            if rough.variance > _CONTENDERS * ranked[0].variance:
                break
            for choice in self._by_count(rough):
                count = len(choice.pairs_kev)
                if count not in best or choice.variance < best[count].variance:
                    best[count] = choice
        return [self._best_current(best[count]) for count in sorted(best)]

    def _by_count(self, rough: Choice) -> Iterator[Choice]:
        if self._fixed:
            yield rough
            return
        voltage = self._at(rough.voltage_kv)
        designer = voltage.designer(rough.bases)
        rng = np.random.default_rng(0)
        available = voltage.signals.pairs.low.size
        known = [designer.nearest(*pair) for pair in rough.pairs_kev]
        fewer: Design | None = None
        for count in self._counts(rough.bases):
            if count > available:
                return
            starts = [[designer.nearest(*pair) for pair in self._at_edges(count)]]
            if len(known) == count:
                starts.append(known)
            elif len(known) == count + 1:
                starts += [known[:slot] + known[slot + 1 :] for slot in range(len(known))]
            if fewer is not None:
                starts.append(designer.grown(fewer))
            if count <= len(known):
                starts += [
                    rng.choice(available, count, replace=False).tolist() for _ in range(_RANDOM_STARTS)
                ]
            design = min(map(designer.improved, starts), key=lambda design: design.variance)
            fewer = designer.shared(designer.improved(design.points, thorough=True).points)
            if designer.separates(fewer) and len(set(fewer.points)) == count:
                yield voltage.choice(fewer, rough.bases)

    def _best_current(self, choice: Choice) -> Choice:
        """Pile-up blurs the bins, so less than the highest current can tell more."""
        if self.experiment.settings or self.experiment.search.current_ua:
            return choice
        pairs = Pairs.listed(*map(list, zip(*choice.pairs_kev, strict=True)))
        information = self._information(choice.voltage_kv, pairs)
        rivals = [choice]
        for share in _LOWER_CURRENTS:
            current_ua = max(round(share * choice.current_ua), self.config.source.min_current_ua)
            voltage = _Voltage(information, current_ua)
            design = voltage.designer(choice.bases).shared(range(len(choice.pairs_kev)), 40)
            rivals.append(voltage.choice(design, choice.bases))
        return min(rivals, key=lambda rival: rival.variance)

    def _at(self, voltage_kv: int) -> _Voltage:
        if voltage_kv not in self._known:
            if len(self._known) > _EXACT_UP_TO:
                self._known.clear()
            information = self._information(voltage_kv, self._pairs(voltage_kv))
            pinned = self.experiment.settings
            highest_ua = self.rule.highest_current(voltage_kv, information.rates)[0]
            self._known[voltage_kv] = _Voltage(information, pinned.current_ua if pinned else highest_ua)
        return self._known[voltage_kv]

    def _information(self, voltage_kv: int, pairs: Pairs) -> Information:
        rays, _ = self.composition.criteria
        return Information(self.model, self.composition, voltage_kv, pairs, rays)

    def _pairs(self, voltage_kv: int) -> Pairs:
        if self._fixed:
            return Pairs.listed(*map(list, zip(*self._fixed, strict=True)))
        thresholds = self.experiment.search.threshold_kev
        if thresholds is None:
            detector = self.config.detector
            first = math.ceil(max(self._edges[0] - _BELOW_EDGES_KEV, detector.min_threshold_kev))
            # Past the detector's linear range they go only as far as the highest edge needs.
            linear_kev = max(LINEAR_UP_TO_KEV, self._edges[-1] + _ABOVE_EDGES_KEV / 3)
            last = math.floor(min(self._edges[-1] + _ABOVE_EDGES_KEV, linear_kev, detector.max_threshold_kev))
            # Basis materials differ most at low energies, where a coarse grid will do.
            softest_kev = max(_SOFTEST_KEV, detector.min_threshold_kev)
            soft = range(first - _SOFT_STEP_KEV, math.ceil(softest_kev) - 1, -_SOFT_STEP_KEV)
            thresholds = tuple(map(float, [*reversed(soft), *range(first, last + 1)]))
        elif len(thresholds) > _MAX_THRESHOLDS:
            raise LimitError(
                f"{self.experiment.origin}: search.threshold_kev: with elements the limit is "
                f"{_MAX_THRESHOLDS} values, not {len(thresholds)}"
            )
        lit = tuple(threshold for threshold in thresholds if threshold < voltage_kv)
        return Pairs.every(lit if len(lit) > 1 else thresholds[:2])

    def _inseparable(self, bases: tuple[str, ...]) -> str:
        elements = self.composition.elements
        unknowns = f"{', '.join(elements)} and the rest of {' and of '.join(bases)}"
        needed = len(elements) + len(bases)
        if self._fixed and 2 * len(self._fixed) < needed:
            cause = (
                f"they are {needed} unknowns, and the thresholds given make only {2 * len(self._fixed)} bins"
            )
        else:
            cause = "no allowed thresholds see a difference between them through this sample"
        return f"{self._field}: {unknowns} cannot be told apart: {cause}"
