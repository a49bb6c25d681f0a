"""What a calibration corrects in the model, and what a prediction then rests on: its fit, its threshold
scan, or the nominal model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from px3ctl.config.calibration import Basis, Calibration, ThresholdScan
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import DetectorSpec, InstrumentConfig
from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.counter import NOMINAL_OVERLAP_SHARE, PileUp, nominal_dead_time_s
from px3ctl.physics.grid import Floats
from px3ctl.physics.response import NOMINAL_CLOUD_UM, NOMINAL_SIGMA_KEV, Response, SensorResponse
from px3ctl.physics.response_v1 import Version1Response
from px3ctl.pixirad import CountMode
from px3ctl.planning.cnr.contrast import Cases


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The defaults are the nominal instrument. The names are those of the calibration file."""

    flux_scale: float = 1.0
    extra_aluminium_mm: float = 0.0
    threshold_offset_kev: float = 0.0
    resolution_sigma_kev: float = NOMINAL_SIGMA_KEV
    cloud_sigma_um: float = NOMINAL_CLOUD_UM
    fullest_pixel_share: float = 0.0
    dead_time_s: float | None = None
    """None for the count mode's nominal one."""
    overlap_share: float = NOMINAL_OVERLAP_SHARE
    plateau_share: float = 0.0
    version_1: bool = False
    """Whether they were fitted to the response of version 1 calibrations, which had no pile-up."""

    @classmethod
    def of(cls, calibration: Calibration, mode: CountMode) -> Parameters:
        """The fitted values. The pile-up of one count mode says nothing of another's."""
        fitted = cls(
            version_1=calibration.format_version == 1,
            **{name: estimate.value for name, estimate in calibration.estimates().items()},
        )
        if calibration.conditions.count_mode == mode:
            return fitted
        return replace(fitted, dead_time_s=None, overlap_share=NOMINAL_OVERLAP_SHARE, plateau_share=0.0)

    def beam_correction(self) -> Floats:
        """The real beam over the modelled one, on the energy grid."""
        # A fitted filtration may be negative; the bound keeps that from reviving absorbed soft photons.
        filtration = np.maximum(solid_absorbance("Al", self.extra_aluminium_mm), -2.0)
        return np.asarray(self.flux_scale * np.exp(-filtration))

    def response(self, detector: DetectorSpec, mode: CountMode) -> Response:
        """Raises InputError if the instrument's response table is for another count mode."""
        if detector.response:
            return detector.response.response(mode, self.threshold_offset_kev)
        shared = mode, detector.sensor_um, detector.pixel_um, self.resolution_sigma_kev
        if self.version_1:
            return Version1Response(*shared, offset_kev=self.threshold_offset_kev)
        return SensorResponse(
            *shared,
            cloud_um=self.cloud_sigma_um,
            fullest_pixel_share=self.fullest_pixel_share,
            offset_kev=self.threshold_offset_kev,
        )

    def pile_up(self, mode: CountMode) -> PileUp:
        dead_time_s = nominal_dead_time_s(mode) if self.dead_time_s is None else self.dead_time_s
        return PileUp(dead_time_s, 0.0 if self.version_1 else self.overlap_share, self.plateau_share)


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
