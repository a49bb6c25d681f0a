"""Predictions for given settings: the CNR, how far it may be off, and whether KES is element-specific."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.attenuation import absorbance, k_edges
from px3ctl.physics.grid import MAX_KEV, Floats
from px3ctl.physics.modalities import MODALITIES
from px3ctl.physics.response import NOMINAL_SIGMA_KEV
from px3ctl.planning.calibrated import Parameters, same_distance
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.model import Model, PhysicalModel
from px3ctl.planning.plan import Plan
from px3ctl.planning.rates import Pairs, Rates
from px3ctl.planning.statistics import Prediction
from px3ctl.planning.timing import frames_s

TOLERATED_LOSS = 0.05
_OFFSETS_KEV = np.arange(81) * 0.1
# One standard error of each thing that an uncalibrated model assumes; docs/model.md gives the reasons.
_DOUBTS = (
    (Parameters(flux_scale=0.7), Parameters(flux_scale=1.3)),
    (Parameters(extra_aluminium_mm=0.3),),
    (Parameters(threshold_offset_kev=-1.0), Parameters(threshold_offset_kev=1.0)),
    (Parameters(resolution_sigma_kev=1.25 * NOMINAL_SIGMA_KEV),),
    (Parameters(overlap_share=1.0, plateau_share=0.5),),
)
_RESPONSE = 0.08
_UNTESTED_MODE = 0.25
_UNCHECKED = 0.1
_EXTRAPOLATED = 0.05
_FLOOR = 0.01
LEAST_STEP = 1.1
"""The high bin's attenuation over the low bin's. A smaller step is lost in the error of a threshold."""
NEAR_EDGE_KEV = 12
"""A step further from the K-edge than this is that of the L-edges, which the detector cannot resolve."""
_MOST_PILE_UP = 1.5
"""The high bin's counts over its photons'. Pulses that pile up into it come from below the edge."""


@dataclass(frozen=True)
class Dose:
    """The current, exposure and frames of a radiograph. Each is one number, or an array over the points."""

    current_ua: Floats | float
    exposure_s: Floats | float
    flat_frames: Floats | float
    sample_frames: Floats | float
    feasible: NDArray[np.bool_]
    """Where the flats keep their headroom below the counter depth."""
    limit: str
    """What binds, except where `other_limit` does."""
    other_limit: str = ""
    other_binds: NDArray[np.bool_] | bool = False

    def at(self, point: int, config: InstrumentConfig) -> dict[str, Any]:
        """At one point, as the fields of a `Plan`."""

        def pick(values: ArrayLike) -> Any:
            return np.broadcast_to(values, self.feasible.shape)[point]

        exposure_s = round(float(pick(self.exposure_s)), 3)
        whole = "current_ua", "flat_frames", "sample_frames"
        fields = {name: int(pick(getattr(self, name))) for name in whole}
        beam_time_s = round(frames_s(fields["flat_frames"] + fields["sample_frames"], exposure_s, config), 6)
        limit = self.other_limit if pick(self.other_binds) else self.limit
        return {**fields, "exposure_s": exposure_s, "beam_time_s": beam_time_s, "limit": limit}


def evaluate(
    model: Model, cases: Cases, rates: Rates, dose: Dose | Plan, modalities: Iterable[str]
) -> tuple[dict[str, Floats], NDArray[np.bool_]]:
    """Each modality's CNR at each point, and where the model holds."""
    predictions = _predictions(model, rates, dose)
    with np.errstate(all="ignore"):
        return cases.cnr(predictions, modalities), cases.valid(predictions)


def _predictions(model: Model, rates: Rates, dose: Dose | Plan) -> list[Prediction]:
    counts = rates.counts(dose.current_ua, dose.exposure_s)
    frames = dose.flat_frames, dose.sample_frames
    with np.errstate(all="ignore"):  # empty bins give NaN, and are not valid
        patterns = rates.patterns(dose.current_ua)
        return model.predict(counts, rates.pairs.width_kev, *frames, dose.exposure_s, patterns)


def _rates(model: Model, cases: Cases, plan: Plan, pairs: Pairs) -> Rates:
    transmissions = model.transmissions(cases.layers)
    if cases.more_absorbance is not None:
        transmissions[1:] *= np.exp(-np.maximum(cases.more_absorbance, -700))
    return model.rates(plan.voltage_kv, pairs, transmissions)


def _cnr(
    model: Model, cases: Cases, plan: Plan, pairs: Pairs, modalities: Iterable[str]
) -> dict[str, Floats]:
    cnr, valid = evaluate(model, cases, _rates(model, cases, plan, pairs), plan, modalities)
    return {name: np.where(valid, values, np.nan) for name, values in cnr.items()}


