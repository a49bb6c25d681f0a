"""From the data of an image's packets to counts.

The data are big-endian 16-bit words, indexed [step][counter bit, highest first][module]. Each of a word's
16 bits belongs to one lane, and a step is one pixel of every lane.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad

_LANES = 16
_PACKET_BYTES = pixirad.PACKET_DATA.stop - pixirad.PACKET_DATA.start
# Each stage of a 16 × 16 bit transposition swaps blocks of one size, in four words at once.
_STAGES = (
    (8, np.uint64(0x00FF_00FF_00FF_00FF)),
    (4, np.uint64(0x0F0F_0F0F_0F0F_0F0F)),
    (2, np.uint64(0x3333_3333_3333_3333)),
    (1, np.uint64(0x5555_5555_5555_5555)),
)


@cache
def counts_by_code() -> NDArray[np.uint16]:
    """The count that each state of the shift register stands for. The one impossible state gives 0."""
    counts = np.zeros(2**pixirad.COUNTER_BITS, np.uint16)
    code = 0
    for count in range(pixirad.MAX_COUNT + 1):
        counts[code] = count
        feedback = ~(code >> 14 ^ code >> 13) & 1
        code = (code << 1 | feedback) % counts.size
    return counts


class Decoder:
    """For images of one size. It reuses its working memory, so one thread at a time may call it."""

    def __init__(self, rows: int, columns: int) -> None:
        self._rows = rows
        self._columns = columns
        self._modules = math.ceil(columns / pixirad.MODULE_COLUMNS)
        self._steps = rows * pixirad.LANE_COLUMNS
        self._bytes = self._steps * pixirad.COUNTER_BITS * self._modules * 2
        self.packets = pixirad.PACKET_GROUP * math.ceil(self._bytes / _PACKET_BYTES / pixirad.PACKET_GROUP)
        """In one image, padding included."""
        self._planes = np.empty((_LANES, self._modules, self._steps), np.uint16)
        self._spare = np.empty(self._planes.size // 8, np.uint64)
        self._codes = np.empty((rows, self._modules, _LANES, pixirad.LANE_COLUMNS), np.uint16)
        self._counts = counts_by_code()

    def decode(self, data: NDArray[np.uint8], out: NDArray[np.uint16]) -> None:
        """Fill `out` (row, column) from `data` (packet, byte), which is in the order of the packets' ids."""
        words = data.reshape(-1)[: self._bytes].view(">u2")
        by_bit = words.reshape(self._steps, pixirad.COUNTER_BITS, self._modules).transpose(1, 2, 0)
        self._planes[: pixirad.COUNTER_BITS] = by_bit[::-1]
        self._planes[pixirad.COUNTER_BITS :] = 0
        self._transpose_bits()
        by_lane = self._planes.reshape(_LANES, self._modules, self._rows, pixirad.LANE_COLUMNS)
        self._codes[::-1] = by_lane.transpose(2, 1, 0, 3)
        codes = self._codes.reshape(self._rows, -1)[:, : self._columns]
        self._counts.take(codes, out=out, mode="clip")  # no code needs clipping, but this mode is the fastest

    def _transpose_bits(self) -> None:
        """Plane k holds bit k of all 16 lanes. Make plane s hold all the bits of lane s."""
        planes = self._planes.reshape(_LANES, -1).view(np.uint64)
        for size, mask in _STAGES:
            pairs = planes.reshape(_LANES // size // 2, 2, -1)
            lower = pairs[:, 0]
            upper = pairs[:, 1]
            difference = self._spare.reshape(lower.shape)
            np.right_shift(lower, np.uint64(size), out=difference)
            difference ^= upper
            difference &= mask
            upper ^= difference
            difference <<= np.uint64(size)
            lower ^= difference
