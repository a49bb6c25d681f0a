"""The network link to the box: its options, its UDP sockets, and receiving bursts as fast as they come."""

from __future__ import annotations

import ctypes
import errno
import select
import socket
import struct
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, Field, model_validator

from px3ctl import pixirad
from px3ctl.config.schema import Whole
from px3ctl.errors import BusyError, CommunicationError
from px3ctl.hal import Clock
from px3ctl.hal.device import polls
from px3ctl_drivers.pixirad_box.packets import Packets
from px3ctl_drivers.pixirad_common import commands
from px3ctl_drivers.pixirad_common.commands import CommandLine
from px3ctl_drivers.pixirad_common.detector import real_time_s
from px3ctl_drivers.pixirad_common.options import Address, BoxAddress, DetectorOptions, Port

_LARGEST_CONSTANTS = (7, 7, 7, 7, 7, 15)
SILENCE_S = 0.02
_ROW_BYTES = pixirad.DATAGRAM_BYTES + 8  # so that a datagram that is too long shows
_WANTED_BUFFER_BYTES = 64 * 2**20
_LONGEST_CALL_S = 0.25
_MOST_LEFT_OVER = 200_000
_ROOM = 2.2  # times the packets that are due, for doubled and stray ones
_LONGEST_PAUSE_S = 0.5
_POLL_S = 0.002


def _unit_constants(values: tuple[int, ...]) -> tuple[int, ...]:
    if len(values) != len(_LARGEST_CONSTANTS):
        raise ValueError(f"needs six integers, not {len(values)}")
    if not all(0 <= value <= largest for value, largest in zip(values, _LARGEST_CONSTANTS, strict=True)):
        raise ValueError("the first five must be from 0 to 7, and the last from 0 to 15")
    return values


class BoxOptions(DetectorOptions):
    """The driver's options. The address and the unit's constants have no defaults."""

    host: BoxAddress
    listen: Address
    image_port: Port = pixirad.IMAGE_PORT
    status_port: Port = pixirad.STATUS_PORT
    alarm_port: Port = pixirad.ALARM_PORT
    piii_conf: Annotated[tuple[Whole, ...], AfterValidator(_unit_constants)]
    vbg: Annotated[Whole, Field(ge=0, le=4095)]
    bias_mode: Literal["manual", "auto"] = "manual"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({self.image_port, self.status_port, self.alarm_port}) < 3:
            raise ValueError("image_port, status_port and alarm_port must differ")
        return self


# Linux's iovec, msghdr, mmsghdr and sockaddr_in.
_VECTOR = np.dtype([("base", np.uintp), ("length", np.uintp)])
_HEADER = np.dtype(
    [
        ("name", np.uintp),
        ("name_length", np.uint32),
        ("vectors", np.uintp),
        ("vector_count", np.uintp),
        ("control", np.uintp),
        ("control_length", np.uintp),
        ("flags", np.intc),
    ],
    align=True,
)
_MESSAGE = np.dtype([("header", _HEADER), ("length", np.uintc)], align=True)
_SENDER = np.dtype([("family_and_port", "u4"), ("address", ">u4"), ("padding", "u8")])
# One call receives a whole burst without Python's lock, which a busy thread can hold for an image's time.
_recvmmsg = ctypes.CDLL(None, use_errno=True).recvmmsg if sys.platform == "linux" else None


def listen(address: str, port: int, option: str) -> socket.socket:
    """A UDP socket that no other program shares. `option` names the port's setting, for errors."""
    udp = socket.socket(type=socket.SOCK_DGRAM)
    try:
        udp.bind((address, port))
    except OSError as error:
        udp.close()
        if error.errno == errno.EADDRINUSE:
            raise BusyError(
                f"UDP port {port} (detector.options.{option}) is in use; stop the IOC, or whichever "
                "program listens to the detector"
            ) from None
        raise CommunicationError(
            f"cannot listen on {address}:{port} ({error.strerror}); see detector.options.listen and {option}"
        ) from None
    return udp


def enlarge_buffer(udp: socket.socket) -> int:
    """Ask for a large receive buffer. Returns the bytes granted, as net.core.rmem_max counts them."""
    for halvings in range(10):
        with suppress(OSError):  # Linux caps the size; others refuse it
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _WANTED_BUFFER_BYTES >> halvings)
            break
    size = udp.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
    return size // 2 if sys.platform == "linux" else size


