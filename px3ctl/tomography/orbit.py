"""How much each ray counts, for a full turn, a short scan, or a scan that is still under way."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from px3ctl.physics.grid import Floats

TURN = 2 * math.pi
_LONGEST_GAP = 3.5  # in usual steps; a longer one opens the turn
_TAPER_RAD = math.radians(20)


class Orbit:
    """The angles of a scan's views, in any order and at any spacing.

    Attributes:
        angles_rad: As given.
        is_closed: Whether the views go all the way round.
        along_rad: Each view's angle from the start of the arc.
        span_rad: The length of the arc.
        share_rad: The part of the arc that each view stands for.
    """

    def __init__(self, angles_deg: ArrayLike) -> None:
        self.angles_rad: Floats = np.radians(np.asarray(angles_deg, dtype=float))
        wrapped = np.round(self.angles_rad % TURN, 9) % round(TURN, 9)
        distinct, which, repeats = np.unique(wrapped, return_inverse=True, return_counts=True)
        gaps = np.diff(distinct, append=distinct[0] + TURN)
        widest = int(gaps.argmax())
        step = _usual_step(np.delete(gaps, widest))
        self.is_closed = bool(gaps[widest] <= min(_LONGEST_GAP * step, math.pi / 2 + 1e-6))
        if not self.is_closed:
            gaps[widest] = step
        start = distinct[(widest + 1) % distinct.size] - gaps[widest] / 2
        self.along_rad: Floats = (wrapped - start) % TURN
        self.span_rad = float(gaps.sum())
        self.share_rad: Floats = ((gaps + np.roll(gaps, 1)) / 2 / repeats)[which]

    def __len__(self) -> int:
        return self.angles_rad.size

    def opposite_rad(self, along_rad: Floats, fan_rad: Floats) -> Floats:
        """Where on the arc the same line is seen from its other end, at the opposite fan angle."""
        return np.asarray((along_rad + math.pi + 2 * fan_rad) % TURN)

    def weights(self, views: slice, fan_rad: Floats) -> Floats:
        """Shape (view, column), in radians. The two rays along any line add up to one view's share.

        On an open arc they fade into each other near its ends, as Parker's weights do.
        """
        share = self.share_rad[views, None]
        if self.is_closed:
            return np.broadcast_to(share / 2, (share.size, fan_rad.size))
        along = self.along_rad[views, None]
        own = self._window(along)
        return np.asarray(share * own / (own + self._window(self.opposite_rad(along, fan_rad))))

    def _window(self, along_rad: Floats) -> Floats:
        inside = np.minimum(along_rad, self.span_rad - along_rad)
        return np.asarray(np.sin(np.clip(inside / _TAPER_RAD, 0, 1) * math.pi / 2) ** 2)


def _usual_step(gaps: Floats) -> float:
    """The gap that a random direction falls into, so that views at almost one angle do not shrink it."""
    if not gaps.size:
        return math.radians(1)
    ordered = np.sort(gaps)
    return float(ordered[np.searchsorted(np.cumsum(ordered), ordered.sum() / 2)])
