"""What a second at each threshold pair tells about the amounts along a ray: the Fisher information."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.planning.basis_materials import Composition, edge_kev
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.rates import Pairs

_NUDGE = 1e-5  # of absorbance at the lowest edge, for the slopes
_DARKEST_PER_S = 1e-6


class Information:
    """At one voltage, on the mean ray through each element's feature."""

    def __init__(self, model: PhysicalModel, composition: Composition, voltage_kv: int, pairs: Pairs) -> None:
        self.model = model
        self.composition = composition
        self.voltage_kv = voltage_kv
        self.pairs = pairs
        directions = composition.attenuation(tuple(composition.layers))
        at_edge = directions[:, np.searchsorted(ENERGY_KEV, min(map(edge_kev, composition.elements)))]
        self._nudges = _NUDGE / np.maximum(np.abs(at_edge), 1e-3)
        steps = np.vstack([np.zeros_like(ENERGY_KEV), directions * self._nudges[:, None]])
        rays = np.array(
            [composition.ray(composition.feature(index)) for index in range(len(composition.elements))]
        )
        paths = (rays[:, None] + steps).reshape(-1, ENERGY_KEV.size)
        self.rates = model.rates(voltage_kv, pairs, np.exp(-np.vstack([np.zeros_like(ENERGY_KEV), paths])))

    def at_current(self, current_ua: int) -> Signals:
        per_s = self.rates.counts(current_ua, 1.0).transpose(0, 2, 1)
        behind = per_s[1:].reshape(len(self.composition.elements), -1, *per_s.shape[1:])
        slopes = (behind[:, 1:] - behind[:, :1]).transpose(0, 2, 3, 1) / self._nudges
        return Signals(self, per_s[0], behind[:, 0], slopes)


class Signals:
    """The same at one current.

    Attributes:
        open_per_s: Counts in the open beam, shape (pair, bin).
        behind_per_s: Counts on each element's ray, shape (ray, pair, bin).
    """

    def __init__(self, source: Information, open_per_s: Floats, behind_per_s: Floats, slopes: Floats) -> None:
        self.composition = source.composition
        self.pairs = source.pairs
        self.open_per_s = open_per_s
        self.behind_per_s = behind_per_s
        self._slopes = slopes * (behind_per_s > _DARKEST_PER_S)[..., None]
        self._noise = source.model.noise

    def scores(self, names: Sequence[str], frame_s: Floats | float) -> Floats:
        """Slopes over noise (ray, pair, bin, unknown), for the elements and then the rests of these layers.

        Their outer product is the information of one second, taken in frames of `frame_s`.
        """
        elements = len(self.composition.elements)
        layers = list(self.composition.layers)
        unknowns = [*range(elements), *(elements + layers.index(name) for name in names)]
        variance = np.maximum(self.behind_per_s, _DARKEST_PER_S)
        if self._noise is not None:
            counts = variance * np.reshape(frame_s, (-1, 1))
            variance = variance * self._noise.fano(counts, self.pairs.width_kev.T)
        return np.asarray(self._slopes[..., unknowns] / np.sqrt(variance)[..., None])

    def variances(self, bases: tuple[str, ...], seconds: Floats, frame_s: Floats) -> Floats:
        """The Cramér–Rao bound of each element's amount in a pixel, in (g/cm²)², given each pair's time."""
        covariances = np.linalg.inv(_fisher(self.scores(bases, frame_s), seconds))
        return np.array([covariance[ray, ray] for ray, covariance in enumerate(covariances)])

    def false_signals(self, bases: tuple[str, ...], seconds: Floats) -> dict[str, Floats]:
        """By layer, the mg/mL of each element that its rest reads as, where the bases do not describe it."""
        layers = list(self.composition.layers)
        fisher = _fisher(self.scores([*bases, *layers], 0.0), seconds)
        known = len(self.composition.elements) + len(bases)
        amounts = np.linalg.solve(fisher[:, :known, :known], fisher[:, :known, known:])
        own = np.array([by_unknown[ray] for ray, by_unknown in enumerate(amounts)])
        return dict(zip(layers, 1000 * own.T, strict=True))

    def is_faithful(self, bases: tuple[str, ...], seconds: Floats) -> bool:
        """Whether these bases keep every false signal within the tolerance."""
        composition = self.composition
        return all(
            (np.abs(false) * composition.prominence(name) <= composition.tolerance_mg_ml()).all()
            for name, false in self.false_signals(bases, seconds).items()
        )


def _fisher(scores: Floats, seconds: Floats) -> Floats:
    return np.asarray(np.einsum("p,rpbi,rpbj->rij", seconds, scores, scores))
