"""The pulses that a photon makes in a CdTe sensor: photon transport, charge sharing and the count mode.

A photon leaves its energy by absorption, K fluorescence and scatter. The integral over histories is taken on
fixed quasi-random points, so the result is repeatable, and its error is the same from one energy to the next.
The charge then spreads over the pixels, and the count mode decides which of them count.
"""

from __future__ import annotations

import zlib
from dataclasses import astuple, dataclass
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

import numpy as np
import xraylib
import xraylib_np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import ndtr

from px3ctl.physics.cache import cache_folder, cached_array
from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV, STEP_KEV, TABLE_KEV, Floats
from px3ctl.pixirad import CountMode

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
HEIGHT_STEP_KEV = 0.4
HEIGHT_KEV: Floats = np.arange(round(MAX_KEV / HEIGHT_STEP_KEV) + 1, dtype=np.float64) * HEIGHT_STEP_KEV
CLOUD_RANGE_UM = 5.0, 29.0

_CLOUD_STEP_UM = 3.0
# Closer where the winning pixel changes with energy, and on both sides of the sensor's K-edges.
_NODES_KEV = 0.05 + np.array(
    [1, 6, 12, 19, 26.6, 26.7, 31.7, 31.8, 36, 41, 47, 54, 62, 72, 85, 100, 120, 149.9]
)
_SMALLEST_PULSE_KEV = 1.0
_CLOUD_SIGMAS = 6.0  # beyond that, single precision holds no charge
_REACH = 3  # pixels; a deposit further from a patch's first starts a patch of its own
_PATCH = 2 * _REACH + 3

Charge = NDArray[np.float32]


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


@dataclass(frozen=True)
class SensorModel:
    mode: CountMode
    thickness_um: float
    pixel_um: float
    fullest_pixel_wins: bool = False
    """In NPISUM: the fullest pixel takes the best of its four sums. Otherwise the largest sum wins."""


def pulse_heights(sensor: SensorModel, cloud_um: float) -> Floats:
    """Noise-free pulses for one incident photon, shape (ENERGY_KEV, HEIGHT_KEV).

    `cloud_um` is the sigma of a cloud that has drifted through the whole sensor. A Catmull–Rom spline
    between computed widths keeps the result smooth in it.
    """
    steps, t = divmod((cloud_um - CLOUD_RANGE_UM[0]) / _CLOUD_STEP_UM, 1)
    nearest_below_um = CLOUD_RANGE_UM[0] + steps * _CLOUD_STEP_UM
    if t == 0:
        return _computed(sensor, nearest_below_um)
    weights = (
        -t * (1 - t) ** 2 / 2,
        1 - t**2 * (5 - 3 * t) / 2,
        t * (1 + 4 * t - 3 * t**2) / 2,
        -(t**2) * (1 - t) / 2,
    )
    heights = np.zeros((ENERGY_KEV.size, HEIGHT_KEV.size))
    for step, weight in enumerate(weights, -1):
        heights += weight * _computed(sensor, nearest_below_um + step * _CLOUD_STEP_UM)
    return np.maximum(heights, 0, out=heights)


@lru_cache(maxsize=12)
def _computed(sensor: SensorModel, cloud_um: float) -> Floats:
    def compute() -> Floats:
        return np.stack([_histograms(sensor, cloud_um, energy) for energy in _NODES_KEV], axis=1)

    name = "-".join(map(str, [*astuple(sensor), cloud_um]))
    path = cache_folder() / f"pulses-{_code_version()}-{name}.npy"
    by_loss, by_height = cached_array(path, (2, len(_NODES_KEV), ENERGY_KEV.size), compute)
    return _on_grid(by_loss, by_height) * interacting_share(sensor.thickness_um)[:, None]


@cache
def _code_version() -> str:
    """Changes with the code that computes the pulses, so that the cache is never stale."""
    return f"{zlib.crc32(Path(__file__).read_bytes()):08x}"


def _on_grid(by_loss: Floats, by_height: Floats) -> Floats:
    """Interpolate between the nodes: a peak either moves with the photon's energy, or stays put."""
    size = ENERGY_KEV.size
    weights = np.array([np.interp(ENERGY_KEV, _NODES_KEV, node) for node in np.eye(len(_NODES_KEV))]).T
    distance = np.abs(ENERGY_KEV[:, None] - HEIGHT_KEV) / HEIGHT_STEP_KEV
    coarsen = np.maximum(1 - distance, 0) * (ENERGY_KEV[:, None] > _SMALLEST_PULSE_KEV)
    heights: Floats = weights @ (by_height @ coarsen)

    # Row E of `shifted` holds the losses from E down to 0, which are the heights from 0 up to E.
    reversed_losses = np.zeros((size, 2 * size), np.float32)
    reversed_losses[:, :size] = weights @ by_loss[:, ::-1]
    shifted = sliding_window_view(reversed_losses.ravel(), size)[size - 1 :: 2 * size - 1][:size]
    heights += np.ascontiguousarray(shifted) @ coarsen.astype(np.float32)
    return heights


