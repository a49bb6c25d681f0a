"""What the optimiser returns."""

from __future__ import annotations

import enum
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Focus, Settings
from px3ctl.physics.grid import Floats
from px3ctl.pixirad import CountMode

CLEARLY_BETTER = 1.1
"""The gain in signal over noise from which another modality or a filter is advised."""


@dataclass(frozen=True, kw_only=True)
class Plan(Settings):
    """Settings that the instrument can carry out, with the CNR expected of them."""

    modality: str
    cnr: float
    """NaN for pinned settings at which the model does not hold."""
    flat_frames: int
    sample_frames: int
    beam_time_s: float
    """Exposure and readout of all frames."""
    limit: str = "none"
    """What keeps the plan from more counts, as docs/planning.md lists."""
    cnr_uncertainty: float | None = None
    """One standard error of `cnr`. Only an optimum's best plan has it, and not under the paper model."""
    basis: str | None = None
    """What that plan's CNR rests on: `nominal`, `fit`, `measured` or `paper`."""
    element_specific: bool | None = None
    """Of a KES plan: whether an element has the opposite sign to all other matter. None if not judged."""

    def describe(self) -> str:
        return f"{self.modality} at {super().describe()}"


def plain_settings(settings: Settings) -> Settings:
    """Without what a plan adds."""
    return Settings(**{field.name: getattr(settings, field.name) for field in fields(Settings)})


def plan_from_dict(data: dict[str, Any]) -> Plan:
    return Plan(**{**data, "cnr": math.nan if data["cnr"] is None else data["cnr"]})


def best_of(plans: dict[str, Plan], modalities: Iterable[str]) -> Plan:
    """The one with the highest CNR. KES that is not element-specific counts only if there is no other."""
    return max(
        (plans[name] for name in modalities), key=lambda plan: (plan.element_specific is not False, plan.cnr)
    )


@dataclass(frozen=True, kw_only=True)
class FilterTrial:
    """The best CNR of one modality with each of some common filters added to the beam."""

    modality: str
    unfiltered_cnr: float
    cnr_by_filter: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class FieldOfView:
    """What the detector sees of the sample, in the plane of the rotation axis."""

    source_object_mm: float
    width_mm: float
    height_mm: float
    pixel_um: float
    blur_um: float
    """The focal spot's, at half maximum."""

    @classmethod
    def of(cls, config: InstrumentConfig, focus: Focus) -> FieldOfView:
        pixel_um = config.sample_pixel_um
        return cls(
            source_object_mm=config.geometry.source_object_mm,
            width_mm=config.detector.columns * pixel_um / 1000,
            height_mm=config.detector.rows * pixel_um / 1000,
            pixel_um=pixel_um,
            blur_um=config.source.spot_um[focus] * (1 - 1 / config.geometry.magnification),
        )


class Verdict(enum.IntEnum):
    """Why a point of a map has no CNR."""

    VALID = 0
    NOT_A_PAIR = 1
    TOO_FEW_COUNTS = 2
    BEYOND_LIMITS = 3


@dataclass(frozen=True)
class Maps:
    """Arrays over (voltage, low threshold, high threshold)."""

    voltage_kv: NDArray[np.int64]
    threshold_kev: Floats
    cnr: dict[str, NDArray[np.float32]]
    """By modality; NaN where the verdict is not VALID."""
    verdict: NDArray[np.uint8]


@dataclass(frozen=True)
class Plans:
    """The best radiographs, and the scan where the experiment asks for one to be planned."""

    best: Plan
    by_modality: dict[str, Plan]
    """The best plan of each modality that the experiment allows."""
    alternatives: dict[str, Plan] = field(default_factory=dict)
    """The same for the other modalities."""
    tolerance_kev: dict[str, tuple[float | None, float | None]] = field(default_factory=dict)
    """How far down and up each threshold may be off before 5 % of the CNR is lost; None if it never is."""
    filter: str | None = None
    """The best of `filter_choices`, for which all the rest holds."""
    cnr_by_filter: dict[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    maps: Maps | None = field(default=None, repr=False)
    view: FieldOfView | None = None
    """None in files of version 1."""
    filter_trials: tuple[FilterTrial, ...] = ()
    better_split: Plan | None = None
    """The same beam time split otherwise, where that gives clearly more."""
    scan: ScanPlan | None = None

    @classmethod
    def from_dict(cls, data: dict[str, Any], maps: Maps | None = None) -> Plans:
        """From what `to_dict` gave, in this release or an earlier one."""
        return cls(
            best=plan_from_dict(data["best"]),
            by_modality={name: plan_from_dict(plan) for name, plan in data["by_modality"].items()},
            alternatives={name: plan_from_dict(plan) for name, plan in data["alternatives"].items()},
            tolerance_kev={name: (down, up) for name, (down, up) in data["tolerance_kev"].items()},
            warnings=tuple(data["warnings"]),
            maps=maps,
            view=FieldOfView(**data["view"]) if data.get("view") else None,
            filter_trials=tuple(FilterTrial(**trial) for trial in data.get("filter_trials", ())),
            better_split=plan_from_dict(data["better_split"]) if data.get("better_split") else None,
            scan=_scan_from_dict(data),
        )

    @property
    def spectral(self) -> SpectralPlan | None:
        return self.scan if isinstance(self.scan, SpectralPlan) else None

    @property
    def specific(self) -> Plan | None:
        """The best element-specific plan, if there is one."""
        plan = (self.by_modality | self.alternatives).get("KES")
        return plan if plan and plan.element_specific else None

    @property
    def better(self) -> Plan | None:
        """A modality outside the allowed ones that would do clearly better."""
        rivals = [plan for plan in self.alternatives.values() if plan.element_specific is not False]
        rival = max(rivals, key=lambda plan: plan.cnr, default=None)
        return rival if rival and rival.cnr > CLEARLY_BETTER * self.best.cnr else None

    def to_dict(self) -> dict[str, Any]:
        """Everything but the maps, ready for JSON."""
        plain = {item.name: getattr(self, item.name) for item in fields(Plans) if item.name != "maps"}
        if scan := plain.pop("scan"):
            plain["spectral" if self.spectral else "scan"] = asdict(scan)
        plans = {
            group: {name: asdict(plan) for name, plan in plain[group].items()}
            for group in ("by_modality", "alternatives")
        }
        single = {
            "best": self.best,
            "specific": self.specific,
            "better_split": self.better_split,
            "view": self.view,
        }
        return {
            **plain,
            **plans,
            **{name: item and asdict(item) for name, item in single.items()},
            "filter_trials": [asdict(trial) for trial in self.filter_trials],
        }


@dataclass(frozen=True, kw_only=True)
class PairExposure:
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
    exposures: tuple[PairExposure, ...]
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
    hidden_behind: dict[str, list[str]] = field(default_factory=dict)
    """The materials that let too few counts through to tell an element, whose rays will be filled in."""
    filter: str | None = None
    """The best of `filter_choices`, for which all the rest holds."""
    by_filter: dict[str, float] = field(default_factory=dict)
    """The worst `sigma_mg_ml` with each choice; for a target, the `duration_s`."""


def scan_of(optimum: Plans | None) -> ScanPlan | None:
    return optimum.scan if optimum else None


def _scan_from_dict(optimum: dict[str, Any]) -> ScanPlan | None:
    data = optimum.get("spectral") or optimum.get("scan")
    if not data:
        return None
    data = {**data, "exposures": tuple(PairExposure(**exposure) for exposure in data["exposures"])}
    if "spectral" in optimum:
        return SpectralPlan(**{**data, "bases": tuple(data["bases"])})
    return ScanPlan(**data)
