"""Cooling the sensor down and warming it up, through either driver."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Protocol

from px3ctl import pixirad
from px3ctl.errors import DeviceError, InputError
from px3ctl.hal import Check, Clock
from px3ctl.hal.cooling import CoolingProgress
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.climate import (
    Climate,
    dampness_checks,
    hot_side_check,
    may_power_off,
    require,
)
from px3ctl_drivers.pixirad_common.commands import CommandLine
from px3ctl_drivers.pixirad_common.options import DetectorOptions

_POLL_S = 0.5
_NEAR_C = 1.0
_WARMER_C = 5.0  # than the limit for power-off, which a set point at the limit would never pass
_BIAS_RAMP_S = 60.0


class Thermostat(Protocol):
    """How one driver reads and commands the cooler and the bias."""

    @property
    def bias_v(self) -> float:
        """The bias to apply."""

    @property
    def holds_bias(self) -> bool:
        """False where the bias is applied only while acquiring, so that no reading shows it."""

    def climate(self) -> Climate:
        """Recent readings. Raises NoReadings without them."""

    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None: ...


class Cooling:
    """`line` reaches the box's own alarms. Without it they are left as they are."""

    def __init__(
        self,
        thermostat: Thermostat,
        line: CommandLine | None,
        options: DetectorOptions,
        clock: Clock,
        progress: CoolingProgress,
    ) -> None:
        self._thermostat = thermostat
        self._line = line
        self._options = options
        self._clock = clock
        self._progress = progress

    def cool_down(self) -> list[str]:
        options = self._options
        if options.set_point_c >= options.max_temperature_c:
            raise InputError(
                f"detector.options.set_point_c = {options.set_point_c:g} must be below "
                f"max_temperature_c = {options.max_temperature_c:g}"
            )
        start = self._thermostat.climate()
        require(self._objections(start))
        protection = self._arm_alarms(start)
        cold_c = min(options.set_point_c + _NEAR_C, options.max_temperature_c)
        self._command(options.set_point_c, cooling=True, bias_on=False)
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
        options = self._options
        warm_c = options.power_off_above_c + _WARMER_C
        try:
            start = self._thermostat.climate()
        except DeviceError:
            self._stop_cooler()
            raise
        self._command(warm_c, cooling=self._may_regulate(start, warm_c), bias_on=False)

        def look() -> Climate:
            now = self._thermostat.climate()
            if not self._may_regulate(now, warm_c):
                self._command(warm_c, cooling=False, bias_on=False)
            return now

        end = self._wait(
            f"warming to {options.power_off_above_c:g} °C",
            reached=lambda now: may_power_off(now, options),
            share=lambda now: _share(start.sensor_c, now.sensor_c, options.power_off_above_c),
            look=look,
            timeout_s=options.cooling_timeout_s,
            remedy="leave the power and the dry air on, and try again",
        )
        self._command(warm_c, cooling=False, bias_on=False)
        return [f"The sensor is at {end.sensor_c:.1f} °C, without bias or cooling. It may be switched off."]

    def _may_regulate(self, climate: Climate, set_point_c: float) -> bool:
        """Warming under the cooler's control is gentler, unless that would hold the sensor in dew."""
        above_dew = set_point_c > climate.dew_point_c + self._options.dew_margin_c + _NEAR_C
        return above_dew and hot_side_check(climate).ok

    def _objections(self, climate: Climate) -> list[Check]:
        coldest_c = min(climate.sensor_c, self._options.set_point_c)
        return [hot_side_check(climate), *dampness_checks(climate, self._options, coldest_c)]

    def _safe_climate(self) -> Climate:
        """Recent readings that allow cooling. Otherwise the cooler is stopped."""
        try:
            climate = self._thermostat.climate()
            require(self._objections(climate))
        except DeviceError as error:
            outcome = "are now off" if self._stop_cooler() else "could NOT be switched off"
            raise type(error)(f"{error}. The cooler and the bias {outcome}") from None
        return climate

    def _stop_cooler(self) -> bool:
        with suppress(DeviceError):
            self._command(self._options.power_off_above_c + _WARMER_C, cooling=False, bias_on=False)
            return True
        return False

    def _arm_alarms(self, climate: Climate) -> str:
        if self._line is None:
            return (
                "The IOC guards the cooler while it runs. To arm the box's own alarms too, "
                "set detector.options.host."
            )
        options = self._options
        humidity_percent = climate.humidity_with_dew_at(options.set_point_c - options.dew_margin_c)
        self._line.order(commands.alarms(humidity_percent))
        self._line.order(commands.CLEAR_ALARMS)
        return (
            f"The box's alarms are armed at {humidity_percent:.1f} % humidity, "
            f"{pixirad.HOT_SIDE_LIMIT_C:g} °C on the hot side "
            f"and {pixirad.SENSOR_LIMIT_C:g} °C on the sensor."
        )

    def _apply_bias(self) -> str:
        thermostat = self._thermostat
        wanted_v = thermostat.bias_v
        # After power-up the firmware ignores the bias until it has been sent two different values.
        for bias_v in (wanted_v - 1, wanted_v):
            thermostat.command(self._options.set_point_c, cooling=True, bias_v=bias_v, bias_on=True)
        if not thermostat.holds_bias:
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

    def _command(self, set_point_c: float, *, cooling: bool, bias_on: bool) -> None:
        self._thermostat.command(
            set_point_c, cooling=cooling, bias_v=self._thermostat.bias_v, bias_on=bias_on
        )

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
        deadline = self._clock.now() + timeout_s
        while True:
            self._clock.sleep(_POLL_S)
            late = self._clock.now() > deadline
            now = look()
            if reached(now):
                self._progress(task, 1.0)
                return now
            if late:
                raise DeviceError(
                    f"{task} did not end in {timeout_s:g} s: the sensor is at {now.sensor_c:.1f} °C "
                    f"and {now.bias_v:.0f} V; {remedy}"
                )
            self._progress(task, share(now))


def _share(start: float, now: float, goal: float) -> float:
    return min(max((now - start) / (goal - start), 0.0), 1.0) if goal != start else 1.0
