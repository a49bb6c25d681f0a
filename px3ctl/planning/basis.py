"""What a prediction rests on: a calibration's fit, its threshold scan, or the nominal model."""

from __future__ import annotations

from px3ctl.config.calibration import Basis, Calibration, ThresholdScan
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.pixirad import CountMode
from px3ctl.planning.contrast import Cases


def choose_basis(experiment: Experiment, config: InstrumentConfig, mode: CountMode) -> Basis:
    calibration = config.calibration
    if fit_holds(config):
        return "fit"
    if calibration is None or not same_response(calibration, config):
        return "nominal"
    if calibration.check and not calibration.check.prefers("measured", to="nominal"):
        return "nominal"
    return "measured" if scan_covers(experiment, config, mode) else "nominal"


def fit_holds(config: InstrumentConfig) -> bool:
    calibration = config.calibration
    return calibration is not None and same_response(calibration, config) and not calibration.is_poor


def same_response(calibration: Calibration, config: InstrumentConfig) -> bool:
    """Fitted parameters mean nothing with another response than the one they were fitted with."""
    table = config.detector.response
    return calibration.response_table == (table.fingerprint if table else None)


def same_distance(calibration: Calibration, config: InstrumentConfig) -> bool:
    return abs(config.geometry.source_detector_mm / calibration.conditions.source_detector_mm - 1) <= 0.01


def scan_covers(experiment: Experiment, config: InstrumentConfig, mode: CountMode) -> bool:
    """Whether the threshold scan saw this very sample, at settings that the experiment allows."""
    calibration = config.calibration
    if calibration is None or calibration.scan is None:
        return False
    scan = calibration.scan
    made = calibration.conditions
    if made.count_mode != mode or not same_distance(calibration, config):
        return False
    if (scan.filters, scan.container) != (experiment.beam.filters, experiment.sample.container):
        return False
    scanned = [calibration.materials[name].layer for name in scan.behind_per_s]
    if not all(layer in scanned for layer in Cases.worst(experiment).layers):
        return False
    if pinned := experiment.settings:
        thresholds = within(scan, (pinned.low_kev, pinned.high_kev))
        return pinned.voltage_kv == made.voltage_kv and len(thresholds) == 2
    search = experiment.search
    allowed = search.voltage_kv is None or made.voltage_kv in search.voltage_kv
    return allowed and len(within(scan, search.threshold_kev or scan.threshold_kev)) >= 2


def within(scan: ThresholdScan, threshold_kev: tuple[float, ...]) -> tuple[float, ...]:
    """Those of the thresholds that the scan spans, allowing for the steps of the DAC."""
    first = scan.threshold_kev[0] - 0.05
    last = scan.threshold_kev[-1] + 0.05
    return tuple(kev for kev in threshold_kev if first <= kev <= last)
