"""Predictions for given settings."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.contrast import Cases
from px3ctl.planning.model import Model
from px3ctl.planning.plan import Plan
from px3ctl.planning.rates import Pairs
from px3ctl.planning.statistics import Prediction

TOLERATED_LOSS = 0.05
_OFFSETS_KEV = np.arange(81) * 0.1


def _predictions(model: Model, cases: Cases, plan: Plan, pairs: Pairs) -> list[Prediction]:
    transmissions = model.transmissions(cases.layers)
    if cases.more_absorbance is not None:
        transmissions[1:] *= np.exp(-np.maximum(cases.more_absorbance, -700))
    rates = model.rates(plan.voltage_kv, pairs, transmissions)
    counts = rates.counts(plan.current_ua, plan.exposure_s)
    patterns = rates.patterns(plan.current_ua)
    with np.errstate(all="ignore"):
        return model.predict(
            counts, pairs.width_kev, plan.flat_frames, plan.sample_frames, plan.exposure_s, patterns
        )


def _cnr(
    model: Model, cases: Cases, plan: Plan, pairs: Pairs, modalities: Iterable[str]
) -> dict[str, Floats]:
    predictions = _predictions(model, cases, plan, pairs)
    with np.errstate(all="ignore"):
        valid = cases.valid(predictions)
        return {
            name: np.where(valid, cnr, np.nan) for name, cnr in cases.cnr(predictions, modalities).items()
        }


def predict_materials(model: Model, cases: Cases, plan: Plan) -> list[Prediction]:
    """The statistics of each of the cases' layers at the plan's settings."""
    return _predictions(model, cases, plan, Pairs.listed([plan.low_kev], [plan.high_kev]))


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
