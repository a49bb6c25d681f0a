"""The instrument file: drivers, geometry, limits and calibration."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from px3ctl import pixirad
from px3ctl.config.calibration import Calibration, load_calibration
from px3ctl.config.layers import Layer
from px3ctl.config.schema import (
    Count,
    Name,
    NonNegative,
    Positive,
    Section,
    Whole,
    as_key_fault,
    resolve,
    validate,
)
from px3ctl.config.settings import FOCI, DetectorSettings, Focus, Settings, SourceSettings
from px3ctl.config.tables import ResponseTable, SpectrumTable
from px3ctl.errors import InputError, LimitError, suggest
from px3ctl.inputs.text import parse_toml, read_text
from px3ctl.physics.grid import MAX_KEV

BUILT_IN = ("sim", "sim-wire", "sim-box")
MAX_DETECTOR_PIXELS = 2**23
"""What a run can handle in 4 GB. A stored description may have more."""
_HEADING = re.compile(r"\s*\[+\s*([A-Za-z_][\w-]*)")


class Geometry(Section):
    source_detector_mm: Positive = 281.12
    source_object_mm: Positive = 25.08

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source_object_mm >= self.source_detector_mm:
            raise ValueError("source_object_mm must be less than source_detector_mm")
        return self

    @property
    def magnification(self) -> float:
        return self.source_detector_mm / self.source_object_mm


class DeviceSpec(Section):
    driver: str | None = None
    options: dict[str, Any] = {}
    """Checked by the driver, before it connects."""


class SourceSpec(DeviceSpec):
    min_voltage_kv: Annotated[Whole, Field(ge=10)] = 40
    max_voltage_kv: Annotated[Whole, Field(le=MAX_KEV)] = 150
    min_current_ua: Count = 10
    max_current_ua: Count = 500
    power_w: dict[Focus, Positive] = {"small": 10.0, "middle": 30.0, "large": 75.0}
    spot_um: dict[Focus, Positive] = {"small": 7.0, "middle": 20.0, "large": 50.0}
    window_mm: NonNegative = 0.2
    focus_to_window_mm: NonNegative = 17.0
    """How near the focal spot a sample can come."""
    anode_angle_deg: Annotated[Positive, Field(lt=90)] = 12.0
    filters: tuple[Layer, ...] = ()
    spectra: tuple[SpectrumTable, ...] = ()
    settle_s: NonNegative = 2.0
    """The usual ramp time: for estimates, and the wait for a readback that stays one unit off."""
    settle_timeout_s: Positive = 30.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_voltage_kv > self.max_voltage_kv or self.min_current_ua > self.max_current_ua:
            raise ValueError("a minimum exceeds its maximum")
        if set(self.power_w) != set(FOCI) or set(self.spot_um) != set(FOCI):
            raise ValueError("power_w and spot_um need a value for each of small, middle and large")
        return self

    def current_limit_ua(self, voltage_kv: int, focus: Focus) -> int:
        return min(self.max_current_ua, math.floor(1000 * self.power_w[focus] / voltage_kv + 1e-9))

    def check(self, settings: SourceSettings) -> None:
        """Raise LimitError unless the tube can run at these settings."""
        for name, value, low, high in (
            ("voltage_kv", settings.voltage_kv, self.min_voltage_kv, self.max_voltage_kv),
            ("current_ua", settings.current_ua, self.min_current_ua, self.max_current_ua),
        ):
            if not (low <= value <= high and value == int(value)):
                raise LimitError(f"{name} = {value} must be a whole number from {low} to {high}")
        if settings.focus not in FOCI:
            raise LimitError(f"focus {settings.focus!r} is not one of {', '.join(FOCI)}")
        if settings.current_ua > self.current_limit_ua(settings.voltage_kv, settings.focus):
            raise LimitError(
                f"{settings.voltage_kv} kV × {settings.current_ua} µA = {settings.power_w:g} W exceeds "
                f"the power limit of {self.power_w[settings.focus]:g} W in {settings.focus} focus"
            )


class DetectorSpec(DeviceSpec):
    rows: Annotated[Count, Field(le=4096)] = pixirad.ROWS
    columns: Annotated[Count, Field(le=8192)] = pixirad.COLUMNS
    pixel_um: Positive = pixirad.PIXEL_UM
    sensor_um: Positive = pixirad.SENSOR_UM
    module_columns: Count = pixirad.MODULE_COLUMNS
    max_count: Annotated[Count, Field(le=65535)] = pixirad.MAX_COUNT
    count_headroom: Annotated[Positive, Field(le=1)] = 0.7
    """The share of the counter depth that a planned flat may fill."""
    max_dead_fraction: Annotated[Positive, Field(lt=1)] = 0.1
    hit_kev: Positive = 5.0
    min_threshold_kev: Positive = 10.0
    max_threshold_kev: Annotated[Positive, Field(le=MAX_KEV)] = 90.0
    max_exposure_s: Annotated[Positive, Field(ge=0.001)] = 300.0
    readout_s: NonNegative = pixirad.READOUT_S
    threshold_change_s: NonNegative = 0.1
    """The usual time of a change of thresholds, for plans and estimates."""
    response: ResponseTable | None = None
    """Replaces the computed response in the model."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.hit_kev < self.min_threshold_kev < self.max_threshold_kev:
            raise ValueError("needs hit_kev < min_threshold_kev < max_threshold_kev")
        return self

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return 2, self.rows, self.columns

    @property
    def seam_columns(self) -> list[int]:
        """The columns beside each joint between modules, which over-count."""
        joints = range(self.module_columns, self.columns - 2, self.module_columns)
        return [joint + step for joint in joints for step in pixirad.SEAM_OFFSETS]

    def check(self, settings: DetectorSettings) -> None:
        """Raise LimitError unless the detector can run at these settings."""
        low, high = settings.low_kev, settings.high_kev
        if not self.min_threshold_kev <= low < high <= self.max_threshold_kev:
            raise LimitError(
                f"thresholds {low:g} and {high:g} keV must rise and lie within "
                f"{self.min_threshold_kev:g} to {self.max_threshold_kev:g} keV"
            )
        if not 0 < settings.hit_kev < low:
            raise LimitError(f"hit_kev = {settings.hit_kev:g} must lie between 0 and low_kev = {low:g}")
        if settings.count_mode not in pixirad.COUNT_MODES:
            modes = ", ".join(pixirad.COUNT_MODES)
            raise LimitError(f"count_mode {settings.count_mode!r} is not one of {modes}")
        self.check_exposure(settings.exposure_s)

    def check_exposure(self, exposure_s: float) -> None:
        in_range = 0.001 <= exposure_s <= self.max_exposure_s
        if not in_range or abs(exposure_s * 1000 - round(exposure_s * 1000)) > 1e-6:
            raise LimitError(
                f"exposure_s = {exposure_s:g} must be whole milliseconds, "
                f"from 0.001 to {self.max_exposure_s:g} s"
            )


