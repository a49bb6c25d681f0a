"""The box's status and alarm datagrams, and what they show of the cooler and the bias."""

from __future__ import annotations

import logging
import re
import select
import socket
import threading
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from typing import NamedTuple

from px3ctl.errors import CommunicationError
from px3ctl.hal import Check
from px3ctl.hal.device import polls
from px3ctl_drivers.pixirad_box.link import BoxOptions, listen
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.commands import CommandLine
from px3ctl_drivers.pixirad_common.cooling import Climate, Cooling, NoReadings, climate_checks, hot_side_check

traffic = logging.getLogger("px3ctl.traffic.detector")

# A unit may follow the number, but nothing that would make it another number.
_READING = re.compile(
    r"^[ \t]*(READ_[A-Z_]+?)(?:_DONE)?[ \t]+([-+]?\d{1,9}(?:\.\d+)?)(?![\d.,eE])", re.MULTILINE | re.ASCII
)
_ALARM = re.compile(r"^[ \t]*([A-Z]+)_ALARM_STATUS[ \t]+(ON|OFF|DISABLED)\b", re.MULTILINE)
_FIELDS = {
    "sensor_c": "READ_TCOLD",
    "hot_side_c": "READ_THOT",
    "air_c": "READ_BOX_TEMP",
    "humidity_percent": "READ_BOX_HUM",
    "bias_v": "READ_HV",
}
_LONGEST = 2048
_MOST_AT_ONCE = 1000
_POLL_S = 0.01
_COOL = "run px3ctl cool-detector"


class BoxStatus(NamedTuple):
    climate: Climate
    cooler_percent: float | None


def parse_status(datagram: bytes) -> BoxStatus:
    """Raises ValueError, with the cause, unless the datagram holds a whole set of possible readings."""
    readings: dict[str, float] = {}
    for key, number in _READING.findall(_text(datagram)):
        key = "READ_BOX_HUM" if key == "READ_BOX_RH" else key
        if readings.setdefault(key, float(number)) != float(number):
            raise ValueError(f"it has two values of {key}")
    if missing := [key for key in _FIELDS.values() if key not in readings]:
        raise ValueError(f"it has no number for {', '.join(missing)}")
    climate = Climate(**{field: readings[key] for field, key in _FIELDS.items()})
    if not climate.is_plausible:
        raise ValueError("it has an impossible reading")
    return BoxStatus(climate, readings.get("READ_PELTIER_PWR"))


def parse_alarms(datagram: bytes) -> dict[str, str]:
    """The state of each alarm that the datagram names: ON, OFF or DISABLED."""
    return dict(_ALARM.findall(_text(datagram)))


def _text(datagram: bytes) -> str:
    return datagram.decode("latin-1").replace("\r", "\n").replace("\0", "\n")


