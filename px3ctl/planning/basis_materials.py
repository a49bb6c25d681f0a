"""The sample as the elements to be mapped, and the rest of each of its materials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import xraylib

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer, total_absorbance
from px3ctl.config.sample import CONTAINER, MATRIX, Sample
from px3ctl.errors import InputError
from px3ctl.physics.attenuation import absorbance, element_densities
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.response import FWHM_PER_SIGMA, NOMINAL_SIGMA_KEV, resolution_kev

EDGE_MARGIN_KEV = 2.0
"""A bin needs this much room on either side of an edge."""
_CHORD = 0.934  # the mean ray through a point halfway from a cylinder's axis to its rim, in diameters
_WALLS = 1.07  # the same through a tube's walls
# In diameters, at evenly spaced quantiles of the rays through a feature's voxels, and of those that cross it.
_ROD_CHORDS = np.array([0.63, 0.86, 0.96, 0.995])
_SPHERE_CHORDS = np.array([0.5, 0.72, 0.855, 0.955])
_CROSSING_CHORDS = 0.66, 0.97
_RIM = 0.35  # of the matrix's thickness, and about the share of the rays that meet less
_DENSE = 1.0  # absorbance
_STEEP = 0.15  # absorbance squared, over the voxels across; the false signal is then about 0.5 mg/mL
_MAX_BASES = 4
_FAINTEST_MG_ML = 0.5
_NEGLIGIBLE_MG_ML = 0.02
_SHARE_OF_OWN = 0.015


def edge_kev(element: str) -> float:
    return float(xraylib.EdgeEnergy(xraylib.SymbolToAtomicNumber(element), xraylib.K_SHELL))


def check_elements(elements: tuple[str, ...], config: InstrumentConfig, voltage_kv: int, field: str) -> None:
    """Refuse elements that the instrument cannot tell from plain matter, or from each other."""
    lowest = config.detector.min_threshold_kev + EDGE_MARGIN_KEV
    highest = min(config.detector.max_threshold_kev + EDGE_MARGIN_KEV, voltage_kv - EDGE_MARGIN_KEV)
    for element in elements:
        if not lowest <= edge_kev(element) <= highest:
            raise InputError(
                f"{field}: {element} cannot be told from other matter: its K-edge at "
                f"{edge_kev(element):.1f} keV is outside the {lowest:g} to {highest:g} keV that the "
                f"thresholds and {voltage_kv} kV reach"
            )
    for lower, upper in pairwise(sorted(elements, key=edge_kev)):
        gap_kev = edge_kev(upper) - edge_kev(lower)
        sigma_kev = resolution_kev(np.array(edge_kev(upper)), "NPISUM", NOMINAL_SIGMA_KEV)
        if gap_kev < (width_kev := float(sigma_kev) * FWHM_PER_SIGMA) / 2:
            raise InputError(
                f"{field}: {lower} and {upper} cannot be told apart: their K-edges are {gap_kev:.1f} keV "
                f"apart, under half the detector's resolution of {width_kev:.1f} keV"
            )


@dataclass(frozen=True)
class Criterion:
    """One element's variance on one ray, and the share of the element's rays that are like it."""

    ray: int
    element: int
    share: float
    is_optional: bool = False
    """Whether those rays may be given up and filled in."""


class Composition:
    """A ray's attenuation is a sum over the elements, in g/cm², and over bases, in cm.

    A basis is the rest of one material: all of it but the elements.

    Attributes:
        elements: Their symbols.
        layers: By name: the materials, the matrix and the container.
        mg_ml: By layer, the concentration of each element.
        rest_per_cm: By layer, the attenuation of its rest on the energy grid.
    """

    def __init__(self, sample: Sample, elements: tuple[str, ...]) -> None:
        self.sample = sample
        self.elements = elements
        self.layers = dict(sample.layers)
        self._container = f"the {CONTAINER}" if CONTAINER in self.layers else CONTAINER
        if sample.container is not None:
            self.layers[self._container] = sample.container
        self.element_cm2_g: Floats = np.array([absorbance({element: 1.0}, 10) for element in elements])
        self.mg_ml = {name: self._concentrations(layer) for name, layer in self.layers.items()}
        self.rest_per_cm = {
            name: _per_cm(layer) - self.mg_ml[name] / 1000 @ self.element_cm2_g
            for name, layer in self.layers.items()
        }

    def attenuation(self, bases: tuple[str, ...]) -> Floats:
        """Of the elements and then the bases, shape (unknown, energy)."""
        return np.array([*self.element_cm2_g, *(self.rest_per_cm[name] for name in bases)])

    @cached_property
    def features(self) -> list[str]:
        """For each element, the material richest in it; where none holds it, the thinnest."""
        thinnest_first = sorted(self.sample.layers, key=lambda name: self.layers[name].thickness_mm)
        richest = np.array([self.mg_ml[name] for name in thinnest_first]).argmax(axis=0)
        return [thinnest_first[index] for index in richest]

    def feature_rays(self) -> Floats:
        """The mean ray through each element's feature: shape (element, energy)."""
        return np.array([self.ray(name) for name in self.features])

    def ray(self, name: str) -> Floats:
        """The absorbance of the mean ray through a layer alone, halfway to the rim, as the sample turns."""
        return np.asarray(np.maximum(self._around() + self._chords().mean() * self._excess(name), 0))

    def rays_through(self, name: str) -> tuple[Floats, Floats]:
        """Absorbances (ray, energy) of all rays through its voxels, and the share that each stands for."""
        crossed = [np.zeros_like(ENERGY_KEV)]
        shares = [1.0]
        for other in self.sample.materials if self.sample.matrix else ():
            for chord in _CROSSING_CHORDS if other != name else ():
                crossed.append(chord * self._excess(other))
                shares.append(self._odds(other) / len(_CROSSING_CHORDS))
        shares[0] = max(1 - sum(shares[1:]), 0)
        own = self._around() + np.outer(self._chords(), self._excess(name))
        rays = np.maximum(own[:, None] + np.array(crossed), 0).reshape(-1, ENERGY_KEV.size)
        return rays, np.tile(shares, len(own)) / (len(own) * sum(shares))

    @cached_property
    def dense_features(self) -> list[str]:
        """The materials that take most photons at an element's edge."""
        return [name for name in self.sample.materials if self._darkest(name, ()) > _DENSE]

    def has_steep_rim(self, voxel_mm: float, low_kev: Sequence[float]) -> bool:
        """Whether a voxel's rays can differ so much that their mean transmission misleads, in these bins."""
        return any(
            self._darkest(name, low_kev) ** 2 * voxel_mm / layer.thickness_mm > _STEEP
            for name, layer in self.sample.materials.items()
        )

    @cached_property
    def criteria(self) -> tuple[Floats, list[Criterion]]:
        """The absorbances of the rays that thresholds must serve, features first, and for which elements.

        Thresholds that suit a feature may fail elsewhere. Near the rim soft photons act through the dead
        time, and a dense feature leaves quite another spectrum than the bare matrix does.
        """
        elements = range(len(self.elements))
        rays = list(self.feature_rays())
        criteria = [Criterion(element, element, 1.0) for element in elements]
        if self.sample.matrix is None:
            return np.array(rays), criteria
        further = [(_RIM * self.ray(MATRIX), _RIM, MATRIX)]
        if self.dense_features:
            further.append((self.ray(MATRIX), 1.0, MATRIX))
            further += [(self.ray(name), self._odds(name), name) for name in self.dense_features]
        for ray, share, name in further:
            criteria += [
                Criterion(len(rays), each, share, name != MATRIX)
                for each in elements
                if self.features[each] != name
            ]
            rays.append(ray)
        return np.array(rays), criteria

    def prominence(self, name: str) -> float:
        """A wall far thinner than the features matters less than they do."""
        smallest_mm = min(layer.thickness_mm for layer in self.sample.layers.values())
        return min(self.layers[name].thickness_mm / smallest_mm, 1.0)

    def bases(self) -> tuple[str, ...]:
        """The layers in the order in which they should become bases.

        First comes the matrix, or what absorbs most; then each time the one that those before describe worst.
        """
        edges = [edge_kev(element) for element in self.elements]
        band = (0.7 * min(edges) <= ENERGY_KEV) & (1.5 * max(edges) >= ENERGY_KEV)
        left = {name: rest[band] * self.prominence(name) for name, rest in self.rest_per_cm.items()}
        # Less of a rest than this reads as no element, whatever the thresholds.
        least = _NEGLIGIBLE_MG_ML / 1000 * np.linalg.norm(self.element_cm2_g[:, band], axis=1).min()
        name = max(left, key=lambda name: left[name].mean() * self.layers[name].thickness_mm)
        if MATRIX in self.sample.layers and np.linalg.norm(left[MATRIX]) > least:
            name = MATRIX
        chosen: list[str] = []
        while len(chosen) < _MAX_BASES and (size := math.sqrt(left[name] @ left[name])) > least:
            chosen.append(name)
            direction = left[name] / size
            left = {other: rest - direction * (direction @ rest) for other, rest in left.items()}
            name = max(left, key=lambda name: left[name] @ left[name])
        return tuple(chosen)

    def tolerance_mg_ml(self, name: str) -> Floats:
        """By element, the false signal that a layer may keep to spare a basis, which costs much noise."""
        return np.asarray(np.maximum(_SHARE_OF_OWN * self.mg_ml[name], _FAINTEST_MG_ML))

    def _darkest(self, name: str, kev: Sequence[float]) -> float:
        """A feature's excess absorbance, just above these energies or an element's edge."""
        above = np.add([*kev, *map(edge_kev, self.elements)], EDGE_MARGIN_KEV)
        return float(self._excess(name)[np.searchsorted(ENERGY_KEV, above)].max())

    def _around(self) -> Floats:
        sample = self.sample
        walls = _WALLS * total_absorbance((sample.container,) if sample.container else ())
        return walls + _CHORD * total_absorbance((sample.matrix,) if sample.matrix else ())

    def _chords(self) -> Floats:
        return _SPHERE_CHORDS if self.sample.shape == "spheres" else _ROD_CHORDS

    def _odds(self, name: str) -> float:
        """That a ray through a voxel crosses this feature, which lies 0.4 diameters away."""
        return self.layers[name].thickness_mm / (0.4 * math.pi * self.layers[MATRIX].thickness_mm)

    def _excess(self, name: str) -> Floats:
        """A feature's absorbance across its diameter, less that of the matrix that it displaces."""
        layer = self.sample.materials.get(name)
        if layer is None:
            return np.zeros_like(ENERGY_KEV)
        displaced = _per_cm(self.sample.matrix) * layer.thickness_mm / 10 if self.sample.matrix else 0
        return layer.absorbance_spectrum() - displaced

    def _concentrations(self, layer: Layer) -> Floats:
        densities = element_densities(layer.components)
        return np.array([1000 * densities.get(xraylib.SymbolToAtomicNumber(e), 0.0) for e in self.elements])


def _per_cm(layer: Layer) -> Floats:
    return layer.absorbance_spectrum() * 10 / layer.thickness_mm
