"""The cooler and the bias, as the status datagrams show them."""

from __future__ import annotations

import time

from px3ctl.hal import Check
from px3ctl_drivers.pixirad_box.options import BoxOptions
from px3ctl_drivers.pixirad_box.status import Status, StatusListener
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.climate import Climate, climate_checks, hot_side_check
from px3ctl_drivers.pixirad_common.commands import CommandLine

_COOL = "run px3ctl cool-detector"


def power_checks(status: Status, options: BoxOptions) -> list[Check]:
    """Both fail after the box has been reset or switched off."""
    drive = status.cooler_percent
    cooling = Check(
        "cooling", drive != 0, "drive unknown" if drive is None else f"drive at {drive:.0f} %", _COOL
    )
    if options.bias_mode == "auto":
        return [cooling, Check("bias", True, "applied while acquiring, so it cannot be checked")]
    detail = f"{status.climate.bias_v:.0f} V of {options.bias_v:g} V"
    return [cooling, Check("bias", status.climate.has_bias(options.bias_v), detail, _COOL)]


def health_checks(status: Status, alarms: dict[str, str], options: BoxOptions) -> list[Check]:
    tripped = [name for name, state in alarms.items() if state == "ON"]
    states = ", ".join(f"{name} {state}" for name, state in alarms.items())
    return [
        hot_side_check(status.climate),
        Check("alarms", not tripped, states or "none reported", f"remove the cause, then {_COOL}"),
        *climate_checks(status.climate, options),
        *power_checks(status, options),
    ]


class BoxThermostat:
    def __init__(self, line: CommandLine, listener: StatusListener, options: BoxOptions) -> None:
        self._line = line
        self._listener = listener
        self._commanded_s: float | None = None
        self.bias_v = options.bias_v
        self.holds_bias = options.bias_mode == "manual"

    def climate(self) -> Climate:
        """After a command, only a later status will do."""
        status = self._listener.recent(self._commanded_s)
        self._commanded_s = None
        return status.climate

    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None:
        self._line.order(
            commands.cooler_and_bias(set_point_c, cooling=cooling, bias_v=bias_v, bias_on=bias_on)
        )
        self._commanded_s = time.monotonic()