class Capture:
    """The datagrams of one sequence, gathered on a thread. Earlier ones are thrown away first."""

    def __init__(self, udp: socket.socket, capacity: int) -> None:
        self.capacity = capacity
        self._udp = udp
        self._rows = np.empty((capacity, _ROW_BYTES), np.uint8)
        self._senders = np.zeros(capacity, _SENDER)
        self._vectors = np.zeros(capacity, _VECTOR)
        self._messages = np.zeros(capacity, _MESSAGE)
        self._link_messages()
        self._thread: threading.Thread | None = None
        self._done = threading.Event()
        self._stop_by = float("inf")
        self.count = 0
        self.heard_s = time.monotonic()
        """When the latest datagrams were counted."""
        if _recvmmsg is not None:
            udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 0, int(SILENCE_S * 1e6)))

    @property
    def is_full(self) -> bool:
        return self.count == self.capacity

    def receive(self, more: int) -> None:
        """Start to gather this many more datagrams."""
        if not self.count:
            self._discard_old()
        goal = min(self.count + more, self.capacity)
        self._done.clear()
        self._thread = threading.Thread(target=self._fill, args=(goal,), name="px3ctl-images", daemon=True)
        self._thread.start()

    def wait(self, seconds: float) -> bool:
        """Whether as many have come as were asked for."""
        return self._done.wait(seconds)

    def stop(self) -> None:
        """Take what the socket still holds, and end the thread."""
        self._stop_by = time.monotonic() + _LONGEST_CALL_S
        if self._thread is not None:
            self._thread.join()

    def packets(self, host: str) -> Packets:
        """Those that have come from the box at `host`, in the order of arrival."""
        come = slice(self.count)
        datagrams = self._rows[come, : pixirad.DATAGRAM_BYTES]
        return Packets(datagrams, self._messages["length"][come], self._senders["address"][come], host)

    def _link_messages(self) -> None:
        def addresses(array: NDArray[np.generic]) -> NDArray[np.uintp]:
            return array.ctypes.data + np.arange(len(array), dtype=np.uintp) * array.strides[0]

        self._vectors["base"] = addresses(self._rows)
        self._vectors["length"] = _ROW_BYTES
        headers = self._messages["header"]
        headers["name"] = addresses(self._senders)
        headers["name_length"] = _SENDER.itemsize
        headers["vectors"] = addresses(self._vectors)
        headers["vector_count"] = 1

    def _discard_old(self) -> None:
        for _ in range(_MOST_LEFT_OVER):
            if not select.select([self._udp], [], [], 0)[0]:
                return
            with suppress(OSError):
                self._udp.recv(_ROW_BYTES)

    def _fill(self, goal: int) -> None:
        receive = self._receive_one if _recvmmsg is None else self._receive_many
        while self.count < goal and time.monotonic() < self._stop_by:
            stopping = self._stop_by < float("inf")
            received = receive(goal - self.count)
            if received:
                self.heard_s = time.monotonic()
                self.count += received
            elif stopping:
                break
        self._done.set()

    def _receive_many(self, most: int) -> int:
        limit = ctypes.create_string_buffer(struct.pack("ll", 0, int(_LONGEST_CALL_S * 1e9)))
        first = ctypes.c_void_p(self._messages[self.count :].ctypes.data)
        return max(_recvmmsg(self._udp.fileno(), first, most, 0, limit), 0) if _recvmmsg else 0

    def _receive_one(self, most: int) -> int:
        try:
            if not select.select([self._udp], [], [], SILENCE_S)[0]:
                return 0
            length, (sender, _) = self._udp.recvfrom_into(self._rows[self.count].data)
        except OSError:  # as Windows reports a datagram that is too long
            return 0
        self._messages["length"][self.count] = length
        self._senders["address"][self.count] = int.from_bytes(socket.inet_aton(sender))
        return 1


class _BoxBurst(NamedTuple):
    capture: Capture
    period_s: float
    due_s: float


@dataclass
class BoxBursts:
    """Short sequences of exposures. None is ever aborted, because that upsets the detector."""

    line: CommandLine
    udp: socket.socket
    options: BoxOptions
    clock: Clock
    image_packets: int
    asked: int = 0
    """The frames of the latest burst."""
    _running: _BoxBurst | None = None
    _spare: Capture | None = None
    _closed: bool = False

    @property
    def running(self) -> bool:
        return self._running is not None

    def close(self) -> None:
        self._closed = True
        if (burst := self._running) is not None:
            burst.capture.stop()

    def await_idle(self) -> None:
        """Let an abandoned burst run out, or the last sequence of a px3ctl that was killed."""
        if self.running:
            self.collect(lambda packets: len(packets) >= 2 * self.asked * self.image_packets)
        for _ in polls(self.options.timeout_s * self.clock.speed, _POLL_S * self.clock.speed, self.clock):
            if not self.line.is_acquiring():
                return
        raise BusyError(
            "the detector is still in a sequence, perhaps another program's; wait, because "
            "aborting one upsets it"
        )

    def start(self, frames: int, exposure_s: float, readout_s: float) -> None:
        self.await_idle()
        self._require_open()
        expected = 2 * frames * self.image_packets
        period_s = (exposure_s + readout_s) / self.clock.speed
        capture = self._fresh_capture(int(_ROOM * expected))
        capture.receive(expected)
        self.asked = frames
        self._running = _BoxBurst(capture, period_s, due_s=real_time_s(self.clock) + frames * period_s)
        self.line.order(
            commands.sequence(frames, exposure_s, automatic_bias=self.options.bias_mode == "auto")
        )

    def collect(self, suffice: Callable[[Packets], bool]) -> Packets:
        """The packets of the running burst: as soon as they `suffice`, or else when it is over."""
        burst = self._running
        if burst is None:
            raise CommunicationError("no sequence was started")
        capture = burst.capture
        self._spare = self._fresh_capture(capture.capacity)  # now, and not while the detector waits
        while not self._is_over(burst):
            if capture.wait(SILENCE_S):
                self._require_open()
                packets = capture.packets(self.options.host)
                if suffice(packets) or capture.is_full:
                    self._running = None
                    return packets
                capture.receive(2 * self.asked * self.image_packets)
        capture.stop()
        self._running = None
        return capture.packets(self.options.host)

    def _fresh_capture(self, capacity: int) -> Capture:
        spare = self._spare
        self._spare = None
        return spare if spare is not None and spare.capacity == capacity else Capture(self.udp, capacity)

    def _is_over(self, burst: _BoxBurst) -> bool:
        self._require_open()
        now = real_time_s(self.clock)
        silent_s = time.monotonic() - burst.capture.heard_s
        if now > burst.due_s + self.options.timeout_s:
            return not burst.capture.wait(0) or burst.capture.is_full
        if now < burst.due_s or not burst.capture.count or silent_s < SILENCE_S or burst.capture.wait(0):
            return False
        acquiring = self.line.is_acquiring()
        return silent_s > burst.period_s + _LONGEST_PAUSE_S if acquiring is None else not acquiring

    def _require_open(self) -> None:
        if self._closed:
            raise CommunicationError("the detector box is not connected")
