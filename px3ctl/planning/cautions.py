"""Warnings about a plan: where the model or the calibration is asked for more than it knows."""

from __future__ import annotations

from collections.abc import Iterator

from px3ctl.config.calibration import Calibration
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.physics.noise import NoiseLaw
from px3ctl.physics.response import LINEAR_UP_TO_KEV
from px3ctl.planning.contrast import Cases
from px3ctl.planning.model import Model
from px3ctl.planning.plan import Plan
from px3ctl.planning.rates import Pairs


def cautions(plan: Plan, experiment: Experiment, model: Model, cases: Cases) -> Iterator[str]:
    config = model.config
    pairs = Pairs.listed([plan.low_kev], [plan.high_kev])
    rates = model.rates(plan.voltage_kv, pairs, model.transmissions(cases.layers))
    if plan.high_kev > LINEAR_UP_TO_KEV:
        yield f"the detector is linear only to about {LINEAR_UP_TO_KEV:g} keV; confirm this plan by screening"
    fewest = rates.counts(plan.current_ua, plan.exposure_s).min()
    if experiment.search.model == "paper" and fewest < NoiseLaw().ic_wide:
        yield (
            f"with only {fewest:.0f} counts in a bin, the paper's noise "
            "law rewards fewer photons; expose longer"
        )
    busy = rates.busy * plan.current_ua
    if busy / (1 + busy) > config.detector.max_dead_fraction + 1e-9:
        yield f"dead time takes {busy / (1 + busy):.0%} of the counts, so pile-up blurs the bins"
    tabulated = {table.voltage_kv for table in config.source.spectra}
    if tabulated and plan.voltage_kv not in tabulated:
        yield f"no supplied spectrum is for {plan.voltage_kv} kV, so SpekPy's is used"
    for name, layer in experiment.sample.materials.items():
        if layer.absorbance and not layer.components:
            first, last = layer.absorbance.energy_kev[0], layer.absorbance.energy_kev[-1]
            if first > plan.low_kev or last < plan.voltage_kv - 1:
                yield (
                    f"the absorbance of {name} covers only {first:g} to {last:g} keV; "
                    "its ends are extended flat"
                )
    if config.calibration and experiment.search.model == "paper":
        yield "the paper model does not use the calibration"
    elif config.calibration:
        yield from (f"from the calibration: {warning}" for warning in config.calibration.warnings)
        if gaps := list(_uncovered(plan, config.calibration, config)):
            yield f"outside the conditions of the calibration, which was made {'; '.join(gaps)}"


def _uncovered(plan: Plan, calibration: Calibration, config: InstrumentConfig) -> Iterator[str]:
    made = calibration.conditions
    if calibration.simulated and not config.is_simulated:
        yield "on a simulator"
    if plan.voltage_kv != made.voltage_kv:
        yield f"at {made.voltage_kv} kV"
    if not made.current_ua[0] <= plan.current_ua <= made.current_ua[1]:
        yield "at {} to {} µA".format(*made.current_ua)
    if plan.low_kev < made.threshold_kev[0] or plan.high_kev > made.threshold_kev[1]:
        yield "at thresholds of {:g} to {:g} keV".format(*made.threshold_kev)
    if plan.count_mode != made.count_mode:
        yield f"in {made.count_mode} mode"
    if plan.focus != made.focus:
        yield f"in {made.focus} focus"
    if abs(config.geometry.source_detector_mm / made.source_detector_mm - 1) > 0.01:
        yield f"at a source–detector distance of {made.source_detector_mm:g} mm"
