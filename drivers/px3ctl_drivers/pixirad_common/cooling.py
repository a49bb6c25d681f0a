"""The box's climate, the rules that it must meet, and cooling and warming through either driver."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from px3ctl import pixirad
from px3ctl.errors import DeviceError, InputError
from px3ctl.hal import Check, Clock
from px3ctl.hal.cooling import CoolingProgress
from px3ctl.hal.device import polls
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.commands import CommandLine
from px3ctl_drivers.pixirad_common.options import DetectorOptions

_DRIEST_PERCENT = -2.0  # a humidity sensor's offset can take it a little below zero
_BIAS_TOLERANCE = 0.1
_POLL_S = 0.5
_NEAR_C = 1.0
_WARMER_C = 5.0  # than the limit for power-off, which a set point at the limit would never pass
_BIAS_RAMP_S = 60.0


@dataclass(frozen=True)
class Climate:
    sensor_c: float
    hot_side_c: float
    air_c: float
    humidity_percent: float
    bias_v: float

    @property
    def dew_point_c(self) -> float:
        """By the Magnus formula. Dry air has none: minus infinity."""
        if self.humidity_percent <= 0:
            return -math.inf
        magnus = math.log(self.humidity_percent / 100) + _magnus(self.air_c)
        return 243.12 * magnus / (17.62 - magnus)

    def humidity_with_dew_at(self, temperature_c: float) -> float:
        """The relative humidity of the box's air, in %, at which dew forms at this temperature."""
        return 100 * math.exp(_magnus(temperature_c) - _magnus(self.air_c))

    def has_bias(self, wanted_v: float) -> bool:
        return abs(self.bias_v - wanted_v) <= _BIAS_TOLERANCE * wanted_v

    @property
    def is_plausible(self) -> bool:
        temperatures_c = (self.sensor_c, self.hot_side_c, self.air_c)
        in_range = all(-100 < temperature_c < 150 for temperature_c in temperatures_c)
        return in_range and _DRIEST_PERCENT <= self.humidity_percent <= 110 and math.isfinite(self.bias_v)


def _magnus(temperature_c: float) -> float:
    return 17.62 * temperature_c / (243.12 + temperature_c)


class NoReadings(DeviceError):
    """The state of the detector is unknown."""


def dampness_checks(climate: Climate, options: DetectorOptions, sensor_c: float) -> list[Check]:
    """Whether the box is dry enough for a sensor at `sensor_c`."""
    dew_point_c = climate.dew_point_c
    return [
        Check(
            "humidity",
            climate.humidity_percent <= options.max_humidity_percent,
            f"{climate.humidity_percent:.2f} %",
            f"dry the box to {options.max_humidity_percent:g} % (detector.options.max_humidity_percent)",
        ),
        Check(
            "dew point",
            sensor_c >= dew_point_c + options.dew_margin_c,
            f"{dew_point_c:.1f} °C" if math.isfinite(dew_point_c) else "none: the air is dry",
            f"keep the sensor {options.dew_margin_c:g} °C above it: flush with dry air, or cool less",
        ),
    ]


def hot_side_check(climate: Climate) -> Check:
    return Check(
        "hot side",
        climate.hot_side_c < pixirad.HOT_SIDE_LIMIT_C,
        f"{climate.hot_side_c:.1f} °C",
        f"it must stay below {pixirad.HOT_SIDE_LIMIT_C:g} °C: check the chiller",
    )


def climate_checks(climate: Climate, options: DetectorOptions) -> list[Check]:
    """Whether the climate allows an acquisition."""
    cold_enough = Check(
        "temperature",
        climate.sensor_c <= options.max_temperature_c,
        f"{climate.sensor_c:.1f} °C",
        f"cool it to {options.max_temperature_c:g} °C (detector.options.max_temperature_c) "
        "with px3ctl cool-detector",
    )
    return [cold_enough, *dampness_checks(climate, options, climate.sensor_c)]


def may_power_off(climate: Climate, options: DetectorOptions) -> bool:
    above_dew_c = climate.dew_point_c + options.dew_margin_c
    return climate.sensor_c > max(options.power_off_above_c, above_dew_c)


def climate_readings(climate: Climate | None, options: DetectorOptions) -> dict[str, object]:
    """For `px3ctl status`. Without recent readings each is None, which stands for unknown."""
    return {
        "temperature_c": climate and climate.sensor_c,
        "hot_side_c": climate and climate.hot_side_c,
        "humidity_percent": climate and climate.humidity_percent,
        "dew_point_c": climate and climate.dew_point_c,
        "bias_v": climate and climate.bias_v,
        "safe_to_power_off": climate and may_power_off(climate, options),
    }


def require(checks: Iterable[Check]) -> None:
    """Raise DeviceError for the first check that has failed."""
    for check in checks:
        if not check.ok:
            raise DeviceError(f"detector {check.name}: {check.detail}; {check.remedy}")


