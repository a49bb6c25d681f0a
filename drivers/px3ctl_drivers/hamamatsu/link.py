"""The tube's serial line and its protocol: how to read the replies, and what they mean."""

from __future__ import annotations

import errno
import logging
import os
import re
import select
import threading
import time
from contextlib import ExitStack

import serial

from px3ctl.errors import BusyError, CommunicationError, DeviceError
from px3ctl.hal import Check, SourceState
from px3ctl_drivers.claim import claim

STATES = (
    SourceState.NEEDS_WARM_UP,
    SourceState.WARMING_UP,
    SourceState.READY,
    SourceState.EMITTING,
    SourceState.OVERLOAD,
    SourceState.BLOCKED,
    SourceState.SELF_TEST,
)
"""By status number."""

ADVICE = {
    SourceState.NEEDS_WARM_UP: "run `px3ctl warm-up`, which emits X-rays",
    SourceState.WARMING_UP: "wait for it to end, or run `px3ctl beam-off`",
    SourceState.OVERLOAD: "the tube's protection tripped; run `px3ctl reset-overload`, "
    "and wait some minutes before emitting",
    SourceState.SELF_TEST: "wait about 90 s for it to end, or run `px3ctl beam-off`",
}
INTERLOCK_OPEN = "the interlock is open; close the cabinet"
PREHEATING = "the cathode is preheating; wait about a minute"
NOT_ALLOWED = 10

_HARDWARE_ERRORS = {
    (3, 4): "the source may be defective; switch its power off and contact Hamamatsu",
    (200,): "the fan has stopped; switch the power off and clear the fan",
    (201, 202, 208): "the supply voltage is out of range; check the power supply",
    (203, 204, 206, 207): "an internal circuit failed; switch the power off for a minute, "
    "and contact Hamamatsu if the error returns",
    (209,): "the temperature is too high; check the ventilation and let the source cool",
}
_REFUSALS = {
    NOT_ALLOWED: "not allowed in the present status; see `px3ctl status`",
    20: "the value is out of range; correct the [source] limits in the instrument file",
    30: "above the maximum set on the unit; raise it there, or lower the [source] limits",
    40: "the power is out of range for this focus; correct source.power_w in the instrument file",
}
# The largest value of each number in the reply to a query.
_ANY = 999_999
_QUERIES: dict[str, tuple[int, ...]] = {
    "SAR": (len(STATES) - 1, 999, 9999, _ANY, _ANY, _ANY, _ANY),
    "SNR": (999, 1, 1, _ANY),
    "SVI": (999, 9999),
    "SCF": (2,),
    "SBT": (1,),
    "SWE": (2,),
    "SWS": (3, 9),
    "ZTE": (1,),
    "STM": (_ANY,),
    "SXT": (_ANY,),
}
_ACTIONS = ("XON", "XOF", "WUP", "TSF", "RST")
_NAMES = {*_QUERIES, *_ACTIONS, "HIV", "CUR", "CFS", "AST", "TYP", "ZTR"}
_WORDS = re.compile(rb"[A-Z]{3}( +[!-~]+)*")
# The cathode's grade, three supply voltages, three circuits' flags and two board temperatures.
_VERDICT = re.compile(r"[1-5]( \d{1,2}(\.\d{1,2})?){3}( [01]){3}( \d{1,3}){2}")
_CIRCUITS = ("control 1", "control 2", "high voltage")
_WORN_CATHODE = 1
UNKNOWN_COMMAND = b"ERR 0 NOC"
traffic = logging.getLogger("px3ctl.traffic.source")

_ATTEMPTS = 3
_QUIET_S = 0.03
# Unlike a bare CR, this spoils a half-received command instead of completing it.
_SPOILER = "?"


class BadReply(Exception):
    """No answer to the command that was sent, so the command may or may not have been carried out."""


class Refusal(DeviceError):
    """The tube understood the command and did not carry it out."""

    def __init__(self, command: str, code: int) -> None:
        meaning = _REFUSALS.get(code, "an unknown error; see the source's manual")
        super().__init__(f"the source refused `{command}` with ERR {code}: {meaning}")
        self.code = code


def hardware_error(code: int) -> str:
    meanings = (text for codes, text in _HARDWARE_ERRORS.items() if code in codes)
    return f"hardware error {code}: {next(meanings, 'look it up in the manual of the source')}"


