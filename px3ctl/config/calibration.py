"""The calibration file: what `px3ctl calibrate` found, as the optimiser uses it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from px3ctl.config import version1
from px3ctl.config.layers import Layer
from px3ctl.config.schema import Section, validate
from px3ctl.config.settings import Focus, Settings
from px3ctl.errors import InputError
from px3ctl.inputs.text import read_text
from px3ctl.physics.noise import CounterErrors, NoiseLaw
from px3ctl.physics.sensor import CLOUD_RANGE_UM
from px3ctl.pixirad import CountMode

FORMAT = "px3ctl-calibration"
FORMAT_VERSIONS = 1, 2

ROUGH_FIT = 5.0
"""The reduced chi-square that draws a warning. Without a self-check to vouch for it, the fit is then poor."""
_POOR_FIT = 25.0
_POOR_CNR_ERROR = 0.05
_CLEARLY_LESS = 0.02
_RANGES = {
    "cloud_sigma_um": CLOUD_RANGE_UM,
    "fullest_pixel_share": (0.0, 1.0),
    "overlap_share": (0.0, 1.0),
    "plateau_share": (0.0, 1.0),
}

PARAMETER_LABELS = {
    "flux_scale": "flux scale",
    "extra_aluminium_mm": "extra aluminium",
    "threshold_offset_kev": "threshold offset",
    "resolution_sigma_kev": "resolution",
    "cloud_sigma_um": "cloud width",
    "fullest_pixel_share": "fullest pixel's share",
    "dead_time_s": "dead time",
    "overlap_share": "overlap share",
    "plateau_share": "plateau share",
}
SHARES = {"fullest_pixel_share", "overlap_share", "plateau_share"}
"""The ends of their range describe real detectors, not failed fits."""

Basis = Literal["fit", "measured", "nominal"]
"""What a prediction rests on: the fitted model, the threshold scan itself, or the uncalibrated model."""


class Estimate(Section):
    value: float
    uncertainty: float | None
    """One standard error; none where the parameter was not fitted and keeps its nominal value."""


class CalibratedRange(Section):
    """What the measurements covered."""

    voltage_kv: int
    current_ua: tuple[int, int]
    threshold_kev: tuple[float, float]
    count_mode: CountMode
    focus: Focus
    source_detector_mm: float
    shape: tuple[int, int]


class Curve(Section):
    """Measured points and the fitted model's values at them."""

    x: tuple[float, ...]
    measured: tuple[float, ...]
    uncertainty: tuple[float, ...]
    fitted: tuple[float, ...]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.x) == len(self.measured) == len(self.uncertainty) == len(self.fitted):
            raise ValueError("its four lists must have one length")
        return self


class MaterialFit(Section):
    layer: Layer
    scale: Estimate
    """Measured over nominal amount of the material in the beam."""
    absorbance: Curve


class NoiseFit(Section):
    law: dict[str, Estimate] | None
    """The parameters of NoiseLaw; none where the noise is a constant multiple of Poisson's."""
    gamma: Estimate
    """The typical Gamma, used where there is no law."""
    points: Curve
    """Gamma against the mean count."""
    width_kev: tuple[float | None, ...]
    """Each point's bin width; none for the high bin, which is open."""
    low_kev: tuple[float, ...]
    energy_trend_per_10_kev: Estimate
    """Relative change of Gamma with bin position that count level and width leave unexplained."""

    def as_law(self) -> NoiseLaw:
        if self.law is None:
            return NoiseLaw(self.gamma.value, 0.0, 1.0, 1e-6, 1e-6)
        return NoiseLaw(**{name: estimate.value for name, estimate in self.law.items()})


