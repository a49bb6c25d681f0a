"""What a second at each threshold pair tells about the amounts along a ray: the Fisher information."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.planning.basis_materials import Composition, edge_kev
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.rates import Pairs
from px3ctl.processing.decomposition import HOPELESS, POOR

_NUDGE = 1e-5  # of absorbance at the lowest edge, for the slopes
_DARKEST_PER_S = 1e-6


class Information:
    """At one voltage, on rays with these absorbances (ray, energy)."""

    def __init__(
        self, model: PhysicalModel, composition: Composition, voltage_kv: int, pairs: Pairs, rays: Floats
    ) -> None:
        self.model = model
        self.composition = composition
        self.voltage_kv = voltage_kv
        self.pairs = pairs
        directions = composition.attenuation(tuple(composition.layers))
        at_edge = directions[:, np.searchsorted(ENERGY_KEV, min(map(edge_kev, composition.elements)))]
        self._nudges = _NUDGE / np.maximum(np.abs(at_edge), 1e-3)
        steps = np.vstack([np.zeros_like(ENERGY_KEV), directions * self._nudges[:, None]])
        paths = (rays[:, None] + steps).reshape(-1, ENERGY_KEV.size)
        self.rates = model.rates(voltage_kv, pairs, np.exp(-np.vstack([np.zeros_like(ENERGY_KEV), paths])))

    def at_current(self, current_ua: int, *, pile_up: bool = True) -> Signals:
        counts = self.rates.counts(current_ua, 1.0) if pile_up else current_ua * self.rates.bins
        per_s = counts.transpose(0, 2, 1)
        behind = per_s[1:].reshape(-1, 1 + self._nudges.size, *per_s.shape[1:])
        slopes = (behind[:, 1:] - behind[:, :1]).transpose(0, 2, 3, 1) / self._nudges
        return Signals(self, per_s[0], behind[:, 0], slopes)


class Signals:
    """The same at one current.

    Attributes:
        open_per_s: Counts in the open beam, shape (pair, bin).
        behind_per_s: Counts on each ray, shape (ray, pair, bin).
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

    def covariances(self, bases: tuple[str, ...], seconds: Floats, frame_s: Floats | float) -> Floats:
        """The Cramér–Rao bound (ray, unknown, unknown) of a pixel, given each pair's time."""
        fisher = _fisher(self.scores(bases, frame_s), seconds)
        # Behind something opaque there is no information, and the matrix must still have an inverse.
        floor = 1e-13 * np.einsum("ruu->ru", fisher) + 1e-9
        return np.linalg.inv(fisher + floor[..., None] * np.eye(fisher.shape[-1]))


class Appraisal:
    """The noise and the false signals of some threshold pairs, at one voltage and current."""

    def __init__(
        self,
        model: PhysicalModel,
        composition: Composition,
        voltage_kv: int,
        current_ua: int,
        pairs_kev: Sequence[tuple[float, float]],
    ) -> None:
        self._model = model
        self._composition = composition
        self._voltage_kv = voltage_kv
        self._current_ua = current_ua
        self._pairs = Pairs.listed(*map(list, zip(*pairs_kev, strict=True)))
        self.signals = self._along(composition.feature_rays())
        """On the mean ray through each element's feature."""

    def variances(self, bases: tuple[str, ...], seconds: Floats, frame_s: Floats) -> Floats:
        """Of each element's amount in a pixel, in (g/cm²)²: the mean of all rays through its feature."""
        usual = self._usual(bases, seconds, frame_s)
        means = []
        for element, (signals, shares) in enumerate(self._through_features):
            variances = signals.covariances(bases, seconds, frame_s)[:, element, element]
            excess = np.sqrt(variances / usual[element])
            # Rays that are filled in are smooth, and the ramp filter leaves little of their noise.
            is_kept = (excess <= POOR) | (excess.max() <= HOPELESS)
            means.append(shares @ (variances * is_kept))
        return np.array(means)

    def false_signals(self, bases: tuple[str, ...], seconds: Floats) -> dict[str, Floats]:
        """By layer, the mg/mL of each element that its rest reads as, where the bases do not describe it."""
        layers = list(self._composition.layers)
        elements = len(self._composition.elements)
        known = elements + len(bases)
        covariances = self._through_layers.covariances(bases, seconds, 0.0)[:, :elements]
        couplings = _fisher(self._through_layers.scores([*bases, *layers], 0.0), seconds)[:, :known, known:]
        false = 1000 * np.einsum("leu,lul->le", covariances, couplings)
        return dict(zip(layers, np.where(self._is_filled_in(bases, seconds), 0, false), strict=True))

    def hidden_behind(self, bases: tuple[str, ...], seconds: Floats) -> dict[str, list[str]]:
        """By element, the layers whose rays will be filled in. Elements that have none are left out."""
        layers = np.array(list(self._composition.layers))
        hidden = zip(self._composition.elements, self._is_filled_in(bases, seconds).T, strict=True)
        return {element: layers[flags].tolist() for element, flags in hidden if flags.any()}

    def uncancelled(
        self, bases: tuple[str, ...], seconds: Floats, noise_mg_ml: Floats | float = 0.0
    ) -> list[tuple[str, str, float]]:
        """The false signals that call for a further basis, each with its layer and its element.

        One that is lost in the element's noise does not: the basis would only add to that.
        """
        composition = self._composition
        found = []
        for name, false in self.false_signals(bases, seconds).items():
            limits = np.maximum(composition.tolerance_mg_ml(name), noise_mg_ml)
            for element, value, limit in zip(composition.elements, false, limits, strict=True):
                if abs(value) * composition.prominence(name) > limit:
                    found.append((name, element, float(value)))
        return found

    def _is_filled_in(self, bases: tuple[str, ...], seconds: Floats) -> NDArray[np.bool_]:
        """Shape (layer, element)."""
        usual = self._usual(bases, seconds, 0.0)
        variances = np.einsum("luu->lu", self._through_layers.covariances(bases, seconds, 0.0))
        return np.asarray(variances[:, : usual.size] > HOPELESS**2 * usual)

    def _along(self, rays: Floats) -> Signals:
        information = Information(self._model, self._composition, self._voltage_kv, self._pairs, rays)
        return information.at_current(self._current_ua)

    def _usual(self, bases: tuple[str, ...], seconds: Floats, frame_s: Floats | float) -> Floats:
        elements = np.arange(len(self._composition.elements))
        return np.asarray(self.signals.covariances(bases, seconds, frame_s)[elements, elements, elements])

    @cached_property
    def _through_layers(self) -> Signals:
        return self._along(np.array([self._composition.ray(name) for name in self._composition.layers]))

    @cached_property
    def _through_features(self) -> list[tuple[Signals, Floats]]:
        fans = map(self._composition.rays_through, self._composition.features)
        return [(self._along(rays), shares) for rays, shares in fans]


def _fisher(scores: Floats, seconds: Floats) -> Floats:
    return np.asarray(np.einsum("p,rpbi,rpbj->rij", seconds, scores, scores))
