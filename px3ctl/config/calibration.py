"""The calibration file: what `px3ctl calibrate` found, as the optimiser uses it."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from px3ctl.config.layers import Layer
from px3ctl.config.schema import Section, validate
from px3ctl.config.settings import Focus
from px3ctl.errors import InputError
from px3ctl.inputs.text import read_text
from px3ctl.physics.noise import NoiseLaw
from px3ctl.pixirad import CountMode

FORMAT = "px3ctl-calibration"
FORMAT_VERSION = 1


class Estimate(Section):
    value: float
    uncertainty: float | None
    """One standard error; none where the parameter was not fitted and keeps its nominal value."""


class Conditions(Section):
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


class Calibration(Section):
    format: Literal["px3ctl-calibration"] = "px3ctl-calibration"
    format_version: Literal[1] = 1
    created: str
    instrument: str
    simulated: bool
    conditions: Conditions
    flux_scale: Estimate
    extra_aluminium_mm: Estimate
    threshold_offset_kev: Estimate
    resolution_sigma_kev: Estimate
    dead_time_s: Estimate
    reduced_chi_square: float
    spectrum: Curve = Field(repr=False)
    """Detected counts per keV, pixel, second and µA, against threshold energy."""
    linearity: Curve = Field(repr=False)
    """Counts per pixel and second, against current in µA."""
    materials: dict[str, MaterialFit] = Field(repr=False)
    noise: NoiseFit = Field(repr=False)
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
        return self


def load_calibration(path: str | Path) -> Calibration:
    """Read a calibration file written by this or an earlier release."""
    path = Path(path)
    try:
        data = json.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not a calibration file: {error}") from None
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise InputError(f"{path}: not a px3ctl calibration file")
    if data.get("format_version") != FORMAT_VERSION:
        raise InputError(
            f"{path}: format version {data.get('format_version')!r} is not known to this px3ctl; upgrade it"
        )
    return validate(Calibration, data, str(path))