class ThresholdScan(Section):
    """Counts per pixel and second above each threshold, as measured at the calibration's voltage."""

    current_ua: Annotated[int, Field(ge=1)]
    filters: tuple[Layer, ...]
    container: Layer | None
    threshold_kev: tuple[float, ...] = Field(min_length=2)
    open_per_s: tuple[float, ...]
    behind_per_s: dict[str, tuple[float, ...]]
    """By material."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(len(row) != len(self.threshold_kev) for row in (self.open_per_s, *self.behind_per_s.values())):
            raise ValueError("needs one rate for each threshold")
        return self


class CheckedPoint(Section):
    """Settings that were not fitted. Each CNR is for the experiment's frames at this exposure."""

    voltage_kv: int
    current_ua: int
    exposure_s: float
    low_kev: float
    high_kev: float
    focus: Focus
    count_mode: CountMode
    modality: str
    is_plan: bool = False
    """Whether these are the settings that the calibration gives for its own experiment."""
    measured_cnr: Estimate
    predicted_cnr: dict[Basis, float]


class SelfCheck(Section):
    points: tuple[CheckedPoint, ...]
    cnr_error: dict[Basis, Estimate]
    """The relative RMS error of the predicted CNR over the points."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not {"fit", "nominal"} <= self.cnr_error.keys():
            raise ValueError("cnr_error: needs fit and nominal")
        return self

    @property
    def failed(self) -> bool:
        """Whether the fit is far off, or clearly further off than no calibration at all."""
        fit = self.cnr_error["fit"]
        proven = fit.value - 2 * (fit.uncertainty or 0.0)
        return proven > min(_POOR_CNR_ERROR, self.cnr_error["nominal"].value + _CLEARLY_LESS)

    def prefers(self, basis: Basis, *, to: Basis) -> bool:
        """Whether a basis was checked, and did not do clearly worse than another."""
        errors = self.cnr_error
        return basis in errors and errors[basis].value < errors[to].value + _CLEARLY_LESS


class Calibration(Section):
    """Version 1 lacks every field that has a default, and its parameters belong to an older response."""

    format: Literal["px3ctl-calibration"] = "px3ctl-calibration"
    format_version: Literal[1, 2] = 1
    created: str
    instrument: str
    simulated: bool
    conditions: CalibratedRange
    flux_scale: Estimate
    extra_aluminium_mm: Estimate
    threshold_offset_kev: Estimate
    resolution_sigma_kev: Estimate
    dead_time_s: Estimate
    cloud_sigma_um: Estimate | None = None
    fullest_pixel_share: Estimate | None = None
    overlap_share: Estimate | None = None
    plateau_share: Estimate | None = None
    at_bound: tuple[str, ...] = ()
    """The parameters that ended at a bound of the fit."""
    response_table: str | None = None
    """The fingerprint of the instrument's response table, if it had one."""
    reduced_chi_square: float
    check: SelfCheck | None = None
    spectrum: Curve = Field(repr=False)
    """Detected counts per keV, pixel, second and µA, against threshold energy."""
    linearity: Curve = Field(repr=False)
    """Counts per pixel and second, against current in µA."""
    pile_up: dict[str, Curve] = Field(default={}, repr=False)
    """The same in each of several bins."""
    scan: ThresholdScan | None = Field(default=None, repr=False)
    materials: dict[str, MaterialFit] = Field(repr=False)
    noise: NoiseFit = Field(repr=False)
    counter_error_share: Annotated[float, Field(ge=0, le=1)] = 0.0
    counter_errors_per_count: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The odds of a counter error, where excess noise kept such errors from being rejected."""
    spacing_s: Annotated[float, Field(ge=0, le=1e-3)] = 0.0
    """Dead time spaces the counts out: at a count rate m, their variance is Poisson's × (1 − m × this)."""
    threshold_dispersion_kev: Annotated[float, Field(ge=0, le=5)] = 0.0
    """The standard deviation of each threshold from pixel to pixel."""
    defects: tuple[tuple[int, int], ...] = Field(repr=False)
    """(row, column) of each dead, weak, hot or unstable pixel."""
    warnings: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if min(self.flux_scale.value, self.resolution_sigma_kev.value) <= 0 or self.dead_time_s.value < 0:
            raise ValueError("flux_scale, resolution_sigma_kev and dead_time_s must be positive")
        rows, columns = self.conditions.shape
        if not all(0 <= row < rows and 0 <= column < columns for row, column in self.defects):
            raise ValueError(f"defects: a pixel lies outside the {rows} rows × {columns} columns")
        if self.noise.law is not None and self.noise.law.keys() != vars(NoiseLaw()).keys():
            raise ValueError(f"noise.law: needs {', '.join(vars(NoiseLaw()))}")
        for name, (lowest, highest) in _RANGES.items():
            if (estimate := getattr(self, name)) and not lowest <= estimate.value <= highest:
                raise ValueError(f"{name}: must be from {lowest:g} to {highest:g}")
        if self.scan and not self.scan.behind_per_s.keys() <= self.materials.keys():
            raise ValueError("scan.behind_per_s: names a material that `materials` lacks")
        return self

    def counter_errors(self, max_count: int) -> CounterErrors | None:
        if not (self.counter_error_share or self.counter_errors_per_count):
            return None
        return CounterErrors(self.counter_error_share, self.counter_errors_per_count, max_count)

    def estimates(self) -> dict[str, Estimate]:
        """The model's parameters that this calibration holds."""
        return {name: estimate for name in PARAMETER_LABELS if (estimate := getattr(self, name))}

    @property
    def is_poor(self) -> bool:
        """Whether plans should not rest on the fitted parameters."""
        if self.check is None:
            return self.reduced_chi_square > ROUGH_FIT
        return self.reduced_chi_square > _POOR_FIT or self.check.failed

    @property
    def knows_pile_up(self) -> bool:
        """Whether the fit describes the linearity series, whatever it makes of the rest."""
        misses = [
            ((measured - fitted) / error) ** 2
            for curve in self.pile_up.values()
            for measured, error, fitted in zip(curve.measured, curve.uncertainty, curve.fitted, strict=True)
            if error > 0
        ]
        return bool(misses) and sum(misses) < _POOR_FIT * len(misses) and "dead_time_s" not in self.at_bound

    @property
    def may_lift_limits(self) -> bool:
        """False if a parameter ended at a bound. Version 1 warned of that, except for a dead time of 0."""
        if self.format_version == 1:
            return not any("bound" in warning for warning in self.warnings) and self.dead_time_s.value > 1e-8
        return set(self.at_bound) <= SHARES

    def covers(self, settings: Settings) -> bool:
        """Whether the voltage, current and thresholds lie among those that were measured."""
        made = self.conditions
        checked = self.check.points if self.check else ()
        tops_ua = [point.current_ua for point in checked if point.voltage_kv == settings.voltage_kv]
        if settings.voltage_kv == made.voltage_kv:
            tops_ua.append(made.current_ua[1])
        lowest_kev = min([made.threshold_kev[0], *(point.low_kev - 0.05 for point in checked)])
        in_range = lowest_kev <= settings.low_kev and settings.high_kev <= made.threshold_kev[1]
        return in_range and settings.current_ua <= max(tops_ua, default=0)


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration file written by this or an earlier release.

    Args:
        path: A `calibration.json`.

    Raises:
        InputError: The file is damaged, or comes from a later release.
    """
    path = Path(path)
    try:
        data = json.loads(read_text(path))
    except (ValueError, RecursionError):
        raise InputError(f"{path}: not a calibration file, or a damaged one: it is not whole JSON") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path}: not a px3ctl calibration file")
    if data.get("format_version") not in FORMAT_VERSIONS:
        raise InputError(
            f"{path}: format version {data.get('format_version')!r} is not known to this px3ctl; upgrade it"
        )
    if data["format_version"] == 1:
        data = version1.upgraded(data)
    return validate(Calibration, data, str(path))
