"""Tungsten tube spectra: from SpekPy, cached on disk, or unfolded from one that the detector measured."""

from __future__ import annotations

import importlib.metadata
from functools import lru_cache
from pathlib import Path

import numpy as np

from px3ctl.physics.attenuation import solid_absorbance
from px3ctl.physics.cache import cache_folder, cached_array
from px3ctl.physics.grid import ENERGY_KEV, STEP_KEV, Floats, sum_above
from px3ctl.physics.response import Response

_ANCHORS_KV = tuple(range(40, 151, 10))
_TUNGSTEN_L_KEV, _TUNGSTEN_K_KEV = 12.2, 69.6
_LINE_EXPONENT = 1.67  # characteristic yield grows as overvoltage to this power
_ALUMINIUM_MM = np.concatenate([np.arange(-0.1, 1, 0.02), np.arange(1, 20, 0.25)])
_ITERATIONS = 100


def tube_spectrum(voltage_kv: int, anode_angle_deg: float, *, interpolate: bool = False) -> Floats:
    """Photons per grid bin, per cm² at 1 m, per mAs, before any filter.

    With `interpolate`, the spectrum is built from SpekPy's at every tenth kV, which spares a
    fine voltage search nine calls in ten.
    """
    if interpolate and voltage_kv > _ANCHORS_KV[0] and voltage_kv not in _ANCHORS_KV:
        return _interpolated(voltage_kv, anode_angle_deg)
    spectrum: Floats = _parts(voltage_kv, anode_angle_deg, cache_folder()).sum(axis=0)
    return spectrum


def run_spekpy(voltage_kv: int, anode_angle_deg: float) -> Floats:
    """Bremsstrahlung and characteristic lines, shape (2, energy)."""
    import spekpy  # takes over a second

    model = spekpy.Spek(kvp=voltage_kv, th=anode_angle_deg, dk=STEP_KEV, z=100, mas=1)
    parts = np.zeros((2, ENERGY_KEV.size))
    for part, lines in zip(parts, (False, True), strict=True):
        energy, photons = model.get_spectrum(diff=False, brem=not lines, char=lines)
        part[(energy / STEP_KEV).astype(int)] = photons
    return parts


@lru_cache(maxsize=256)
def _parts(voltage_kv: int, anode_angle_deg: float, folder: Path) -> Floats:
    version = importlib.metadata.version("spekpy")
    path = folder / f"spekpy-{version}-{voltage_kv}kV-{anode_angle_deg:g}deg.npy"
    return cached_array(path, (2, ENERGY_KEV.size), lambda: run_spekpy(voltage_kv, anode_angle_deg))


def _interpolated(voltage_kv: int, anode_angle_deg: float) -> Floats:
    # Above the anode's highest excited edge the continuum is stretched so that the tips coincide;
    # below it, energies stay put so that the edges do.
    above_k = voltage_kv > 70
    pivot = _TUNGSTEN_K_KEV if above_k else _TUNGSTEN_L_KEV
    same_side = [kv for kv in _ANCHORS_KV if (kv >= 70 if above_k else kv <= 70)]
    anchors = sorted(same_side, key=lambda kv: abs(kv - voltage_kv))[:4]
    continuum, lines = np.zeros((2, ENERGY_KEV.size))
    for anchor in anchors:
        weight = np.prod([(voltage_kv - other) / (anchor - other) for other in anchors if other != anchor])
        parts = _parts(anchor, anode_angle_deg, cache_folder())
        stretched = np.interp(ENERGY_KEV, [0, pivot, voltage_kv], [0, pivot, anchor])
        continuum += weight * np.interp(stretched, ENERGY_KEV, parts[0])
        lines += weight * parts[1] ** (1 / _LINE_EXPONENT)
    spectrum = np.maximum(continuum, 0) + np.maximum(lines, 0) ** _LINE_EXPONENT
    return np.where(voltage_kv > ENERGY_KEV, spectrum, 0.0)


def unfold(detected: Floats, span_kev: tuple[float, float], modelled: Floats, response: Response) -> Floats:
    """Photons per grid bin whose counts, at low rate, are `detected` within the thresholds of `span_kev`.

    The modelled spectrum supplies what the detector cannot see: fine structure, and the softest photons.
    It is first hardened to the best match, then corrected by expectation maximisation.
    """
    borders = np.linspace(*span_kev, max(round(span_kev[1] - span_kev[0]), 2) + 1)
    measured = -np.diff(sum_above(detected, borders))
    windows = np.maximum(-np.diff(response.kernel(borders)), 0)
    # Windows that no photon reaches hold only pile-up and noise.
    reached = modelled @ windows > 1e-4 * (modelled @ windows).max()
    measured = measured[reached]
    windows = windows[:, reached]

    photons = _hardened(modelled, windows, measured)
    seen = windows.sum(axis=1)
    visible = (seen > 0.3 * seen.max()) | ((seen > 0) & (span_kev[0] < ENERGY_KEV))
    for _ in range(_ITERATIONS):
        ratio = measured / np.maximum(photons @ windows, 1e-300)
        photons *= np.interp(ENERGY_KEV, ENERGY_KEV[visible], (windows @ ratio)[visible] / seen[visible])
    return photons


def _hardened(modelled: Floats, windows: Floats, measured: Floats) -> Floats:
    filtration = np.maximum(_ALUMINIUM_MM[:, None] * solid_absorbance("Al", 1.0), -2.0)
    candidates = modelled * np.exp(-filtration)
    shapes = candidates @ windows
    shapes /= shapes.sum(axis=1, keepdims=True)
    likelihood = np.log(np.maximum(shapes, 1e-300)) @ measured
    return np.array(candidates[likelihood.argmax()])
