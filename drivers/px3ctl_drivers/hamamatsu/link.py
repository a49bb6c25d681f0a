"""The serial line: one command, one reply, and the way back when they fall out of step."""

from __future__ import annotations

import errno
import logging
import os
import select
import threading
import time
from contextlib import ExitStack

import serial

from px3ctl.errors import BusyError, CommunicationError
from px3ctl_drivers.claim import claim
from px3ctl_drivers.hamamatsu.protocol import UNKNOWN_COMMAND, BadReply, Refusal, parse_reply

traffic = logging.getLogger("px3ctl.traffic.source")

_ATTEMPTS = 3
_QUIET_S = 0.03
# Unlike a bare CR, this spoils a half-received command instead of completing it.
_SPOILER = "?"


class BadLine(CommunicationError):
    """The port is open, but the tube's replies are absent or garbled."""


class Link:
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
