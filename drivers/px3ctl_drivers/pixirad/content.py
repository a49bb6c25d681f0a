"""Finds in the pixels what the IOC does not report: packets that are missing or misplaced.

The IOC gathers each image in the buffer that held the one before. After a lost packet, the next one lies
a place too early, and a place keeps the previous image's pixels. After a swap, two lie a place too early;
after a late copy, two lie anywhere.
To fall out of step without leaving `Acquire` stuck, it must skip a group of packets, which keeps them too.

Images are in the IOC's order, (column, row). A packet holds a run of steps; a step is one pixel of each
lane of 32 columns, and the steps run along the lane, row by row from the last.
"""

from __future__ import annotations

import math
from typing import Literal

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from px3ctl import pixirad
from px3ctl_drivers.pixirad_common.detector import Lost

Image = NDArray[np.uint16]
Counts = NDArray[np.int64]
Slopes = NDArray[np.int8]
Scores = NDArray[np.float64]
"""For each packet, in standard deviations."""

_LANE = pixirad.LANE_COLUMNS
_OCTET = 8  # steps; packets begin at multiples of it
_MODULE_PACKET_STEPS = 48
_TELLING_PIXELS = 40
_SIGMAS = 5.5
_SUSPECTS = 3
_SUSPECT_SIGMAS = 4.0
_MEMORY = 8  # frames
_SLOPE_VARIANCE = 1.22  # neighbouring slopes share a pixel


class PacketLayout:
    """Where the packets lie in an image of one or two modules."""

    def __init__(self, rows: int, columns: int) -> None:
        self.rows = rows
        self.columns = columns
        self.lanes = math.ceil(columns / _LANE)
        modules = math.ceil(columns / pixirad.MODULE_COLUMNS)
        self.packet_steps = _MODULE_PACKET_STEPS // min(modules, 2)
        self.packets = math.ceil(rows * _LANE * modules / _MODULE_PACKET_STEPS)
        """Without the padding."""

    def by_lane(self, image: Image) -> Image:
        """Shape (lane, column of the lane, row)."""
        if missing := self.lanes * _LANE - self.columns:
            image = np.pad(image, ((0, missing), (0, 0)))
        return image.reshape(self.lanes, _LANE, self.rows)

    def per_step(self, marked: NDArray[np.bool_]) -> Counts:
        """How many pixels of each step are marked, in the order of sending."""
        counts = marked.view(np.uint8).sum(axis=0, dtype=np.uint8 if self.lanes < 256 else np.uint16)
        return np.asarray(counts[:, ::-1].T.ravel(), np.int64)

    def per_packet(self, per_step: Counts) -> Counts:
        return _sums(per_step, self.packet_steps)

    def name(self, packet: int) -> str:
        first = self.rows - 1 - packet * self.packet_steps // _LANE
        return f"packet {packet}, near row {max(first, 0)}"


class DamageWatch:
    """Holds each frame against the one before it."""

    def __init__(self, layout: PacketLayout) -> None:
        self._layout = layout
        self._last_image: Image | None = None
        self._patterns: list[Slopes] = []
        """For each bin, the slopes of recent frames, summed."""
        self.last_id: int | None = None

    def forget(self) -> None:
        self.last_id = None

    def note(self, unique_id: int, last_image: Image) -> None:
        """Of an array that is not examined, keep what the IOC's buffer still holds."""
        self.last_id = unique_id
        self._last_image = self._layout.by_lane(last_image)

    def examine(self, unique_id: int, colours: Image) -> bool:
        """Raise Lost for a damaged frame. Returns whether its pixels prove that no group was skipped."""
        if self._last_image is None or self.last_id != unique_id - 1:
            raise Lost("the array before this one is unknown")
        low, high = map(self._layout.by_lane, colours)
        proofs = [self._require_renewed(high, self._last_image), self._require_renewed(low, high)]
        slopes = [_slopes(low), _slopes(high)]
        self._require_in_place(slopes[0], slopes[1])
        self._require_in_place(slopes[1], slopes[0])
        self._hold_against_patterns(slopes)
        self.note(unique_id, colours[0])
        return all(proofs)

    def _hold_against_patterns(self, slopes: list[Slopes]) -> None:
        patterns = self._patterns
        self._patterns = slopes  # after an alarm they start afresh, so that a new scene cannot fail twice
        for now, pattern in zip(slopes, patterns, strict=False):
            self._require_in_place(now, np.sign(pattern))
            pattern += now
            np.clip(pattern, np.int8(-_MEMORY), np.int8(_MEMORY), out=pattern)
        self._patterns = patterns or slopes

    def _require_renewed(self, image: Image, previous: Image) -> bool:
        layout = self._layout
        changed = layout.per_step(image != previous)
        changed_packets = layout.per_packet(changed)
        # The last packet of data is followed by padding, which a loss puts in its place.
        if changed_packets.all() and image[:, -1, 0].any():
            return True
        counting = layout.per_step(image != 0)
        kept = (changed_packets == 0) & (layout.per_packet(counting) >= _TELLING_PIXELS)
        for packet in (*np.flatnonzero(kept), *self._cuts(changed), *self._cuts(counting)):
            raise Lost(f"the IOC missed a UDP packet ({layout.name(int(packet))})")
        changed_packets[:: pixirad.PACKET_GROUP] = 0  # a skip writes the first place of its group
        return bool(_sums(changed_packets, pixirad.PACKET_GROUP).all())

    def _cuts(self, marked: Counts) -> list[int]:
        """Packets without a marked pixel, that end in a row whose other part has many.

        No object or defect has such an edge, which recurs every 32 columns.
        """
        steps = self._layout.packet_steps
        blank = self._layout.per_packet(marked) == 0
        cuts = []
        for packet in np.flatnonzero(blank[1:] != blank[:-1]) + 1:
            edge = packet * steps
            row = edge - edge % _LANE
            rest_of_row = marked[row:edge] if blank[packet] else marked[edge : row + _LANE]
            if edge != row and rest_of_row.sum() >= _TELLING_PIXELS:
                cuts.append(int(packet if blank[packet] else packet - 1))
        return cuts

    def _require_in_place(self, slopes: Slopes, reference: Slopes) -> None:
        """Pixels differ in gain, so any two images share a pattern, which a misplaced packet takes along."""
        layout = self._layout
        octets = layout.packet_steps // _OCTET
        sigma = math.sqrt(_SLOPE_VARIANCE * layout.lanes * octets * (_OCTET - 1))
        in_place = _sums(_agreement(slopes, reference, 0), octets) / sigma
        one_early = _significance(_sums(_agreement(slopes, reference, octets), octets) / sigma)
        misplaced = np.nonzero((one_early > _SIGMAS) & (one_early > 2 * _significance(in_place)))[1].tolist()
        for packet in _weakest(in_place):
            elsewhere = _best_match(slopes, reference, packet, octets) / sigma
            if elsewhere > max(_SIGMAS, 2 * abs(in_place[packet])):
                misplaced.append(packet)
        if misplaced:
            raise Lost(f"UDP packets reached the IOC out of order ({layout.name(misplaced[0])})")