def self_test_verdict(values: list[str]) -> list[Check]:
    """The values of the reply to `ZTR`, as checks. A worn cathode still works, so it is no failure."""
    cathode, highest_v, lowest_v, mean_v = values[:4]
    wear = "; it is worn, so plan to replace the tube" if int(cathode) == _WORN_CATHODE else ""
    checks = [
        Check("cathode", True, f"{cathode} on a scale from 5 (good) to 1{wear}"),
        Check("supply", True, f"{mean_v} V, from {lowest_v} to {highest_v} V"),
    ]
    for circuit, flag in zip(_CIRCUITS, values[4:7], strict=True):
        if flag == "0":
            checks.append(Check(circuit, True, "normal"))
        else:
            checks.append(Check(circuit, False, "abnormal", "switch the power off and contact Hamamatsu"))
    checks.append(Check("boards", True, f"{int(values[7])} and {int(values[8])} °C"))
    return checks


def parse_reply(command: str, line: bytes) -> list[str]:
    """The values in the reply to `command`. Except for `TYP` and `ZTR`, they are whole numbers."""
    line = line.strip(b" \r\n")
    garbled = BadReply(f"garbled reply {line[:40]!r} to `{command}`")
    if not _WORDS.fullmatch(line):
        raise garbled
    (name, *sent), (echo, *values) = command.split(), line.decode().split()
    if line == UNKNOWN_COMMAND:
        raise BadReply(f"`{command}` was not recognised ({line.decode()})")
    if echo == "ERR" and len(values) == 2 and _is_number(values[0]) and values[1] not in _NAMES - {name}:
        raise Refusal(command, int(values[0]))
    if echo != name:
        raise garbled
    if name == "TYP":
        fits = bool(values)
    elif name == "ZTR":
        fits = _VERDICT.fullmatch(" ".join(values)) is not None
    elif not all(map(_is_number, values)):
        fits = False
    elif name in _QUERIES:
        limits = _QUERIES[name]
        fits = len(values) == len(limits) and all(int(v) <= n for v, n in zip(values, limits, strict=True))
    elif name in _ACTIONS:
        fits = len(values) <= 1  # one sibling tube's driver expects a number after WUP
    else:
        fits = list(map(int, values)) == list(map(int, sent))
    if not fits:
        raise garbled
    return values


def _is_number(word: str) -> bool:
    return word.isdigit() and len(word) <= 9


class BadLine(CommunicationError):
    """The port is open, but the tube's replies are absent or garbled."""