class StageSpec(DeviceSpec):
    move_s: NonNegative = 2.0
    """The usual time of a move in or out, for estimates only."""
    rotation_deg_s: Positive = 30.0
    settle_s: NonNegative = 0.0
    """What starting and stopping add to each turn, for plans and estimates."""


class SimulatorSpec(Section):
    """Replaces all three devices. Its other keys are the simulator's true parameters."""

    model_config = ConfigDict(extra="allow")
    driver: str = "sim"
    response: ResponseTable | None = None
    """The true response. It is read here so that a run file keeps its numbers."""


class InstrumentConfig(Section):
    """An instrument file. The defaults describe the reference tomograph, but name no driver."""

    name: Name = "tomograph"
    simulated: bool = False
    """Set where real drivers talk to simulated servers, so that results are labelled."""
    geometry: Geometry = Geometry()
    source: SourceSpec = SourceSpec()
    detector: DetectorSpec = DetectorSpec()
    stage: StageSpec = StageSpec()
    simulator: SimulatorSpec | None = None
    calibration: Calibration | None = None
    _origin: Path = PrivateAttr(default=Path("instrument"))

    @field_validator("calibration", mode="before")
    @classmethod
    def _read_calibration(cls, value: Any, info: ValidationInfo) -> Any:
        with as_key_fault():
            return load_calibration(resolve(value, info)) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.simulator and any(spec.driver for spec in (self.source, self.detector, self.stage)):
            raise ValueError("[simulator] replaces all three devices; remove it, or their driver keys")
        if self.calibration and self.calibration.conditions.shape != self.detector.frame_shape[1:]:
            raise ValueError(f"calibration: made for {self.calibration.conditions.shape} pixels")
        return self

    @property
    def origin(self) -> Path:
        """The file this was read from, for messages and relative paths."""
        return self._origin

    @property
    def is_simulated(self) -> bool:
        return self.simulated or self.simulator is not None

    @property
    def sample_pixel_um(self) -> float:
        return self.detector.pixel_um / self.geometry.magnification

    def check(self, settings: Settings) -> None:
        self.source.check(settings.source)
        self.detector.check(settings.detector(self.detector.hit_kev))


