"""The sample as the elements to be mapped, and the rest of each of its materials."""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
import xraylib

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.layers import Layer
from px3ctl.config.sample import CONTAINER, MATRIX, Sample
from px3ctl.errors import InputError
from px3ctl.physics.attenuation import absorbance, element_densities
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.physics.response import FWHM_PER_SIGMA, NOMINAL_SIGMA_KEV, resolution_kev

EDGE_MARGIN_KEV = 2.0
"""A bin needs this much room on either side of an edge."""
_CHORD = 0.934  # the mean ray through a point halfway from a cylinder's axis to its rim, in diameters
_WALLS = 1.07  # the same through a tube's walls
_MAX_BASES = 4


def edge_kev(element: str) -> float:
    return float(xraylib.EdgeEnergy(xraylib.SymbolToAtomicNumber(element), xraylib.K_SHELL))


def check_elements(elements: tuple[str, ...], config: InstrumentConfig, voltage_kv: int, field: str) -> None:
    """Refuse elements that the instrument cannot tell from plain matter, or from each other."""
    lowest = config.detector.min_threshold_kev + EDGE_MARGIN_KEV
    highest = min(config.detector.max_threshold_kev, voltage_kv - EDGE_MARGIN_KEV)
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

    def feature(self, index: int) -> str:
        """The material richest in an element; where none holds it, the thinnest."""
        names = self.sample.layers
        return max(names, key=lambda name: (self.mg_ml[name][index], -self.layers[name].thickness_mm))

    def ray(self, feature: str) -> Floats:
        """The absorbance of the mean ray through a feature, as the sample turns."""
        sample = self.sample
        total = _CHORD * self.layers[feature].absorbance_spectrum()
        if sample.container is not None:
            total += _WALLS * sample.container.absorbance_spectrum()
        if sample.matrix is None:
            return total
        total += _CHORD * sample.matrix.absorbance_spectrum() * (feature != MATRIX)
        for name, layer in sample.materials.items():
            size_cm = layer.thickness_mm / 10
            if name == feature:
                total -= _CHORD * size_cm * _per_cm(sample.matrix)
            else:  # a rod about 0.4 diameters away
                mean_path_cm = size_cm * layer.thickness_mm / (1.6 * sample.matrix.thickness_mm)
                total += mean_path_cm * (_per_cm(layer) - _per_cm(sample.matrix))
        return np.maximum(total, 0)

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
        scale = max(float(np.linalg.norm(_per_cm(layer)[band])) for layer in self.layers.values())
        name = max(left, key=lambda name: left[name].mean() * self.layers[name].thickness_mm)
        if MATRIX in self.sample.layers and np.linalg.norm(left[MATRIX]) > 0.01 * scale:
            name = MATRIX
        chosen: list[str] = []
        while len(chosen) < _MAX_BASES and (size := math.sqrt(left[name] @ left[name])) > 1e-5 * scale:
            chosen.append(name)
            direction = left[name] / size
            left = {other: rest - direction * (direction @ rest) for other, rest in left.items()}
            name = max(left, key=lambda name: left[name] @ left[name])
        return tuple(chosen)

    def tolerance_mg_ml(self) -> Floats:
        """By element, the false signal that is accepted to spare a basis, which would cost much noise."""
        return np.asarray(np.maximum(0.015 * np.max(list(self.mg_ml.values()), axis=0), 0.5))

    def _concentrations(self, layer: Layer) -> Floats:
        densities = element_densities(layer.components)
        return np.array([1000 * densities.get(xraylib.SymbolToAtomicNumber(e), 0.0) for e in self.elements])


def _per_cm(layer: Layer) -> Floats:
    return layer.absorbance_spectrum() * 10 / layer.thickness_mm