def colour_order(layout: PacketLayout, colours: Image) -> Literal["right", "wrong", "unknown"]:
    """Of a frame whose thresholds are so close that the high bin holds nearly all counts.

    Out of step, each image is made of two, and the first group of packets has the colours swapped.
    """
    low, high = map(layout.by_lane, colours)
    steps = layout.packet_steps * pixirad.PACKET_GROUP
    right = _sums(layout.per_step(high > low), steps)
    wrong = _sums(layout.per_step(low > high), steps)
    noise = 6 * np.sqrt(right + wrong + 1)
    few_hot_pixels = 0.02 * layout.lanes * min(steps, layout.rows * _LANE)
    if (wrong - right > noise + few_hot_pixels).any():
        return "wrong"
    return "right" if right[0] - wrong[0] > noise[0] + few_hot_pixels else "unknown"


def _sums(values: Counts, length: int) -> Counts:
    return np.add.reduceat(values, np.arange(0, values.size, length))


def _significance(alone: Scores) -> Scores:
    """Of each packet alone, and together with the next."""
    paired = (alone + np.append(alone[1:], 0)) / math.sqrt(2)
    return np.abs([alone, paired])  # threshold errors can make the patterns of the two bins opposite


def _weakest(in_place: Scores) -> list[int]:
    """The few packets that show the pattern far less than their neighbours."""
    strength = np.abs(in_place)
    around = sliding_window_view(np.pad(strength, 3, mode="reflect"), 7)
    lack = np.sort(around)[:, 3] - strength
    return [int(packet) for packet in np.argsort(-lack)[:_SUSPECTS] if lack[packet] > _SUSPECT_SIGMAS]


def _best_match(slopes: Slopes, reference: Slopes, packet: int, octets: int) -> int:
    """The best agreement of one packet with any packet of the reference."""
    _, row_octets, _, rows = slopes.shape
    agreement = np.zeros(row_octets * rows + octets, np.int64)
    for offset in range(octets):
        row, octet = divmod(packet * octets + offset, row_octets)
        if row < rows:
            own = slopes[:, octet, :, rows - 1 - row]
            with_each = (reference * own[:, None, :, None]).sum(axis=(0, 2), dtype=np.int16)
            agreement[: row_octets * rows - offset] += with_each[:, ::-1].T.ravel()[offset:]
    return int(np.abs(agreement[::octets]).max())


def _slopes(image: Image) -> Slopes:
    """Whether each pixel has more or fewer counts than the next, shape (lane, octet, pixel, row).

    Signs alone, so that edges, dead pixels and counter errors weigh no more than any other pixel.
    """
    octets = image.reshape(len(image), _LANE // _OCTET, _OCTET, -1)
    left = octets[:, :, :-1]
    right = octets[:, :, 1:]
    slopes: Slopes = (left > right).view(np.int8)
    slopes -= (left < right).view(np.int8)
    return slopes


def _agreement(slopes: Slopes, reference: Slopes, ahead: int) -> Counts:
    """For each octet in the order of sending: how well it matches the one `ahead` later in the reference."""
    lanes, octets, _, rows = slopes.shape
    agreement = np.zeros((octets, rows), np.int64)
    for octet in range(octets):
        rows_on, other = divmod(octet + ahead, octets)
        products = slopes[:, octet, :, rows_on:] * reference[:, other, :, : rows - rows_on]
        over_lanes = products.sum(axis=0, dtype=np.int8 if lanes < 128 else np.int16)
        agreement[octet, rows_on:] = over_lanes.sum(axis=0)
    return agreement[:, ::-1].T.ravel()
