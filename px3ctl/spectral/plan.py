"""What planning a scan returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from px3ctl.config.settings import Focus, Settings
from px3ctl.pixirad import CountMode
from px3ctl.planning.plan import Maps, Optimum


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """One threshold pair's part of every view."""

    low_kev: float
    high_kev: float
    exposure_s: float
    """Of all its frames together."""
    frames: int

    @property
    def frame_s(self) -> float:
        return round(self.exposure_s / self.frames, 3)


@dataclass(frozen=True, kw_only=True)
class ScanPlan:
    voltage_kv: int
    current_ua: int
    focus: Focus
    count_mode: CountMode
    exposures: tuple[Exposure, ...]
    projections: int
    flat_frames: int
    """For each exposure, in each series of flats."""
    duration_s: float
    """Of one volume, with flats, readout, motion and threshold changes."""

    @property
    def settings(self) -> list[Settings]:
        """Of one frame of each exposure."""
        return [
            Settings(
                voltage_kv=self.voltage_kv,
                current_ua=self.current_ua,
                exposure_s=exposure.frame_s,
                low_kev=exposure.low_kev,
                high_kev=exposure.high_kev,
                focus=self.focus,
                count_mode=self.count_mode,
            )
            for exposure in self.exposures
        ]

    def describe(self) -> str:
        pairs = ", ".join(
            f"{e.low_kev:g} and {e.high_kev:g} keV for {e.exposure_s:g} s" for e in self.exposures
        )
        return f"{self.voltage_kv} kV, {self.current_ua} µA, {self.focus} focus, {self.count_mode}; {pairs}"


@dataclass(frozen=True, kw_only=True)
class SpectralPlan(ScanPlan):
    """A scan for element maps. The dictionaries are by element."""

    bases: tuple[str, ...]
    """The layers whose rests stand for all other matter."""
    voxel_um: float
    sigma_mg_ml: dict[str, float]
    """The standard deviation of one voxel in the element's feature, with the ramp filter."""
    feature_mm: dict[str, float]
    detection_limit_mg_ml: dict[str, float]
    """Three standard errors of the feature's mean, from noise alone."""
    false_signal_mg_ml: dict[str, float]
    """The most that a described material would read as, because the bases do not describe it."""
    filter: str | None = None
    """The best of `filter_choices`, for which all the rest holds."""
    by_filter: dict[str, float] = field(default_factory=dict)
    """The worst `sigma_mg_ml` with each choice; for a target, the `duration_s`."""


@dataclass(frozen=True)
class ScanOptimum(Optimum):
    """The best radiograph, and the scan where the experiment asks for one to be planned."""

    scan: ScanPlan | None = None

    @classmethod
    def from_dict(cls, data: dict[str, Any], maps: Maps | None = None) -> ScanOptimum:
        return cls(**vars(Optimum.from_dict(data, maps)), scan=_scan_from_dict(data))

    @property
    def spectral(self) -> SpectralPlan | None:
        return self.scan if isinstance(self.scan, SpectralPlan) else None

    def to_dict(self) -> dict[str, Any]:
        if self.scan is None:
            return super().to_dict()
        return {**super().to_dict(), "spectral" if self.spectral else "scan": asdict(self.scan)}


def scan_of(optimum: Optimum | None) -> ScanPlan | None:
    return optimum.scan if isinstance(optimum, ScanOptimum) else None


def _scan_from_dict(optimum: dict[str, Any]) -> ScanPlan | None:
    data = optimum.get("spectral") or optimum.get("scan")
    if not data:
        return None
    data = {**data, "exposures": tuple(Exposure(**exposure) for exposure in data["exposures"])}
    if "spectral" in optimum:
        return SpectralPlan(**{**data, "bases": tuple(data["bases"])})
    return ScanPlan(**data)