class StatusListener:
    """Keeps the latest status. A thread notes when each datagram comes, so that old ones count as old."""

    def __init__(self, options: BoxOptions) -> None:
        self._options = options
        self._lock = threading.Lock()
        self._status: BoxStatus | None = None
        self._heard_s = -float("inf")
        self._complaint = ""
        self.alarms: dict[str, str] = {}
        self._closed = False
        self.latest_datagram = b""
        with ExitStack() as resources:
            self._sockets = [
                resources.enter_context(listen(options.listen, getattr(options, name), name))
                for name in ("status_port", "alarm_port")
            ]
            stop, stopped = map(resources.enter_context, socket.socketpair())
            thread = threading.Thread(target=self._listen, args=(stopped,), name="px3ctl-status", daemon=True)
            thread.start()
            resources.callback(thread.join)
            resources.callback(stop.send, b"x")
            self._resources = resources.pop_all()

    def close(self) -> None:
        with self._lock:
            self._closed = True
        self._resources.close()

    @property
    def age_s(self) -> float:
        self._read_waiting()
        return time.monotonic() - self._heard_s

    def latest(self) -> BoxStatus:
        """The last status, however old, or else the first to come."""
        self._read_waiting()
        return self._status or self.recent()

    def recent(self, since_s: float | None = None) -> BoxStatus:
        """A status from after a monotonic time; by default, within `status_timeout_s`.

        Waits as long again for one, because the box may send none while it acquires. Raises NoReadings.
        """
        timeout_s = self._options.status_timeout_s
        since_s = time.monotonic() - timeout_s if since_s is None else since_s
        for _ in polls(timeout_s, _POLL_S):
            self._read_waiting()
            if self._status is not None and self._heard_s >= since_s:
                return self._status
        silence = (
            f"no status has come from the detector box for {timeout_s:g} s; check its power, "
            "the firewall, and detector.options.listen and status_port"
        )
        raise NoReadings(self._complaint or silence)

    def _listen(self, stopped: socket.socket) -> None:
        with suppress(CommunicationError):
            while stopped not in select.select([*self._sockets, stopped], [], [])[0]:
                self._read_waiting()

    def _read_waiting(self) -> None:
        with self._lock:
            if self._closed:
                raise CommunicationError("the detector box is not connected")
            for _ in range(_MOST_AT_ONCE):
                ready = select.select(self._sockets, [], [], 0)[0]
                if not ready:
                    return
                with suppress(OSError):
                    datagram, (sender, _) = ready[0].recvfrom(_LONGEST)
                    self._note(datagram, sender)

    def _note(self, datagram: bytes, sender: str) -> None:
        if sender != self._options.host:
            if self._status is None:
                self._complaint = f"status comes only from {sender}; check detector.options.host"
            return
        traffic.debug("< %r", datagram)
        alarms = parse_alarms(datagram)
        self.alarms = self.alarms | alarms
        if alarms and b"READ_" not in datagram:
            return
        self.latest_datagram = datagram
        try:
            self._status = parse_status(datagram)
        except ValueError as error:
            self._complaint = f"the box's status cannot be used: {error}; px3ctl doctor --frames shows it"
        else:
            self._heard_s = time.monotonic()
            self._complaint = ""


def power_checks(status: BoxStatus, options: BoxOptions) -> list[Check]:
    """Both fail after the box has been reset or switched off."""
    drive = status.cooler_percent
    cooling = Check(
        "cooling", drive != 0, "drive unknown" if drive is None else f"drive at {drive:.0f} %", _COOL
    )
    if options.bias_mode == "auto":
        return [cooling, Check("bias", True, "applied while acquiring, so it cannot be checked")]
    detail = f"{status.climate.bias_v:.0f} V of {options.bias_v:g} V"
    return [cooling, Check("bias", status.climate.has_bias(options.bias_v), detail, _COOL)]


def health_checks(status: BoxStatus, alarms: dict[str, str], options: BoxOptions) -> list[Check]:
    tripped = [name for name, state in alarms.items() if state == "ON"]
    states = ", ".join(f"{name} {state}" for name, state in alarms.items())
    return [
        hot_side_check(status.climate),
        Check("alarms", not tripped, states or "none reported", f"remove the cause, then {_COOL}"),
        *climate_checks(status.climate, options),
        *power_checks(status, options),
    ]


@dataclass
class BoxCooling(Cooling):
    options: BoxOptions
    line: CommandLine
    listener: StatusListener
    _commanded_s: float | None = None

    @property
    def bias_v(self) -> float:
        return self.options.bias_v

    @property
    def holds_bias(self) -> bool:
        return self.options.bias_mode == "manual"

    def climate(self) -> Climate:
        """After a command, only a later status will do."""
        status = self.listener.recent(self._commanded_s)
        self._commanded_s = None
        return status.climate

    def command(self, set_point_c: float, *, cooling: bool, bias_v: float, bias_on: bool) -> None:
        self.line.order(
            commands.cooler_and_bias(set_point_c, cooling=cooling, bias_v=bias_v, bias_on=bias_on)
        )
        self._commanded_s = time.monotonic()
