"""Choosing a few threshold pairs and their shares of the time, so that the worst element's variance is least.

Information adds over exposures, so the effect of exchanging one pair for any other is a small update of one
matrix. Exchanges are made until none helps, from several starts.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.grid import Floats
from px3ctl.planning.basis_materials import Criterion
from px3ctl.planning.rates import Pairs

_RIDGE = 1e-6  # of the mean information; it lets a design with too few pairs be compared
_HOPELESS = 1e3  # times the variance of all pairs together
_OUT_OF_REACH = 4  # times the variance of the worst element in its own feature
_SOFT_MAXIMUM = 8
_SHORTLIST = 3
_TRIAL_SHARES = np.array([0.5, 1.0, 1.7])
_MAX_MOVES = 40


@dataclass(frozen=True)
class Design:
    points: tuple[int, ...]
    """Indices into the pairs."""
    shares: Floats
    variance: float
    """Of the worst element after one second in all."""


class Designer:
    """Searches `scores` (ray, pair, bin, unknown), with a ray for each of the `criteria`."""

    def __init__(self, scores: Floats, pairs: Pairs, criteria: Sequence[Criterion]) -> None:
        self._pairs = pairs
        # In units of the mean information, every unknown is equally well known.
        size = np.sqrt(np.maximum((scores**2).mean(axis=(1, 2)), 1e-300))
        scaled = scores / size[:, None, None]
        values, vectors = np.linalg.eigh(np.einsum("rpbi,rpbj->rij", scaled, scaled) / scores.shape[1])
        whitening = vectors / np.sqrt(np.maximum(values, 1e-14))[:, None]
        rays = np.arange(len(criteria))
        judged = [each.element for each in criteria]
        weights = np.sqrt([each.share for each in criteria]) / size[rays, judged]
        targets = whitening[rays, judged] * weights[:, None]
        # Where no thresholds can tell an element behind a grain, those rays will be filled in.
        variances = (targets**2).sum(axis=1)
        is_needed = np.array([not each.is_optional for each in criteria])
        kept = is_needed | (variances < _OUT_OF_REACH * variances[is_needed].max())
        self._scores = (scaled @ whitening[:, None])[kept]
        self._targets = targets[kept]
        self._ridge = _RIDGE * np.eye(scores.shape[-1])
        self._is_possible = bool(values[is_needed].min() > 1e-12)
        self._point_at = np.full((len(pairs.threshold_kev) + 4,) * 2, -1)
        self._point_at[pairs.low, pairs.high] = np.arange(pairs.low.size)

    def separates(self, design: Design) -> bool:
        """Whether the design determines every element at all."""
        return self._is_possible and design.variance < _HOPELESS * (self._targets**2).sum(axis=1).max()

    def nearest(self, low_kev: float, high_kev: float) -> int:
        values = np.array(self._pairs.threshold_kev)
        return int(np.hypot(values[self._pairs.low] - low_kev, values[self._pairs.high] - high_kev).argmin())

    def shared(self, points: Sequence[int], rounds: int = 300) -> Design:
        """These pairs, with their best shares."""
        return self._best_shared(np.array([points]), np.full(len(points), 1 / len(points)), rounds)

    def grown(self, design: Design) -> list[int]:
        """The design's pairs, and the one that would add most."""
        merit = self._merits(design.points, design.shares, 1 / (len(design.points) + 1))
        merit[list(design.points)] = np.inf
        return [*design.points, int(merit.argmin())]

    def improved(self, points: Sequence[int], *, thorough: bool = False) -> Design:
        """The design that exchanges lead to. A thorough search also moves two thresholds at once."""
        design = self.shared(points, 20)
        for _ in range(_MAX_MOVES):
            rival = self._best_shared(self._exchanges(design), design.shares, 15)
            if thorough and rival.variance > 0.999 * design.variance:
                rival = self._best_shared(self._nudges(design), design.shares, 25)
            if rival.variance > 0.999 * design.variance:
                break
            design = rival
        return design

    def _exchanges(self, design: Design) -> NDArray[np.intp]:
        candidates = []
        for slot, share in enumerate(design.shares):
            others = np.delete(design.points, slot).tolist()
            merit = self._merits(others, np.delete(design.shares, slot), max(share, 0.1))
            merit[others] = np.inf
            for point in np.argsort(merit)[:_SHORTLIST]:
                if np.isfinite(merit[point]):
                    candidates.append([*others[:slot], point, *others[slot:]])
        return np.array(candidates or [list(design.points)])

    def _nudges(self, design: Design) -> NDArray[np.intp]:
        indices = np.array([self._pairs.low, self._pairs.high]).T[list(design.points)].ravel()
        candidates = [design.points]
        for moved in _two_moved(indices):
            points = self._point_at[moved[::2], moved[1::2]]
            if points.min() >= 0 and len(set(points)) == points.size:
                candidates.append(tuple(points))
        return np.array(candidates)

    def _merits(self, others: Sequence[int], shares: Floats, share: float) -> Floats:
        """For each pair, the soft maximum of the variances if it joins the others at about this share."""
        rays, pairs, _, unknowns = self._scores.shape
        if not len(others):
            fisher = self._scores.transpose(0, 1, 3, 2) @ self._scores + self._ridge
            solved = np.linalg.solve(fisher, self._targets[:, None, :, None])[..., 0]
            return np.asarray((solved * self._targets[:, None]).sum(axis=-1).max(axis=0))
        kept = self._scores[:, list(others)] * np.sqrt(shares / shares.sum())[:, None, None]
        inverse = np.linalg.inv(np.einsum("rpbi,rpbj->rij", kept, kept) + self._ridge)
        solved = inverse @ self._targets[..., None]
        before = (solved[..., 0] * self._targets).sum(axis=1)[:, None]
        flat = self._scores.reshape(rays, -1, unknowns)
        low, high = (flat @ solved).reshape(rays, pairs, 2).transpose(2, 0, 1)
        mapped = (flat @ inverse).reshape(self._scores.shape)
        low_low, low_high, high_high = (
            np.einsum("rpi,rpi->rp", mapped[:, :, first], self._scores[:, :, second])
            for first, second in ((0, 0), (0, 1), (1, 1))
        )
        # Woodbury's identity, with its 2 × 2 inverse written out.
        own = np.minimum(_TRIAL_SHARES * share, 0.9)[:, None, None]
        first = low_low + (1 - own) / own
        second = high_high + (1 - own) / own
        gain = (second * low**2 - 2 * low_high * low * high + first * high**2) / (
            first * second - low_high**2
        )
        variances = np.abs(before - gain) / (1 - own)
        return np.asarray((variances**_SOFT_MAXIMUM).sum(axis=1).min(axis=0))

    def _best_shared(self, candidates: NDArray[np.intp], start: Floats, rounds: int) -> Design:
        """Time flows to the pairs that tell most about the elements that are worst off."""
        scores = self._scores[:, candidates]
        rays, count, slots, _, unknowns = scores.shape
        flat = scores.reshape(rays, count, 2 * slots, unknowns)
        shares = np.tile(0.9 * start + 0.1 / slots, (count, 1))
        concern = np.ones((rays, count))
        best = Design(tuple(candidates[0].tolist()), start, np.inf)
        for _ in range(rounds if slots > 1 else 1):
            weighted = flat * np.repeat(shares, 2, axis=1)[..., None]
            fisher = weighted.transpose(0, 1, 3, 2) @ flat + self._ridge
            solved = np.linalg.solve(fisher, self._targets[:, None, :, None])
            variances = (solved[..., 0] * self._targets[:, None]).sum(axis=-1)
            worst = variances.max(axis=0)
            if worst.min() < best.variance:
                index = worst.argmin()
                best = Design(tuple(candidates[index].tolist()), shares[index], float(worst[index]))
            concern = np.maximum(concern * variances / worst, 1e-4)
            concern /= concern.max(axis=0)
            worth = ((flat @ solved).reshape(rays, count, slots, 2) ** 2).sum(axis=-1)
            shares = shares * np.sqrt((concern[..., None] * worth).sum(axis=0) + 1e-300)
            shares = np.maximum(shares / shares.sum(axis=1, keepdims=True), 1e-4)
        return best


def _two_moved(indices: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
    for first, second in zip(*np.triu_indices(indices.size, 1), strict=True):
        for steps in product((-1, 1), repeat=2):
            moved = indices.copy()
            moved[[first, second]] += steps
            yield moved