class Link:
    """The serial line: one command, one reply, and the way back when they fall out of step."""

    def __init__(self, address: str, baud: int, timeout_s: float) -> None:
        self.lock = threading.RLock()
        self._address, self._baud, self._timeout_s = address, baud, timeout_s
        self._resources = ExitStack()
        self._port: serial.SerialBase | None = None
        self._received = b""
        self._in_step = False

    @property
    def is_open(self) -> bool:
        return self._port is not None

    def open(self, urgent: str = "") -> None:
        """Open the port and fall in step with the tube. `urgent` is written before anything is read."""
        address, is_url = self._address, "://" in self._address
        try:
            # Claimed before opening, because opening alone can disturb the first user.
            self._resources.enter_context(
                claim(f"the source at {address}", address if is_url else os.path.realpath(address))
            )
            self._port = self._resources.enter_context(self._open_port())
            if urgent:
                self.blurt(urgent)
            self._greet()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with self.lock, self._resources:
            self._port, self._in_step = None, False

    def ask(self, command: str, *, repeat: bool = True) -> list[str]:
        """Send a command and return the values of its reply. Without `repeat` it is sent at most once."""
        with self.lock:
            problems: list[BadReply] = []
            while len(problems) < _ATTEMPTS:
                sent = False
                try:
                    if not self._in_step or self._receive(0):
                        self._resynchronise(_SPOILER)
                    sent = True
                    return self._exchange(command)
                except BadReply as problem:
                    problems.append(problem)
                    traffic.debug("%s", problem)
                if sent and not repeat:
                    break
            story = f"{problems[0]}, then {problems[-1]}" if problems[1:] else problems[0]
            raise CommunicationError(f"the source at {self._address}: {story}; check the serial line")

    def numbers(self, query: str) -> list[int]:
        return [int(value) for value in self.ask(query)]

    def send_first(self, command: str) -> None:
        """Send a command that cannot wait until the line is in step again, then have it confirmed."""
        with self.lock:
            if not self._in_step:
                self.blurt(command)
            self.ask(command)

    def blurt(self, command: str) -> None:
        """Write a command now, whoever has the line. The stray replies make the next reader resynchronise."""
        self._write(_SPOILER)
        self._write(command)

    def _open_port(self) -> serial.SerialBase:
        write_timeout = None if self._address.startswith("rfc2217:") else self._timeout_s  # unsupported there
        try:
            return serial.serial_for_url(
                self._address, self._baud, timeout=0, write_timeout=write_timeout, exclusive=True
            )
        except (OSError, ValueError) as error:
            number = getattr(error, "errno", None)
            if number in (errno.EAGAIN, errno.EBUSY):
                raise BusyError(f"{self._address} is in use by another program; close that first") from None
            cause = os.strerror(number) if number else str(error).rpartition(": ")[2]
            raise CommunicationError(
                f"cannot open {self._address} ({cause}); check source.options.port, the cable "
                "and your permission to use the port"
            ) from None

    def _greet(self) -> None:
        # The tube answers the first command after power-on with an error, whatever it was.
        for _ in range(_ATTEMPTS):
            try:
                self._resynchronise("")
            except BadReply as error:
                problem = error
            else:
                return
        raise BadLine(
            f"the source at {self._address}: {problem}; check its power, the cable and source.options.baud"
        )

    def _exchange(self, command: str) -> list[str]:
        self._in_step = False  # and so it stays if a signal interrupts the wait
        self._write(command)
        line = self._read_line(time.monotonic() + self._timeout_s)
        if line is None:
            partial = f"partial reply {self._received[:40]!r}" if self._received else "no reply"
            raise BadReply(f"{partial} to `{command}` in {self._timeout_s:g} s")
        try:
            values = parse_reply(command, line)
        except Refusal:
            self._in_step = True
            raise
        self._in_step = True
        return values

    def _resynchronise(self, nonsense: str) -> None:
        """Send what the tube cannot understand, and discard all up to its complaint."""
        self._in_step, self._received = False, b""
        deadline, heard = time.monotonic() + self._timeout_s, b""
        self._write(nonsense)
        while (line := self._read_line(deadline)) is not None:
            if line.endswith(UNKNOWN_COMMAND):
                while self._receive(_QUIET_S) and time.monotonic() < deadline:
                    pass  # that may have been the complaint about an earlier attempt
                self._in_step, self._received = True, b""
                return
            heard = line
        heard = heard or self._received
        raise BadReply(f"garbled reply {heard[:40]!r}" if heard else f"no reply in {self._timeout_s:g} s")

    def _read_line(self, deadline: float) -> bytes | None:
        while b"\r" not in self._received:
            left = deadline - time.monotonic()
            # One more look after the deadline: this process may be what was slow.
            self._receive(max(left, 0))
            if left <= 0 and b"\r" not in self._received:
                return None
        line, _, self._received = self._received.partition(b"\r")
        return line

    def _receive(self, wait_s: float) -> bool:
        port = self._require_port()
        if wait_s:
            try:
                select.select([port], [], [], wait_s)
            except (OSError, ValueError):  # a Windows or RFC 2217 port has no descriptor to wait on
                time.sleep(min(wait_s, 0.002))
        try:
            data = port.read(4096).replace(b"\n", b"")
        except OSError as error:
            raise self._lost(error) from None
        if data:
            traffic.debug("< %r", data)
            self._received = (self._received + data)[-4096:]
        return bool(data)

    def _write(self, command: str) -> None:
        data = command.encode() + b"\r"
        traffic.debug("> %r", data)
        try:
            self._require_port().write(data)
        except OSError as error:
            raise self._lost(error) from None

    def _require_port(self) -> serial.SerialBase:
        if self._port is None:
            raise CommunicationError(f"the source at {self._address} is not connected")
        return self._port

    def _lost(self, error: OSError) -> CommunicationError:
        traffic.debug("%s", error)
        return CommunicationError(
            f"lost the connection to the source at {self._address}; it was unplugged, "
            "or its serial server is serving another computer"
        )