InstrumentLike = InstrumentConfig | str | Path | dict[str, Any]


def load_instrument(
    source: InstrumentLike = "sim", *, calibration: str | Path | None = None
) -> InstrumentConfig:
    """Read and check an instrument's description. No device is touched.

    Args:
        source: A file name, a dictionary with the file's keys, or `"sim"`, `"sim-wire"` or `"sim-box"`.
        calibration: A calibration file to use in place of the instrument's own.

    Raises:
        InputError: It is wrong. The message names the file, the field and the cause.
    """
    origin = Path("instrument")
    if isinstance(source, InstrumentConfig):
        if calibration is None:
            return source
        data, origin = source.model_dump(), source.origin
    elif isinstance(source, dict):
        data = source
    elif source in BUILT_IN:
        data = {"name": source, "simulator": {"driver": source}}
    else:
        origin = Path(source)
        if not origin.exists():
            raise InputError(f"{origin}: no such instrument file{suggest(str(source), BUILT_IN)}")
        data = parse_toml(read_text(origin), origin)
        if not data:
            raise InputError(f"{origin}: is empty; describe the instrument in it, or use `--instrument sim`")
    if calibration is not None:
        data = {**data, "calibration": load_calibration(calibration)}
    config = validate(InstrumentConfig, data, str(origin), origin.parent)
    if config.detector.rows * config.detector.columns > MAX_DETECTOR_PIXELS:
        raise InputError(
            f"{origin}: detector: rows × columns exceed the limit of {MAX_DETECTOR_PIXELS} pixels"
        )
    config._origin = origin
    return config


def load_source_only(name: str) -> InstrumentConfig:
    """The instrument with its source's driver and options, and defaults for all else.

    That is what `beam-off` needs: no slip elsewhere in the file may keep the beam on.
    """
    path = Path(name)
    if name in BUILT_IN or not path.exists():
        return load_instrument(name)
    text = read_text(path)
    try:
        data = parse_toml(text, path)
    except InputError:
        data = parse_toml(_source_tables(text), path)
    source = data.get("source")
    if not isinstance(source, dict) or "driver" not in source:
        return load_instrument(name)  # a simulator, or else the full check names the fault
    keys: dict[str, Any] = {
        "name": path.name,
        "simulated": data.get("simulated") is True,
        "source": {"driver": source["driver"], "options": source.get("options", {})},
    }
    given = data.get("name")
    if isinstance(given, str) and given.isprintable() and 0 < len(given) <= 200:
        keys["name"] = given
    config = validate(InstrumentConfig, keys, str(path), path.parent)
    config._origin = path
    return config


def _source_tables(text: str) -> str:
    """The text with every line outside [source] and its subtables blanked, so that line numbers hold."""
    lines = []
    inside = False
    for line in text.split("\n"):
        if heading := _HEADING.match(line):
            inside = heading[1] == "source"
        lines.append(line if inside else "")
    return "\n".join(lines)
