"""Where a photon leaves its energy in CdTe: depth of interaction, K fluorescence and scatter.

The integral over histories is taken on fixed quasi-random points, so the result is repeatable, and its
error is the same from one energy to the next.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import xraylib
import xraylib_np
from numpy.typing import NDArray

from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import ENERGY_KEV, STEP_KEV, TABLE_KEV, Floats

HISTORIES = 8192
CDTE_G_CM3 = 5.85

_ELECTRON_KEV = 511.0
_KEV_ANGSTROM = 12.398
_TRANSFER = np.geomspace(0.005, 13, 200)  # of momentum, per Å
_MAX_INTERACTIONS = 6
_COMPTON = 0
_RAYLEIGH = 1
_SCATTER_TABLE_KEV = 5.0
_PRIMES = [n for n in range(2, 110) if all(n % divisor for divisor in range(2, n))]


@dataclass(frozen=True)
class Deposits:
    """One interaction of each history that is still in the sensor."""

    history: NDArray[np.intp]
    position_um: Floats
    """Shape (3, deposit): across the sensor from the point of entry, and depth."""
    energy_kev: Floats
    ends_photon: NDArray[np.bool_]
    """Where the incident photon itself was absorbed, so that the deposit grows with its energy."""


@dataclass(frozen=True)
class Attenuation:
    """Of CdTe, per µm, on the energy grid."""

    photo: dict[int, Floats]
    """By atomic number."""
    compton: Floats
    rayleigh: Floats
    total: Floats


@cache
def attenuation() -> Attenuation:
    photo = {}
    compton = np.zeros_like(TABLE_KEV)
    rayleigh = np.zeros_like(TABLE_KEV)
    for z, share in parse_compound("CdTe").mass_fractions:
        element = np.array([z], dtype=np.int64)
        g_cm2_per_um = share * CDTE_G_CM3 * 1e-4
        photo[z] = xraylib_np.CS_Photo(element, TABLE_KEV)[0] * g_cm2_per_um
        compton += xraylib_np.CS_Compt(element, TABLE_KEV)[0] * g_cm2_per_um
        rayleigh += xraylib_np.CS_Rayl(element, TABLE_KEV)[0] * g_cm2_per_um
    return Attenuation(photo, compton, rayleigh, sum(photo.values()) + compton + rayleigh)


def interacting_share(thickness_um: float) -> Floats:
    """The share of photons that interact in the sensor, on the energy grid."""
    return np.asarray(-np.expm1(-attenuation().total * thickness_um))


def birth_size_um(energy_kev: Floats) -> Floats:
    """The sigma of the charge that an electron frees: taken as a quarter of its Kanaya–Okayama range."""
    mean_mass, mean_number = 120.0, 50.0
    return np.asarray(0.0276 * mean_mass * energy_kev**1.67 / (mean_number**0.89 * CDTE_G_CM3) / 4)


@cache
def quantiles(dimension: int) -> Floats:
    """One coordinate, between 0 and 1, of the quasi-random point of each history."""
    return np.asarray((np.arange(HISTORIES) + 0.5) * np.sqrt(_PRIMES[dimension]) % 1)


def trace(photon_kev: float, thickness_um: float) -> list[Deposits]:
    """The first, second and later interactions of HISTORIES photons that all interact at least once."""
    per_um = attenuation().total
    incident_per_um = per_um[_grid_index(np.array(photon_kev))]
    position = np.zeros((3, HISTORIES))
    position[2] = -np.log1p(quantiles(2) * np.expm1(-incident_per_um * thickness_um)) / incident_per_um
    history = np.arange(HISTORIES)
    energy = np.full(HISTORIES, photon_kev)
    incident = np.ones(HISTORIES, dtype=bool)
    direction = np.tile([[0.0], [0.0], [1.0]], HISTORIES)

    found = []
    for step in range(_MAX_INTERACTIONS):
        process, polar, azimuth, path = (quantiles(3 + 4 * step + axis)[history] for axis in range(4))
        onward_kev, cosine, scattered = _interact(energy, process, polar)
        found.append(Deposits(history, position, energy - onward_kev, incident & ~scattered))

        direction = _deflect(direction, cosine, 2 * np.pi * azimuth)
        position = position - direction * np.log(path) / per_um[_grid_index(onward_kev)]
        inside = (onward_kev > 0) & (position[2] > 0) & (position[2] < thickness_um)
        history = history[inside]
        position = position[:, inside]
        direction = direction[:, inside]
        energy = onward_kev[inside]
        incident = (incident & scattered)[inside]
    return found


def _grid_index(energy_kev: Floats) -> NDArray[np.intp]:
    return np.asarray(energy_kev / STEP_KEV).astype(np.intp)


def _deflect(direction: Floats, cosine: Floats, azimuth: Floats) -> Floats:
    across = np.cross(direction, [0.6, 0.8, 0.0], axis=0)
    across /= np.linalg.norm(across, axis=0)
    sideways = across * np.cos(azimuth) + np.cross(direction, across, axis=0) * np.sin(azimuth)
    return np.asarray(direction * cosine + sideways * np.sqrt(1 - cosine**2))


def _interact(energy_kev: Floats, process: Floats, polar: Floats) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Of the photon that leaves: its energy or 0, its deflection, and whether it was scattered."""
    line_kev, cumulative = _outcomes()
    outcome = (process > cumulative[:, _grid_index(energy_kev)]).sum(axis=0)
    scattered = outcome <= _RAYLEIGH
    cosine = 2 * polar - 1
    nearest = np.maximum(np.rint(energy_kev / _SCATTER_TABLE_KEV), 1) * _SCATTER_TABLE_KEV
    for kind in (_COMPTON, _RAYLEIGH):
        for table_kev in np.unique(nearest[outcome == kind]):
            these = (outcome == kind) & (nearest == table_kev)
            cosine[these] = np.interp(polar[these], *_scatter_angles(kind, float(table_kev)))
    recoil = (outcome == _COMPTON) * energy_kev / _ELECTRON_KEV * (1 - cosine)
    return np.where(scattered, energy_kev / (1 + recoil), line_kev[outcome]), cosine, scattered


