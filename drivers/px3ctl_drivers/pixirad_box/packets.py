"""From datagrams to counts: sorting them into whole frames by the firmware's labels, and decoding them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from ipaddress import IPv4Address
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl.errors import FrameError

Indices = NDArray[np.intp]

_HIGH_COUNTER = 0x80
_CALIBRATION = 0x40
_DAMAGED = 0x20
_SLOTS = 256
_COMPARED = slice(0, pixirad.PACKET_DATA.stop)
_LANES = 16
_PACKET_BYTES = pixirad.PACKET_DATA.stop - pixirad.PACKET_DATA.start
# Each stage of a 16 × 16 bit transposition swaps blocks of one size, in four words at once.
_STAGES = (
    (8, np.uint64(0x00FF_00FF_00FF_00FF)),
    (4, np.uint64(0x0F0F_0F0F_0F0F_0F0F)),
    (2, np.uint64(0x3333_3333_3333_3333)),
    (1, np.uint64(0x5555_5555_5555_5555)),
)


class FramePackets(NamedTuple):
    """Where each image's datagrams lie, in the order of their ids."""

    low: Indices
    high: Indices


class Packets:
    """The image packets of one box, among all the datagrams that arrived."""

    def __init__(
        self,
        datagrams: NDArray[np.uint8],
        lengths: NDArray[np.uint32],
        senders: NDArray[np.uint32],
        host: str,
    ) -> None:
        labels = datagrams[:, :4].astype(np.intp)
        ours = senders == int(IPv4Address(host))
        whole = lengths == pixirad.DATAGRAM_BYTES
        usable = ours & whole & (labels[:, 0] & (_CALIBRATION | _DAMAGED) == 0)
        self.datagrams = datagrams
        self.places = np.flatnonzero(usable)
        self.is_high = labels[usable, 0] & _HIGH_COUNTER != 0
        self.slots = labels[usable, 1]
        self.ids = labels[usable, 2] << 8 | labels[usable, 3]
        self._strangers = senders[~ours]
        self._odd_lengths = lengths[ours & ~whole]
        self._odd_tags = labels[ours & whole & ~usable, 0]

    def __len__(self) -> int:
        return len(self.places)

    def data(self, image: Indices) -> NDArray[np.uint8]:
        return self.datagrams[image, pixirad.PACKET_DATA]

    def tally(self, expected: int) -> str:
        """What arrived, in words."""
        parts = [f"{len(self)} of {expected} packets arrived"]
        if self._strangers.size:
            parts.append(
                f"{self._strangers.size} came from {IPv4Address(int(self._strangers[0]))}, not from host"
            )
        if self._odd_lengths.size:
            length = int(self._odd_lengths[0])
            size = f"over {pixirad.DATAGRAM_BYTES}" if length > pixirad.DATAGRAM_BYTES else length
            parts.append(f"{self._odd_lengths.size} had another length, such as {size} bytes")
        if self._odd_tags.size:
            parts.append(f"{self._odd_tags.size} had a tag of no image, such as {self._odd_tags[0]:#04x}")
        return ", and ".join(parts)


@dataclass(frozen=True)
class Dialect:
    """How one firmware labels its packets."""

    image_packets: int
    id_period: int
    counts_slots: bool
    marks_high: bool

    @property
    def names_each_packet(self) -> bool:
        return self.id_period == self.image_packets and self.counts_slots and self.marks_high

    def frames(self, packets: Packets, asked: int) -> list[FramePackets]:
        """The frames that are certainly whole, in the order of their exposures."""
        frames = self._by_label(packets) if self.names_each_packet else self._by_order(packets, asked)
        return frames if len(frames) <= asked else []  # else they are another program's

    def _by_label(self, packets: Packets) -> list[FramePackets]:
        known = packets.ids < self.image_packets
        slots = packets.slots[known]
        ids = packets.ids[known]
        places = packets.places[known]
        table = np.full((_SLOTS, self.image_packets), -1, np.intp)
        table[slots, ids] = places
        whole = np.asarray((table >= 0).all(axis=1))
        whole[packets.slots[~known]] = False
        # Of two packets with the same label and other data, neither can be trusted.
        doubled = np.flatnonzero(table[slots, ids] != places)
        differ = _differ(packets, places[doubled], table[slots[doubled], ids[doubled]])
        whole[slots[doubled[differ]]] = False
        has_high = np.bincount(slots[packets.is_high[known]], minlength=_SLOTS) > 0
        has_low = np.bincount(slots[~packets.is_high[known]], minlength=_SLOTS) > 0
        high_slots = np.flatnonzero(whole & ~has_low & np.roll(whole & ~has_high, -1))
        frames = [FramePackets(low=table[(slot + 1) % _SLOTS], high=table[slot]) for slot in high_slots]
        return sorted(frames, key=lambda frame: frame.high.mean())

    def _by_order(self, packets: Packets, asked: int) -> list[FramePackets]:
        """Without full labels, only a sequence that came complete and in order can be told apart."""
        repeats = np.flatnonzero(packets.ids[1:] == packets.ids[:-1]) + 1
        copies = repeats[~_differ(packets, packets.places[repeats], packets.places[repeats - 1])]
        kept = np.delete(np.arange(len(packets)), copies)
        if kept.size != 2 * asked * self.image_packets:
            return []
        images = kept.reshape(asked, 2, self.image_packets)
        in_order = (packets.ids[images] == np.arange(self.image_packets) % self.id_period).all()
        slots = packets.slots[images].reshape(-1, self.image_packets)
        slots_agree = ((slots - slots[0, 0]) % _SLOTS == np.arange(len(slots))[:, None]).all()
        counters_agree = packets.is_high[images[:, 0]].all() and not packets.is_high[images[:, 1]].any()
        if (
            not in_order
            or (self.counts_slots and not slots_agree)
            or (self.marks_high and not counters_agree)
        ):
            return []
        return [FramePackets(low=packets.places[low], high=packets.places[high]) for high, low in images]


