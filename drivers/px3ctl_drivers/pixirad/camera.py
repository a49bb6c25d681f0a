"""The camera's state, as the IOC's records show it: its settings, its cooler and its bias."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass, replace

from px3ctl.errors import CommunicationError, DeviceError
from px3ctl.hal import Check, Clock, DetectorSettings
from px3ctl.hal.device import polls
from px3ctl.pixirad import DAC_PER_KEV
from px3ctl_drivers.channels import Channels, RecordReading
from px3ctl_drivers.pixirad import records
from px3ctl_drivers.pixirad.records import PixiradOptions
from px3ctl_drivers.pixirad_common.cooling import Climate, Cooling, NoReadings, climate_checks

_HALF_STEP_KEV = 0.5 / DAC_PER_KEV + 1e-6  # of the threshold DAC
_COOLING_STATUS = (
    "OK",
    "Dew Pt Warning",
    "Dew Pt Error",
    "T Hot Warning",
    "T Hot Error",
    "T Cold Warning",
    "T Cold Error",
)
_POLL_S = 0.05
_BIAS_RAMP_S = 10.0


class Health:
    """One look at the records. The IOC keeps its last readings for ever, so their age counts too."""

    def __init__(self, readings: Mapping[str, RecordReading]) -> None:
        self.readings = readings
        self.climate = Climate(**{field: readings[name].value for field, name in records.CLIMATE.items()})
        self.wanted_bias_v: float = readings["HVValue_RBV"].value
        self.bias_is_automatic: bool = readings["HVMode_RBV"].value == records.AUTOMATIC_BIAS
        self.cooler_is_on: bool = readings["CoolingState_RBV"].value == 1
        changed_s = max((readings[name].time_s for name in records.STATUS if readings[name].valid), default=0)
        self._age_s = readings[records.CLOCK].time_s - changed_s
        self._read_s = time.monotonic()

    @property
    def age_s(self) -> float:
        """Since any reading last changed; infinite if the IOC never had one."""
        if not all(self.readings[name].valid for name in records.CLIMATE.values()):
            return float("inf")
        return self._age_s + time.monotonic() - self._read_s

    @property
    def cooling_status(self) -> str:
        index = self.readings["CoolingStatus_RBV"].value
        return _COOLING_STATUS[index] if index < len(_COOLING_STATUS) else f"Error {index}"

    @property
    def bias_is_stuck(self) -> bool:
        """In Auto mode the bias is applied only while acquiring, when the detector reports nothing."""
        held_on = not self.bias_is_automatic and self.readings["HVState_RBV"].value == 1
        return bool(held_on and not self.climate.has_bias(self.wanted_bias_v))

    def checks(self, options: PixiradOptions) -> list[Check]:
        cooling = Check(
            "cooling",
            self.cooler_is_on and "Error" not in self.cooling_status,
            f"{'on' if self.cooler_is_on else 'off'}, status {self.cooling_status}",
            "check the chiller and the dry air, then run px3ctl cool-detector",
        )
        # The dew point is not left to the IOC, whose temperature warnings hide its dew-point error.
        return [cooling, *climate_checks(self.climate, options), self._check_bias()]

    def _check_bias(self) -> Check:
        if self.wanted_bias_v <= 0:
            return Check("bias", False, "set to 0 V", "set HVValue")
        if self.bias_is_automatic:
            return Check("bias", True, f"{self.wanted_bias_v:g} V while acquiring")
        if not self.readings["HVState_RBV"].value:
            return Check("bias", False, "off", "set HVState to On, or HVMode to Auto")
        detail = f"{self.climate.bias_v:.0f} V of {self.wanted_bias_v:g} V"
        remedy = "write another HVValue and then this one again, or use SystemReset"
        return Check("bias", not self.bias_is_stuck, detail, remedy)


class Camera:
    """The camera's records: its health, and settings that are written in a safe order and then watched."""

    def __init__(self, channels: Channels, options: PixiradOptions) -> None:
        self.channels = channels
        self._options = options
        self.held: dict[str, float] = {}
        """Readbacks that must keep their value for a frame to count."""
        self._in_force: tuple[DetectorSettings, int] | None = None

    def forget(self) -> None:
        self.held = {}
        self._in_force = None

    def write(self, values: Mapping[str, float]) -> None:
        readbacks = {f"{name}_RBV": value for name, value in values.items()}
        for name in readbacks:
            self.held.pop(name, None)  # an interrupted write must not look like another program's
        if values:
            self.channels.write(values)
        self.held |= readbacks

    def ensure(self, settings: DetectorSettings, frame_type: int) -> None:
        """Apply the settings, unless they are the last that were applied."""
        if self._in_force != (settings, frame_type):
            self.apply(settings, frame_type)

    def apply(self, settings: DetectorSettings, frame_type: int) -> DetectorSettings:
        """Set thresholds, exposure and frame type. Returns what the detector really uses."""
        self._in_force = None
        energies_kev = (settings.hit_kev, settings.low_kev, settings.high_kev)
        wanted = dict(zip(records.THRESHOLDS, energies_kev, strict=True))
        now = self.channels.read(*(f"{name}_RBV" for name in (*wanted, "AcquireTime", "FrameType")))
        # Falling thresholds from the bottom, then rising ones from the top: the three never cross.
        falling = [name for name in wanted if wanted[name] < now[f"{name}_RBV"]]
        rising = [name for name in reversed(wanted) if name not in falling]
        values = {name: wanted[name] for name in falling + rising}
        # The IOC truncates to whole ms in floating point, which would turn 1.001 s into 1000 ms.
        milliseconds = round(settings.exposure_s * 1000)
        values["AcquireTime"] = (milliseconds + 0.25) / 1000
        values["FrameType"] = frame_type
        self.write(
            {
                name: value
                for name, value in values.items()
                if not value == now[f"{name}_RBV"] == self.held.get(f"{name}_RBV")
            }
        )
        actual = {records.THRESHOLDS[name]: value for name, value in wanted.items()}
        hit_kev, low_kev, high_kev = self.channels.expect(actual, _HALF_STEP_KEV).values()
        self._in_force = (settings, frame_type)
        return replace(
            settings, hit_kev=hit_kev, low_kev=low_kev, high_kev=high_kev, exposure_s=milliseconds / 1000
        )

    def require_held(self, readings: Mapping[str, RecordReading]) -> None:
        for name, value in self.held.items():
            if readings[name].value != value:
                raise DeviceError(
                    f"another program changed {self.channels.prefix}{name.removesuffix('_RBV')} "
                    f"from {value:g} to {readings[name].value:g}"
                )

    def look(self) -> Health:
        return Health(self.channels.read_all({*records.HEALTH, *self.held}))

    def recent(self) -> Health:
        """Waits for recent readings, because the box may send none while it acquires. Raises NoReadings."""
        timeout_s = self._options.status_timeout_s
        for _ in polls(timeout_s, _POLL_S):
            health = self.look()
            if health.age_s <= timeout_s and health.climate.is_plausible:
                return health
        raise NoReadings(
            f"{_doubt(health, timeout_s)}; check the detector's power, and that its UDP status "
            "packets reach the IOC"
        )

    def proven(self) -> Health:
        """Recent readings, of a box that still answers. Raises NoReadings."""
        if not self.channels.get("Acquire_RBV"):
            try:
                self.require_answer()
            except CommunicationError as error:
                self.channels.check()
                raise NoReadings(str(error)) from None
        return self.recent()

    def require_answer(self) -> None:
        """Raise if the box itself is silent."""
        self.channels.write({records.ECHO: self.channels.get(f"{records.ECHO}_RBV")})

    def free_bias(self, clock: Clock) -> None:
        """After power-up the firmware ignores the bias until it has been sent two different values."""
        health = self.recent()
        if not health.bias_is_stuck:
            return
        try:
            self.channels.write({"HVValue": max(health.wanted_bias_v - 1, 0)})
        finally:
            self.channels.write({"HVValue": health.wanted_bias_v})
        deadline = time.monotonic() + _BIAS_RAMP_S
        while self.look().bias_is_stuck and time.monotonic() < deadline:
            clock.sleep(0.2)


@dataclass
class IocCooling(Cooling):
    camera: Camera

    @property
    def bias_v(self) -> float:
        """The IOC's setting, which may change while the sensor cools, unless the instrument file has one."""
        own_v = self.camera.look().wanted_bias_v
        return self.options.bias_v if "bias_v" in self.options.model_fields_set or own_v < 1 else own_v

    @property
    def holds_bias(self) -> bool:
        return not self.camera.look().bias_is_automatic

    def climate(self) -> Climate:
        return self.camera.proven().climate

    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None:
        # Each write sends all four, so whatever goes off does so first, and whatever goes on last.
        switches = {"HVState": int(bias_on), "CoolingState": int(cooling)}
        off = {name: state for name, state in switches.items() if not state}
        self.camera.channels.write(off | {"Temperature": set_point_c, "HVValue": bias_v} | switches)


def _doubt(health: Health, timeout_s: float) -> str:
    if health.age_s == float("inf"):
        return "the IOC has had no temperature reading"
    if health.age_s > timeout_s:
        return f"no status has come from the detector box for {health.age_s:.0f} s, or none that differed"
    return "the detector box reports impossible readings"