@cache
def _outcomes() -> tuple[Floats, Floats]:
    """The two scatters, each K line, then plain absorption: the line's energy, and the cumulative odds."""
    sensor = attenuation()
    line_kev = [0.0, 0.0]
    odds = [sensor.compton, sensor.rayleigh]
    for z, photo in sensor.photo.items():
        in_k_shell = _k_shell_share(z)
        for line in (xraylib.KA_LINE, xraylib.KB_LINE):
            line_kev.append(xraylib.LineEnergy(z, line))
            odds.append(
                photo * in_k_shell * xraylib.FluorYield(z, xraylib.K_SHELL) * xraylib.RadRate(z, line)
            )
    return np.array([*line_kev, 0.0]), np.cumsum(odds, axis=0) / sensor.total


def _k_shell_share(z: int) -> Floats:
    """Of photoelectric absorptions, from Kissel's cross-sections by shell."""
    edge_kev = xraylib.EdgeEnergy(z, xraylib.K_SHELL)
    known_kev = np.geomspace(edge_kev + 0.5, ENERGY_KEV[-1], 12)
    shares = [
        xraylib.CS_Photo_Partial(z, xraylib.K_SHELL, kev) / xraylib.CS_Photo_Total(z, kev)
        for kev in known_kev
    ]
    return np.asarray(np.interp(ENERGY_KEV, known_kev, shares) * (edge_kev < ENERGY_KEV))


@cache
def _scatter_angles(kind: int, photon_kev: float) -> tuple[Floats, Floats]:
    """Cumulative odds, and the cosine of the deflection at each."""
    borders = np.linspace(0, np.pi, 181)
    angles = (borders[1:] + borders[:-1]) / 2
    cosine = np.cos(angles)
    kept = 1 / (1 + photon_kev / _ELECTRON_KEV * (1 - cosine)) if kind == _COMPTON else 1.0
    free_electron = kept**2 * (kept + 1 / kept - 1 + cosine**2)
    transfer = photon_kev / _KEV_ANGSTROM * np.sin(angles / 2)
    density = free_electron * np.interp(transfer, _TRANSFER, _atomic_factors()[kind]) * np.sin(angles)
    return np.concatenate([[0], np.cumsum(density) / density.sum()]), np.cos(borders)


@cache
def _atomic_factors() -> dict[int, Floats]:
    """How much more a CdTe pair scatters than a free electron, at each momentum transfer."""
    elements = list(attenuation().photo)
    return {
        _COMPTON: np.array([sum(xraylib.SF_Compt(z, q) for z in elements) for q in _TRANSFER]),
        _RAYLEIGH: np.array([sum(xraylib.FF_Rayl(z, q) ** 2 for z in elements) for q in _TRANSFER]),
    }