@dataclass
class Cooling(ABC):
    """Cooling and warming. A driver adds how it reads and commands the cooler and the bias."""

    options: DetectorOptions
    clock: Clock
    progress: CoolingProgress
    line: CommandLine | None
    """Reaches the box's own alarms. Without it they are left as they are."""

    @property
    @abstractmethod
    def bias_v(self) -> float:
        """The bias to apply."""

    @property
    @abstractmethod
    def holds_bias(self) -> bool:
        """False where the bias is applied only while acquiring, so that no reading shows it."""

    @abstractmethod
    def climate(self) -> Climate:
        """Recent readings. Raises NoReadings without them."""

    @abstractmethod
    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None: ...

    def cool_down(self) -> list[str]:
        options = self.options
        if options.set_point_c >= options.max_temperature_c:
            raise InputError(
                f"detector.options.set_point_c = {options.set_point_c:g} must be below "
                f"max_temperature_c = {options.max_temperature_c:g}"
            )
        start = self.climate()
        require(self._objections(start))
        protection = self._arm_alarms(start)
        cold_c = min(options.set_point_c + _NEAR_C, options.max_temperature_c)
        self._without_bias(options.set_point_c, cooling=True)
        self._wait(
            f"cooling to {options.set_point_c:g} °C",
            reached=lambda now: options.set_point_c - _NEAR_C <= now.sensor_c <= cold_c,
            share=lambda now: _share(start.sensor_c, now.sensor_c, cold_c),
            look=self._safe_climate,
            timeout_s=options.cooling_timeout_s,
            remedy="it is still cooling, without bias: check the chiller, or see cooling_timeout_s",
        )
        bias = self._apply_bias()
        return [f"The sensor is at {self._safe_climate().sensor_c:.1f} °C, with {bias}.", protection]

    def warm_for_power_off(self) -> list[str]:
        options = self.options
        warm_c = options.power_off_above_c + _WARMER_C
        try:
            start = self.climate()
        except DeviceError:
            self._stop_cooler()
            raise
        self._without_bias(warm_c, cooling=self._may_regulate(start, warm_c))

        def look() -> Climate:
            now = self.climate()
            if not self._may_regulate(now, warm_c):
                self._without_bias(warm_c, cooling=False)
            return now

        end = self._wait(
            f"warming to {options.power_off_above_c:g} °C",
            reached=lambda now: may_power_off(now, options),
            share=lambda now: _share(start.sensor_c, now.sensor_c, options.power_off_above_c),
            look=look,
            timeout_s=options.cooling_timeout_s,
            remedy="leave the power and the dry air on, and try again",
        )
        self._without_bias(warm_c, cooling=False)
        return [f"The sensor is at {end.sensor_c:.1f} °C, without bias or cooling. It may be switched off."]

    def _may_regulate(self, climate: Climate, set_point_c: float) -> bool:
        """Warming under the cooler's control is gentler, unless that would hold the sensor in dew."""
        above_dew = set_point_c > climate.dew_point_c + self.options.dew_margin_c + _NEAR_C
        return above_dew and hot_side_check(climate).ok

    def _objections(self, climate: Climate) -> list[Check]:
        coldest_c = min(climate.sensor_c, self.options.set_point_c)
        return [hot_side_check(climate), *dampness_checks(climate, self.options, coldest_c)]

    def _safe_climate(self) -> Climate:
        """Recent readings that allow cooling. Otherwise the cooler is stopped."""
        try:
            climate = self.climate()
            require(self._objections(climate))
        except DeviceError as error:
            outcome = "are now off" if self._stop_cooler() else "could NOT be switched off"
            raise type(error)(f"{error}. The cooler and the bias {outcome}") from None
        return climate

    def _stop_cooler(self) -> bool:
        with suppress(DeviceError):
            self._without_bias(self.options.power_off_above_c + _WARMER_C, cooling=False)
            return True
        return False

    def _arm_alarms(self, climate: Climate) -> str:
        if self.line is None:
            return (
                "The IOC guards the cooler while it runs. To arm the box's own alarms too, "
                "set detector.options.host."
            )
        options = self.options
        humidity_percent = climate.humidity_with_dew_at(options.set_point_c - options.dew_margin_c)
        self.line.order(commands.alarms(humidity_percent))
        self.line.order(commands.CLEAR_ALARMS)
        return (
            f"The box's alarms are armed at {humidity_percent:.1f} % humidity, "
            f"{pixirad.HOT_SIDE_LIMIT_C:g} °C on the hot side "
            f"and {pixirad.SENSOR_LIMIT_C:g} °C on the sensor."
        )

    def _apply_bias(self) -> str:
        wanted_v = self.bias_v
        # After power-up the firmware ignores the bias until it has been sent two different values.
        for bias_v in (wanted_v - 1, wanted_v):
            self.command(self.options.set_point_c, cooling=True, bias_v=bias_v, bias_on=True)
        if not self.holds_bias:
            return f"a bias of {wanted_v:g} V while it acquires"
        biased = self._wait(
            f"biasing to {wanted_v:g} V",
            reached=lambda now: now.has_bias(wanted_v),
            share=lambda now: _share(0, now.bias_v, wanted_v),
            look=self._safe_climate,
            timeout_s=_BIAS_RAMP_S,
            remedy="warm the detector, switch it off and on, and try again",
        )
        return f"a bias of {biased.bias_v:.0f} V"

    def _without_bias(self, set_point_c: float, *, cooling: bool) -> None:
        self.command(set_point_c, cooling=cooling, bias_v=self.bias_v, bias_on=False)

    def _wait(
        self,
        task: str,
        *,
        reached: Callable[[Climate], bool],
        share: Callable[[Climate], float],
        look: Callable[[], Climate],
        timeout_s: float,
        remedy: str,
    ) -> Climate:
        self.clock.sleep(_POLL_S)
        for _ in polls(timeout_s - _POLL_S, _POLL_S, self.clock):
            now = look()
            if reached(now):
                self.progress(task, 1.0)
                return now
            self.progress(task, share(now))
        raise DeviceError(
            f"{task} did not end in {timeout_s:g} s: the sensor is at {now.sensor_c:.1f} °C "
            f"and {now.bias_v:.0f} V; {remedy}"
        )


def _share(start: float, now: float, goal: float) -> float:
    return min(max((now - start) / (goal - start), 0.0), 1.0) if goal != start else 1.0
