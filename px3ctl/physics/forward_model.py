"""The polychromatic model of all of a view's bins, fast enough for thousands of rays a view.

The transmission is smooth between absorption edges, so a few energies stand for the whole grid. Pile-up of
two pulses is a quadratic form in the spectrum; that of more is taken to follow it as in the open beam.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.counter import Counter
from px3ctl.physics.grid import Floats

_NODES = 4  # in each stretch of energy
_STRETCH = 1.4  # the ratio of a stretch's ends
_LOWEST_EDGE_KEV = 10.0  # softer photons only add to the pile-up
_MAX_EDGES = 30  # the noise of a measured absorbance looks like many
_DARKEST = 1e-12


class ForwardModel:
    """Transmissions behind amounts of matter, at settings that share a voltage and a current.

    Bins run over the counters, each with its low and then its high bin. Arrays are on the same energies.

    Args:
        energy_kev: Those energies.
        photons: The open beam, per second.
        counters: The pixel at each threshold pair.
        attenuation: Per unit of each amount, shape (unknown, energy).
        fixed: The absorbance of matter that every ray meets but the open beam does not.
    """

    def __init__(
        self,
        energy_kev: Floats,
        photons: Floats,
        counters: Sequence[Counter],
        attenuation: Floats,
        fixed: Floats | None = None,
    ) -> None:
        fixed = np.zeros_like(photons) if fixed is None else fixed
        nodes, interpolation, cells = _quadrature(energy_kev, np.vstack([attenuation, fixed]))
        self._pile_up = counters[0].pile_up
        self._attenuation = attenuation[:, nodes].astype(np.float32)
        self._fixed = fixed[nodes].astype(np.float32)
        weighted = interpolation * photons
        self._events = (weighted @ counters[0].events).astype(np.float32)
        self._linear = (weighted @ np.hstack([counter.kernel for counter in counters])).astype(np.float32)
        forms = np.concatenate([_pair_form(counter, cells * photons) for counter in counters], axis=1)
        self._pairs = forms.reshape(nodes.size, -1).astype(np.float32)
        self._open_pairs = forms.sum(axis=(0, 2))
        self._orders = np.hstack([_order_ratios(counter, photons) for counter in counters])

    def logs(self, amounts: Floats, flux: Floats) -> tuple[Floats, Floats]:
        """As `rates`, with ln(transmission) in place of the counts."""
        rates, slopes = self.rates(amounts, flux)
        return np.log(rates / self.open_rates(flux)), slopes

    def rates(self, amounts: Floats, flux: Floats) -> tuple[Floats, Floats]:
        """Counts per second (ray, bin), and the slopes of their logarithms (ray, bin, unknown).

        Args:
            amounts: Shape (ray, unknown). None is negative: that would revive absorbed photons.
            flux: Each ray's open beam, relative to the model's.
        """
        absorbance = amounts.astype(np.float32) @ self._attenuation + self._fixed
        spectra = np.exp(-np.minimum(absorbance, 30)) * flux.astype(np.float32)[:, None]
        rays, nodes = spectra.shape
        thresholds = self._linear.shape[1]
        events = np.maximum(spectra @ self._events, _DARKEST).astype(float)
        singly = spectra @ self._linear
        coupled = (spectra @ self._pairs).reshape(rays, thresholds, nodes)
        doubly = np.einsum("rtn,rn->rt", coupled, spectra)
        kept, piled = self._weights(events)
        above = kept * singly + piled * doubly

        more_kept, more_piled = self._weights(events * 1.001)
        by_events = ((more_kept - kept) * singly + (more_piled - piled) * doubly) / (0.001 * events[:, None])
        by_node = coupled * (2 * piled).astype(np.float32)[..., None]
        by_node += kept.astype(np.float32)[..., None] * self._linear.T
        by_node *= spectra[:, None]
        slopes = (
            (by_node.reshape(-1, nodes) @ self._attenuation.T).reshape(rays, thresholds, -1).astype(float)
        )
        slopes += by_events[..., None] * ((spectra * self._events) @ self._attenuation.T)[:, None]

        rates = np.maximum(_as_bins(above), _DARKEST)
        return rates, -_as_bins(slopes) / rates[..., None]

    def open_rates(self, flux: Floats) -> Floats:
        """Counts per second (ray, bin) with no matter."""
        kept, piled = self._weights(flux * float(self._events.sum()))
        above = (
            kept * self._linear.sum(axis=0) * flux[:, None] + piled * self._open_pairs * flux[:, None] ** 2
        )
        return np.maximum(_as_bins(above), _DARKEST)

    def flux(self, total_per_s: float) -> float:
        """The relative flux at which the open beam gives these counts per second, summed over all bins."""
        flux = np.ones(1)
        for _ in range(6):
            flux = np.clip(flux * total_per_s / self.open_rates(flux).sum(), 1e-3, 10)
        return float(flux[0])

    def _weights(self, events: Floats) -> tuple[Floats, Floats]:
        """Of single pulses (ray, 1), and of the quadratic form (ray, threshold)."""
        weights = self._pile_up.weights(events)
        return weights[0][:, None], (weights[1:].T @ self._orders) / events[:, None]


def _as_bins(above: Floats) -> Floats:
    bins = above.copy()
    bins[:, ::2] -= above[:, 1::2]
    return bins


def _pair_form(counter: Counter, cells: Floats) -> Floats:
    """The form (node, threshold, node) that gives the event rate × the first pile-up term of a spectrum."""
    first, second = np.triu_indices(len(cells))
    size = np.maximum(cells @ counter.events, _DARKEST)
    unit = cells / size[:, None]
    series = counter.series(unit[first] + unit[second])
    form = np.zeros((len(cells), 2, len(cells)))
    if len(series.terms) > 1:
        both = series.terms[1] * series.events[:, None]
        alone = both[first == second] / 4
        mixed = (both - alone[first] - alone[second]) / 2 * (size[first] * size[second])[:, None]
        form[first, :, second] = mixed
        form[second, :, first] = mixed
    return form


def _order_ratios(counter: Counter, photons: Floats) -> Floats:
    """Each order of pile-up over the first, in the open beam: shape (order, threshold)."""
    terms = counter.series(photons[None]).terms[1:, 0]
    if not len(terms):
        return np.zeros((len(counter.pile_up.weights(0.0)) - 1, 2))
    return np.asarray(terms / np.maximum(terms[0], 1e-300))


def _quadrature(energy_kev: Floats, attenuation: Floats) -> tuple[NDArray[np.intp], Floats, Floats]:
    """The indices of a few energies, and two matrices (node, energy) that interpolate between them.

    The first is cubic. The second is linear, so that each of its rows is a possible spectrum.
    """
    places = (np.polynomial.legendre.leggauss(_NODES)[0] + 1) / 2
    indices = np.arange(energy_kev.size)
    nodes: list[int] = []
    cubic = []
    linear = []
    for start, stop in _stretches(energy_kev, attenuation):
        own = np.unique((start + places * (stop - start)).astype(int))
        is_within = (start <= indices) & (indices < stop)
        for node in own:
            others = own[own != node]
            cubic.append(is_within * np.prod((indices[:, None] - others) / (node - others), axis=1))
            linear.append(is_within * np.interp(indices, own, own == node))
        nodes += own.tolist()
    return np.array(nodes), np.array(cubic), np.array(linear)


def _stretches(energy_kev: Floats, attenuation: Floats) -> Iterator[tuple[int, int]]:
    rises = (attenuation[:, 1:] / np.maximum(np.abs(attenuation[:, :-1]), 1e-30)).max(axis=0)
    edges = np.flatnonzero((rises > 1.02) & (energy_kev[1:] > _LOWEST_EDGE_KEV))
    edges = np.sort(edges[np.argsort(rises[edges])[-_MAX_EDGES:]]) + 1
    for start, stop in pairwise([0, *edges.tolist(), energy_kev.size]):
        ends = energy_kev[start], energy_kev[stop - 1]
        count = max(math.ceil(math.log(ends[1] / ends[0]) / math.log(_STRETCH)), 1)
        cuts = np.searchsorted(energy_kev, np.geomspace(*ends, count + 1)[1:-1])
        yield from pairwise(np.unique([start, *cuts, stop]).tolist())
