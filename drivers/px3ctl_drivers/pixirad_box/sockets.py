"""The UDP sockets, and receiving an image's datagrams as fast as they come."""

from __future__ import annotations

import ctypes
import errno
import select
import socket
import struct
import sys
import threading
import time
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import BusyError, CommunicationError

SILENCE_S = 0.02
_ROW_BYTES = pixirad.DATAGRAM_BYTES + 8  # so that a datagram that is too long shows
_WANTED_BUFFER_BYTES = 64 * 2**20
_LONGEST_CALL_S = 0.25
_MOST_LEFT_OVER = 200_000


class _Vector(ctypes.Structure):
    _fields_ = (("base", ctypes.c_size_t), ("length", ctypes.c_size_t))


class _Header(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_size_t),
        ("name_length", ctypes.c_uint32),
        ("vectors", ctypes.c_size_t),
        ("vector_count", ctypes.c_size_t),
        ("control", ctypes.c_size_t),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Message(ctypes.Structure):
    _fields_ = (("header", _Header), ("length", ctypes.c_uint))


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
        self._udp = udp
        self._rows = np.empty((capacity, _ROW_BYTES), np.uint8)
        self._senders = np.zeros(capacity, _SENDER)
        self._vectors = np.zeros(capacity, np.dtype(_Vector))
        self._messages = np.zeros(capacity, np.dtype(_Message))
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
    def capacity(self) -> int:
        return len(self._rows)

    @property
    def is_full(self) -> bool:
        return self.count == len(self._rows)

    def receive(self, more: int) -> None:
        """Start to gather this many more datagrams."""
        if not self.count:
            self._discard_old()
        goal = min(self.count + more, len(self._rows))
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

    def datagrams(self) -> NDArray[np.uint8]:
        """Shape (datagram, byte), in the order of arrival."""
        return self._rows[: self.count, : pixirad.DATAGRAM_BYTES]

    def lengths(self) -> NDArray[np.uint32]:
        return self._messages["length"][: self.count]

    def senders(self) -> NDArray[np.uint32]:
        """IPv4 addresses, as numbers."""
        return self._senders["address"][: self.count]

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