def _histograms(sensor: SensorModel, cloud_um: float, photon_kev: float) -> Floats:
    """Pulses per interaction: those that hold the photon's end by the energy lost, the rest by height."""
    charge, absorbed_at = _collect(sensor, cloud_um, trace(photon_kev, sensor.thickness_um))
    height_kev, (row, column, patch), reach = _counts(sensor, charge)
    moves = np.isin(absorbed_at[:, patch] - np.array([row, column]), reach).all(axis=0)
    loss = np.rint((photon_kev - height_kev[moves]) / STEP_KEV).astype(np.intp)
    height = (height_kev[~moves] / STEP_KEV).astype(np.intp)
    histograms = [np.bincount(index, minlength=ENERGY_KEV.size) for index in (loss, height)]
    return np.array(histograms) / HISTORIES


def _counts(
    sensor: SensorModel, charge: Charge
) -> tuple[Charge, tuple[NDArray[np.intp], ...], tuple[int, ...]]:
    """Each pulse's height, its row, column and patch, and the steps from there to the pixels that it sums."""
    reach: tuple[int, ...] = (0,)
    heights = contest = charge
    if sensor.mode == "NPISUM":
        rows = charge[1:] + charge[:-1]
        heights = rows[:, 1:] + rows[:, :-1]
        if sensor.fullest_pixel_wins:
            reach = -1, 0, 1
            padded = np.pad(heights, ((1, 1), (1, 1), (0, 0)))
            rows = np.maximum(padded[1:], padded[:-1])
            heights = np.maximum(rows[:, 1:], rows[:, :-1])
        else:
            reach = 0, 1
            contest = heights
    counted = contest > _SMALLEST_PULSE_KEV
    if sensor.mode != "Normal":
        counted &= _beats_neighbours(contest)
    return heights[counted], np.nonzero(counted), reach


def _collect(
    sensor: SensorModel, cloud_um: float, interactions: list[Deposits]
) -> tuple[Charge, NDArray[np.intp]]:
    """Charge in keV (row, column, patch), and the pixel (axis, patch) where the photon ended, if it did."""
    entry = np.array([quantiles(0), quantiles(1)])
    patch_of = np.arange(HISTORIES)
    centre = np.zeros((2, HISTORIES))
    patches = HISTORIES
    placed = []
    for deposits in interactions:
        history = deposits.history
        position = entry[:, history] + deposits.position_um[:2] / sensor.pixel_um
        far = (np.abs(np.floor(position) - centre[:, history]) > _REACH).any(axis=0)
        patch_of[history[far]] = patches + np.arange(far.sum())
        centre[:, history[far]] = np.floor(position[:, far])
        patches += int(far.sum())
        placed.append((patch_of[history], position - centre[:, history] + _PATCH // 2))

    charge = np.zeros((patches, _PATCH, _PATCH), np.float32)
    absorbed_at = np.full((2, patches), -_PATCH)
    for deposits, (patch, position) in zip(interactions, placed, strict=True):
        # The pixels are on the far side, and the variance grows with the distance drifted.
        drifted = 1 - deposits.position_um[2] / sensor.thickness_um
        variance_um2 = cloud_um**2 * drifted + birth_size_um(deposits.energy_kev) ** 2
        sigma = np.sqrt(variance_um2) / sensor.pixel_um
        borders = (np.arange(_PATCH + 1) - position[..., None]) / sigma[:, None]
        passed = (borders > 0).astype(float)
        near = np.abs(borders) < _CLOUD_SIGMAS
        passed[near] = ndtr(borders[near])
        rows, columns = np.diff(passed).astype(np.float32)
        rows *= deposits.energy_kev[:, None]
        charge[patch] += rows[:, :, None] * columns[:, None, :]
        absorbed_at[:, patch[deposits.ends_photon]] = position[:, deposits.ends_photon]
    return np.ascontiguousarray(charge.transpose(1, 2, 0)), absorbed_at


def _beats_neighbours(charge: Charge) -> NDArray[np.bool_]:
    """Where the charge is the largest of its 3 × 3 neighbourhood. Of equals, the first wins."""
    size = len(charge)
    padded = np.pad(charge, ((1, 1), (1, 1), (0, 0)))
    wins = np.ones(charge.shape, dtype=bool)
    for row, column in product(range(3), repeat=2):
        neighbour = padded[row : row + size, column : column + size]
        wins &= charge > neighbour if (row, column) < (1, 1) else charge >= neighbour
    return wins
