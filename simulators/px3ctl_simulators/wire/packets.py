"""Images as the detector box sends them, what the network does to them, and how the IOC gathers them.

Shares no code with the drivers, so that each can show the other's mistakes. A sensor smaller than the
real one keeps the format: fewer rows make fewer packets, and unused columns are sent as zeros.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from px3ctl_simulators.wire.faults import Faults, SimulatedBoxOptions
from px3ctl_simulators.wire.sensor import SimulatedExposure

DATAGRAM_BYTES = 1448
DATA_BYTES = 1440
GROUP = 45
HIGH_COUNTER = 0x80
CALIBRATION = 0x40
_STATES = 32767
_LONGEST_DELAY = 60  # in packets
_IMAGE_S = 0.0075


@cache
def _codes() -> NDArray[np.uint16]:
    """The state of the shift register after each number of photons."""
    codes = [0]
    for _ in range(_STATES - 1):
        code = codes[-1]
        codes.append((code << 1 & 0x7FFF) | (code >> 14 == code >> 13 & 1))
    return np.array(codes, np.uint16)


def _depth(tag: int) -> int:
    return 9 if tag & CALIBRATION else 15


def data_bytes(shape: tuple[int, ...], tag: int = 0) -> int:
    columns, rows = shape
    return math.ceil(columns / 512) * 64 * rows * _depth(tag)


def packet_count(shape: tuple[int, ...], tag: int = 0) -> int:
    return GROUP * math.ceil(data_bytes(shape, tag) / DATA_BYTES / GROUP)


def encode(pixels: NDArray[np.uint16], tag: int = 0) -> NDArray[np.uint8]:
    """The data (packet, byte) of an image (column, row)."""
    columns, rows = pixels.shape
    modules = math.ceil(columns / 512)
    depth = _depth(tag)
    codes = np.zeros((modules * 512, rows), np.uint16)
    codes[:columns] = pixels if tag & CALIBRATION else _codes().take(pixels, mode="wrap")
    by_lane = codes.reshape(modules, 16, 32, rows)[:, ::-1, :, ::-1]
    in_order = np.ascontiguousarray(by_lane.transpose(3, 2, 0, 1))
    data = np.zeros(packet_count(pixels.shape, tag) * DATA_BYTES, np.uint8)
    words = data[: data_bytes(pixels.shape, tag)].view(np.uint16).reshape(rows * 32, depth, modules)
    for index in range(depth):
        plane = np.packbits((in_order & 1 << (depth - 1 - index)) != 0)
        words[:, index] = plane.view(np.uint16).reshape(-1, modules)
    return data.reshape(-1, DATA_BYTES)


def decode(data: NDArray[np.uint8], shape: tuple[int, ...], tag: int = 0) -> NDArray[np.uint16]:
    """The image (column, row) that `encode` would have made this data from."""
    columns, rows = shape
    depth = _depth(tag)
    bits = np.unpackbits(data.ravel()[: data_bytes(shape, tag)]).reshape(rows, 32, depth, -1, 16)
    codes = np.zeros_like(bits[:, :, 0], np.uint16)
    for index in range(depth):
        codes <<= 1
        codes |= bits[:, :, index]
    image = codes[::-1, :, :, ::-1].transpose(2, 3, 1, 0).reshape(-1, rows)[:columns]
    if tag & CALIBRATION:
        return image
    counts = np.zeros(_STATES + 1, np.uint16)
    counts[_codes()] = np.arange(_STATES)
    return counts[image]


@dataclass(eq=False)
class Image:
    """One counter of every pixel."""

    pixels: NDArray[np.uint16]
    tag: int
    slot: int
    ids: NDArray[np.uint16]
    """Of each packet, as a receiver reads them: high byte first."""
    exposure: SimulatedExposure

    @cached_property
    def datagrams(self) -> NDArray[np.uint8]:
        datagrams = np.zeros((self.ids.size, DATAGRAM_BYTES), np.uint8)
        datagrams[:, 0] = self.tag
        datagrams[:, 1] = self.slot
        datagrams[:, 2] = self.ids >> 8
        datagrams[:, 3] = self.ids & 0xFF
        datagrams[:, 4:-4] = encode(self.pixels, self.tag)
        return datagrams


class _Packet(NamedTuple):
    place: float
    """When it arrives, in packets from the start of the image being sent."""
    datagram: NDArray[np.uint8]
    is_copy: bool = False


class Cable:
    """Loses, doubles and delays packets: as the faults say, and at random."""

    def __init__(self, options: SimulatedBoxOptions, faults: Faults, seed: int) -> None:
        self._rates = np.array([options.loss, options.doubling, options.reordering])[:, None]
        self._faults = faults
        self._rng = np.random.default_rng(seed)
        self._delayed: list[_Packet] = []
        self.damaged_images = 0

    def carry(self, image: Image, *, is_last: bool) -> list[NDArray[np.uint8]] | None:
        """The datagrams that arrive while `image` is sent, or None if they are just its own, in order.

        A delayed packet can arrive during the next image, and a copy even during the next sequence.
        """
        count = image.ids.size
        lost, doubled, delayed = self._rng.random((3, count)) < self._rates
        delays = np.where(delayed, self._rng.uniform(1, _LONGEST_DELAY, count), 0.0)
        copy_delays = self._rng.choice([0.5, 2.5, _LONGEST_DELAY], count)
        faults = self._faults
        if faults.strikes("stuck-acquire"):
            lost[:] = True
        if faults.strikes("lost-packet"):
            lost[faults.packet("lost-packet") % count] = True
        if faults.strikes("doubled-packet"):
            struck = faults.packet("doubled-packet") % count
            doubled[struck] = True
            copy_delays[struck] = 0.5
        if faults.strikes("swapped-packets"):
            delays[faults.packet("swapped-packets") % count] = 1.5
        if not (lost.any() or doubled.any() or delays.any() or self._delayed):
            return None
        self.damaged_images += 1
        packets = self._delayed
        for index in np.flatnonzero(~lost):
            packets.append(_Packet(index + delays[index], image.datagrams[index]))
            if doubled[index]:
                packets.append(_Packet(index + copy_delays[index], image.datagrams[index], is_copy=True))
        arrived = []
        self._delayed = []
        for packet in sorted(packets, key=lambda packet: packet.place):
            if packet.place < count or (is_last and not packet.is_copy):
                arrived.append(packet.datagram)
            else:
                self._delayed.append(packet._replace(place=packet.place - count))
        return arrived


class Gathered(NamedTuple):
    pixels: NDArray[np.uint16]
    speed_mb_s: float
    """Its size over the time from its first packet to its last."""


class Listener:
    """How ADPixirad gathers packets into images, with all that follows from it.

    It counts packets in groups of 45, writes each where it expected the next, and only then reads its id.
    It has no time-out, and never finds the start of an image again.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._buffer = np.zeros((packet_count(shape), DATAGRAM_BYTES), np.uint8)
        self._unwritten: Image | None = None  # sound images are not encoded until damage needs their bytes
        self._place = 0
        self._begun_s = 0.0

    def receive(self, image: Image, damaged: list[NDArray[np.uint8]] | None, now_s: float) -> list[Gathered]:
        """The images that these packets complete."""
        if damaged is None and self._place == 0:
            self._unwritten = image
            return [Gathered(image.pixels, _speed_mb_s(image.ids.size, 0.0))]
        if self._unwritten is not None:
            self._buffer[: self._unwritten.ids.size] = self._unwritten.datagrams
            self._unwritten = None
        gathered = []
        for datagram in image.datagrams if damaged is None else damaged:
            if self._place == 0:
                self._begun_s = now_s
            self._buffer[self._place] = datagram
            packet_id = int(datagram[2]) << 8 | int(datagram[3])
            self._place += packet_id % GROUP - self._place % GROUP + 1
            tag = int(self._buffer[0, 0])
            if self._place >= packet_count(self._shape, tag):
                pixels = decode(self._buffer[:, 4:-4], self._shape, tag)
                gathered.append(Gathered(pixels, _speed_mb_s(self._place, now_s - self._begun_s)))
                self._place = 0
        return gathered


def _speed_mb_s(count: int, waited_s: float) -> float:
    return count * DATAGRAM_BYTES / 2**20 / (waited_s + _IMAGE_S)
