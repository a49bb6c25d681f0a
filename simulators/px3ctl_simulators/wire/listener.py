"""How ADPixirad gathers packets into images, with all that follows from it.

It counts packets in groups of 45, writes each where it expected the next, and only then reads its id.
It has no time-out, and never finds the start of an image again.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from px3ctl_simulators.wire.packets import DATAGRAM_BYTES, GROUP, Image, decode, packet_count

_IMAGE_S = 0.0075


class Gathered(NamedTuple):
    pixels: NDArray[np.uint16]
    speed_mb_s: float
    """Its size over the time from its first packet to its last."""


class Listener:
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