def predict_materials(model: Model, cases: Cases, plan: Plan) -> list[Prediction]:
    """The statistics of each of the cases' layers at the plan's settings."""
    pairs = Pairs.listed([plan.low_kev], [plan.high_kev])
    return _predictions(model, _rates(model, cases, plan, pairs), plan)


def predict_cnr(
    model: Model, cases: Cases, plan: Plan, modalities: Iterable[str] = MODALITIES
) -> dict[str, float]:
    """The CNR of each modality at the plan's settings; NaN where the model does not hold."""
    pairs = Pairs.listed([plan.low_kev], [plan.high_kev])
    return {name: float(cnr[0]) for name, cnr in _cnr(model, cases, plan, pairs, modalities).items()}


def threshold_tolerance(
    model: Model, cases: Cases, plan: Plan
) -> dict[str, tuple[float | None, float | None]]:
    """How far down and up each threshold may be off, alone, before TOLERATED_LOSS of the CNR is lost."""
    shifts = np.concatenate([-_OFFSETS_KEV, _OFFSETS_KEV])
    still = np.zeros_like(shifts)
    pairs = Pairs.listed(
        plan.low_kev + np.concatenate([shifts, still]), plan.high_kev + np.concatenate([still, shifts])
    )
    curves = np.nan_to_num(_cnr(model, cases, plan, pairs, [plan.modality])[plan.modality]).reshape(2, 2, -1)
    return {
        name: (_first_loss(down), _first_loss(up))
        for name, (down, up) in zip(("low_kev", "high_kev"), curves, strict=True)
    }


def _first_loss(cnr: Floats) -> float | None:
    floor = (1 - TOLERATED_LOSS) * cnr[0]
    lost = np.flatnonzero(cnr < floor)
    if not lost.size:
        return None
    around = [lost[0], lost[0] - 1]
    return round(float(np.interp(floor, cnr[around], _OFFSETS_KEV[around])), 2)


def with_uncertainty(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Plan:
    """The plan, stating what its CNR rests on and one standard error of it. The paper model has none."""
    if not isinstance(model, PhysicalModel):
        return replace(plan, basis="paper")
    plan = replace(plan, basis=model.basis)
    if not plan.cnr > 0:
        return plan
    calibration = model.config.calibration
    if calibration and model.basis != "nominal" and _same_set_up(calibration, plan, model.config):
        relative = math.hypot(*_calibrated_errors(plan, model, calibration))
    else:
        relative = math.hypot(*_nominal_errors(plan, experiment, model, cases))
        if calibration and calibration.check and model.basis == "nominal":
            relative = max(relative, calibration.check.cnr_error["nominal"].value)
    return replace(plan, cnr_uncertainty=relative * plan.cnr)


def _same_set_up(calibration: Calibration, plan: Plan, config: InstrumentConfig) -> bool:
    same_kind = config.is_simulated or not calibration.simulated
    return same_kind and plan.count_mode == calibration.conditions.count_mode


def _calibrated_errors(plan: Plan, model: PhysicalModel, calibration: Calibration) -> Iterator[float]:
    yield _FLOOR
    # Without a sample in view, the check saw only the flats.
    check = calibration.check if calibration.materials else None
    if check and (error := check.cnr_error.get(model.basis)):
        yield error.value
        yield error.uncertainty or 0.0
    else:
        yield _UNCHECKED
    if not calibration.covers(plan) or not same_distance(calibration, model.config):
        yield _EXTRAPOLATED


def _nominal_errors(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Iterator[float]:
    config = model.config

    def cnr(parameters: Parameters) -> float:
        variant = PhysicalModel(experiment, config, plan.count_mode, parameters)
        variant.interpolate = model.interpolate
        return predict_cnr(variant, cases, plan, [plan.modality])[plan.modality]

    yield _RESPONSE if plan.count_mode == "NPISUM" or config.detector.response else _UNTESTED_MODE
    central = cnr(Parameters())
    for variants in _DOUBTS:
        changes = [cnr(variant) / central - 1 for variant in variants] if central > 0 else []
        if known := [change for change in changes if math.isfinite(change)]:
            yield math.hypot(*known) / math.sqrt(len(known))


class Specificity:
    """Where K-edge subtraction is specific to an element.

    Matter without an edge attenuates the low bin more than the high one. An element that does the opposite
    shows with the opposite sign, and nothing else can pass for it. Two bins above its edge may give a higher
    CNR, but bone then looks just like it.
    """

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
