"""One complete set of source and detector settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from px3ctl.pixirad import DEFAULT_COUNT_MODE, CountMode

Focus = Literal["small", "middle", "large"]
FOCI: tuple[Focus, ...] = ("small", "middle", "large")


@dataclass(frozen=True)
class SourceSettings:
    voltage_kv: int
    current_ua: int
    focus: Focus = "small"

    @property
    def power_w(self) -> float:
        return self.voltage_kv * self.current_ua / 1000


@dataclass(frozen=True)
class DetectorSettings:
    low_kev: float
    high_kev: float
    exposure_s: float
    count_mode: CountMode = DEFAULT_COUNT_MODE
    hit_kev: float = 5.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The low bin counts between `low_kev` and `high_kev`, the high bin above `high_kev`."""

    voltage_kv: int
    current_ua: int
    exposure_s: float
    low_kev: float
    high_kev: float
    focus: Focus = "small"
    count_mode: CountMode = DEFAULT_COUNT_MODE

    @property
    def source(self) -> SourceSettings:
        return SourceSettings(self.voltage_kv, self.current_ua, self.focus)

    def detector(self, hit_kev: float) -> DetectorSettings:
        return DetectorSettings(self.low_kev, self.high_kev, self.exposure_s, self.count_mode, hit_kev)

    def describe(self) -> str:
        return (
            f"{self.voltage_kv} kV, {self.current_ua} µA, {self.exposure_s:g} s, thresholds "
            f"{self.low_kev:.4g} and {self.high_kev:.4g} keV, {self.focus} focus, {self.count_mode}"
        )
