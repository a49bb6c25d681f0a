"""Absorbance of mixtures, from xraylib's total cross-sections."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import xraylib
import xraylib_np

from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import TABLE_KEV, Floats


@dataclass(frozen=True)
class KEdge:
    symbol: str
    energy_kev: float


@cache
def _mass_attenuation(z: int) -> Floats:
    return np.asarray(xraylib_np.CS_Total(np.array([z], dtype=np.int64), TABLE_KEV)[0])


def element_densities(components_g_cm3: Mapping[str, float]) -> dict[int, float]:
    densities: dict[int, float] = defaultdict(float)
    for name, density in components_g_cm3.items():
        for z, share in parse_compound(name).mass_fractions:
            densities[z] += share * density
    return densities


def absorbance(components_g_cm3: Mapping[str, float], thickness_mm: float) -> Floats:
    """−ln(transmission) of a slab on the energy grid."""
    total = np.zeros_like(TABLE_KEV)
    for z, density in element_densities(components_g_cm3).items():
        total += _mass_attenuation(z) * density * thickness_mm / 10
    return total


def solid_absorbance(name: str, thickness_mm: float) -> Floats:
    """The same for an element or named compound at its tabulated density."""
    return absorbance({name: parse_compound(name).density_g_cm3 or 0.0}, thickness_mm)


def k_edges(components_g_cm3: Mapping[str, float], low_kev: float, high_kev: float) -> list[KEdge]:
    """The K-edges of a mixture's elements within an energy range."""
    edges = [
        KEdge(xraylib.AtomicNumberToSymbol(z), xraylib.EdgeEnergy(z, xraylib.K_SHELL))
        for z, density in element_densities(components_g_cm3).items()
        if density > 0
    ]
    return [edge for edge in edges if low_kev <= edge.energy_kev <= high_kev]