def _differ(packets: Packets, first: Indices, second: Indices) -> NDArray[np.bool_]:
    return np.asarray(
        (packets.datagrams[first, _COMPARED] != packets.datagrams[second, _COMPARED]).any(axis=1)
    )


class Survey:
    """What two sequences of one frame each show of the firmware. A few damaged packets do not sway it."""

    def __init__(self, sequences: list[Packets], image_packets: int) -> None:
        self.sequences = sequences
        self._image_packets = image_packets
        self._ids = np.concatenate([packets.ids for packets in sequences])
        self.slots: list[int] = []
        self.counter_bits: list[int] = []
        for packets in sequences:
            third = len(packets) // 3
            for image in (slice(0, third), slice(-third, None)) if third else ():
                self.slots.append(_commonest(packets.slots[image]))
                self.counter_bits.append(_commonest(packets.is_high[image]))

    @property
    def is_complete(self) -> bool:
        """Whether enough of each image came to judge by."""
        return all(1.6 <= _distinct(packets) / self._image_packets <= 2.4 for packets in self.sequences)

    @property
    def lacks_packets(self) -> bool:
        return any(len(packets) < 2 * self._image_packets for packets in self.sequences)

    def describe(self) -> dict[str, str]:
        first = self.sequences[0]
        return {
            "packets": "; ".join(packets.tally(2 * self._image_packets) for packets in self.sequences),
            "first bytes": ", ".join(bytes(row[:4]).hex(" ") for row in first.datagrams[:3]) or "none",
            "packet ids": f"{self._ids.min()} to {self._ids.max()}" if self._ids.size else "none",
            "slots": " ".join(map(str, self.slots)) or "none",
            "counter bits": " ".join(map(str, self.counter_bits)) or "none",
        }

    def dialect(self) -> Dialect:
        """Raises FrameError, with the cause, where no frame could be trusted."""
        if not self.is_complete:
            raise FrameError(
                f"the box did not send the two images of a frame: {self.describe()['packets']}; check "
                "detector.options.listen and image_port, the firewall, the receive buffer "
                "and detector.columns"
            )
        if np.mean(self._ids >= self._image_packets) > 0.1:
            swapped = (self._ids & 0xFF) << 8 | self._ids >> 8
            cause = "low byte first" if np.median(swapped) < self._image_packets else "in an unknown way"
            raise _unknown_firmware(f"numbers its packets {cause}")
        marks_high = self.counter_bits == [1, 0, 1, 0]
        if not marks_high and len(set(self.counter_bits)) > 1:
            raise _unknown_firmware(
                f"sets the counter bits of two frames to {self.describe()['counter bits']}, not 1 0 1 0, "
                "so that the low bin cannot be told from the high"
            )
        full_ids = np.mean(self._ids >= pixirad.PACKET_GROUP) > 0.1
        return Dialect(
            image_packets=self._image_packets,
            id_period=self._image_packets if full_ids else pixirad.PACKET_GROUP,
            counts_slots=bool((np.diff(self.slots) % _SLOTS == 1).all()),
            marks_high=marks_high,
        )


def _distinct(packets: Packets) -> int:
    """The number of packets, without those that repeat the id before them."""
    return len(packets) - int(np.count_nonzero(packets.ids[1:] == packets.ids[:-1]))


def _commonest(values: NDArray[np.intp] | NDArray[np.bool_]) -> int:
    return int(np.bincount(values).argmax())


def _unknown_firmware(habit: str) -> FrameError:
    return FrameError(f"this box's firmware {habit}; px3ctl doctor --frames shows what it sends")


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
    """Turns the data of an image's packets into counts, for images of one size.

    The data are big-endian 16-bit words, indexed [step][counter bit, highest first][module]. Each of a word's
    16 bits belongs to one lane, and a step is one pixel of every lane. The working memory is reused, so one
    thread at a time may call it.
    """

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
