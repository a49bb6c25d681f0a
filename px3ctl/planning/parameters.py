"""What calibration can correct in the physical model."""

from __future__ import annotations

from dataclasses import dataclass

from px3ctl.config.calibration import Calibration
from px3ctl.config.instrument import DetectorSpec
from px3ctl.physics.pileup import NOMINAL_OVERLAP_SHARE, PileUp, nominal_dead_time_s
from px3ctl.physics.response import NOMINAL_CLOUD_UM, NOMINAL_SIGMA_KEV, Response, SensorResponse
from px3ctl.pixirad import CountMode


@dataclass(frozen=True)
class Parameters:
    flux_scale: float = 1.0
    extra_aluminium_mm: float = 0.0
    threshold_offset_kev: float = 0.0
    resolution_sigma_kev: float = NOMINAL_SIGMA_KEV
    dead_time_s: float | None = None
    cloud_sigma_um: float = NOMINAL_CLOUD_UM
    overlap_share: float = NOMINAL_OVERLAP_SHARE
    plateau_share: float = 0.0

    @classmethod
    def of(cls, calibration: Calibration | None, mode: CountMode) -> Parameters:
        if calibration is None:
            return cls()
        return cls(
            calibration.flux_scale.value,
            calibration.extra_aluminium_mm.value,
            calibration.threshold_offset_kev.value,
            calibration.resolution_sigma_kev.value,
            calibration.dead_time_s.value if calibration.conditions.count_mode == mode else None,
        )

    def response(self, detector: DetectorSpec, mode: CountMode) -> Response:
        if detector.response:
            return detector.response.response(mode, self.threshold_offset_kev)
        return SensorResponse(
            mode,
            thickness_um=detector.sensor_um,
            pixel_um=detector.pixel_um,
            sigma_kev=self.resolution_sigma_kev,
            cloud_um=self.cloud_sigma_um,
            offset_kev=self.threshold_offset_kev,
        )

    def pile_up(self, mode: CountMode) -> PileUp:
        dead_time_s = nominal_dead_time_s(mode) if self.dead_time_s is None else self.dead_time_s
        return PileUp(dead_time_s, self.overlap_share, self.plateau_share)

    def limiting_dead_time_s(self, mode: CountMode) -> float:
        return self.pile_up(mode).dead_time_s
