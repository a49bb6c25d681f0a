"""What the user asks of a reconstruction, and the grid of voxels that follows from it."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

import numpy as np

from px3ctl.config.experiment import MAX_BINNING
from px3ctl.errors import InputError, not_one_of
from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Cone
from px3ctl.processing.ramp_filter import DEFAULT_FILTER, WINDOWS
from px3ctl.reconstruction.rings import RING_METHODS, require_algotom
from px3ctl.storage.scan_index import ScanIndex, Turn

_FEWEST_COLUMNS = 16
_MAX_TILT_DEG = 10.0


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `px3ctl.reconstruct`, which describes them."""

    binning: int | None = None
    slices: str | tuple[int, int] | None = None
    quick: bool = False
    filter: str = DEFAULT_FILTER
    rings: str = RING_METHODS[0]
    axis_offset_px: float | None = None
    axis_tilt_deg: float | None = None
    elements: tuple[str, ...] | None = None
    maps: tuple[str, ...] | None = None
    regions: dict[str, str] = field(default_factory=dict)
    threads: int | None = None

    def __post_init__(self) -> None:
        for name, value, known in (("filter", self.filter, WINDOWS), ("rings", self.rings, RING_METHODS)):
            if value not in known:
                raise InputError(f"{name}: {not_one_of(str(value), known)}")
        if self.rings == "stripes":
            require_algotom()
        if self.binning is not None and self.binning not in range(1, MAX_BINNING + 1):
            raise InputError(f"binning: must be a whole number from 1 to {MAX_BINNING}, not {self.binning}")
        if self.threads is not None and self.threads < 1:
            raise InputError(f"threads: must be 1 or more, not {self.threads}")
        if self.quick and self.slices is not None:
            raise InputError("quick makes the central slice alone; leave out either it or slices")
        if not math.isfinite(self.axis_offset_px or 0):
            raise InputError(f"axis_offset_px: must be a finite number, not {self.axis_offset_px}")
        if not abs(self.axis_tilt_deg or 0) <= _MAX_TILT_DEG:
            raise InputError(f"axis_tilt_deg: must lie within ±{_MAX_TILT_DEG:g}, not {self.axis_tilt_deg}")


@dataclass(frozen=True)
class Piece:
    """The slices that one turn gives."""

    turn: Turn
    first: int
    """In the volume that is written."""
    count: int
    first_z: float
    """Its height in the turn's own cone."""


class Grid:
    """The voxels. Vertical steps are joined into one volume, each slice from the turn that is nearest.

    Attributes:
        cone: Binned, with its axis in the centre.
        slices: Those to make, of the whole volume.
        z_mm: Of each, along rising rows, from where the middle row is at a vertical position of zero.
    """

    def __init__(self, index: ScanIndex, request: Request) -> None:
        detector = index.config.detector
        self.binning = int(request.binning or index.experiment.scan.binning)
        if self.binning > min(detector.rows, detector.columns // _FEWEST_COLUMNS):
            raise InputError(
                f"binning: {self.binning} leaves too little of {detector.rows} × {detector.columns} pixels"
            )
        self.cone = Cone.of(index.config, self.binning)
        self._turns = index.turns
        heights = self._heights(0)
        whole = self.cone.rows + round(heights[-1] - heights[0])
        self.slices = _chosen_slices(request, whole)
        self._z = heights[0] + self.cone.v[0] + np.array(self.slices)
        self.z_mm: Floats = self._z * self.cone.voxel_mm
        self.times = index.turns[-1].time + 1

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.slices), self.cone.columns, self.cone.columns

    def pieces(self, time: int) -> list[Piece]:
        turns = [turn for turn in self._turns if turn.time == time]
        heights = self._heights(time)
        nearest = np.abs(self._z[:, None] - heights).argmin(axis=1)
        pieces = []
        for number, turn in enumerate(turns):
            if (own := np.flatnonzero(nearest == number)).size:
                pieces.append(Piece(turn, int(own[0]), own.size, float(self._z[own[0]] - heights[number])))
        return pieces

    def _heights(self, time: int) -> Floats:
        """In voxels. Lifting the sample brings what lay at higher rows into view."""
        return np.array([turn.vertical_mm / self.cone.voxel_mm for turn in self._turns if turn.time == time])


def _chosen_slices(request: Request, whole: int) -> range:
    if request.quick:
        return range(whole // 2, whole // 2 + 1)
    if request.slices is None:
        return range(whole)
    text = request.slices if isinstance(request.slices, str) else ":".join(map(str, request.slices))
    found = re.fullmatch(r"\s*(\d{0,9})\s*:\s*(\d{0,9})\s*", text)
    if found is None:
        raise InputError(f"slices: {text!r} is not of the form FIRST:STOP")
    chosen = range(int(found[1] or 0), int(found[2] or whole))
    if not chosen or chosen.stop > whole:
        raise InputError(f"slices: {text} must rise and lie within 0:{whole}, the slices at this binning")
    return chosen
