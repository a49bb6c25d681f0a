"""From deposits to pulses: the charge spreads over the pixels, and the count mode decides which count."""

from __future__ import annotations

import zlib
from dataclasses import astuple, dataclass
from functools import cache, lru_cache
from itertools import product
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import ndtr

from px3ctl.physics import transport
from px3ctl.physics.cache import cache_folder, cached_array
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV, STEP_KEV, Floats
from px3ctl.pixirad import CountMode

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
class Sensor:
    mode: CountMode
    thickness_um: float
    pixel_um: float
    fullest_pixel_wins: bool = False
    """In NPISUM: the fullest pixel takes the best of its four sums. Otherwise the largest sum wins."""


def pulse_heights(sensor: Sensor, cloud_um: float) -> Floats:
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
def _computed(sensor: Sensor, cloud_um: float) -> Floats:
    def compute() -> Floats:
        return np.stack([_histograms(sensor, cloud_um, energy) for energy in _NODES_KEV], axis=1)

    name = "-".join(map(str, [*astuple(sensor), cloud_um]))
    path = cache_folder() / f"pulses-{_code_version()}-{name}.npy"
    by_loss, by_height = cached_array(path, (2, len(_NODES_KEV), ENERGY_KEV.size), compute)
    return _on_grid(by_loss, by_height) * transport.interacting_share(sensor.thickness_um)[:, None]


@cache
def _code_version() -> str:
    """Changes with the code that computes the pulses, so that the cache is never stale."""
    return f"{zlib.crc32(Path(__file__).read_bytes() + Path(transport.__file__).read_bytes()):08x}"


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


def _histograms(sensor: Sensor, cloud_um: float, photon_kev: float) -> Floats:
    """Pulses per interaction: those that hold the photon's end by the energy lost, the rest by height."""
    charge, absorbed_at = _collect(sensor, cloud_um, transport.trace(photon_kev, sensor.thickness_um))
    height_kev, (row, column, patch), reach = _counts(sensor, charge)
    moves = np.isin(absorbed_at[:, patch] - np.array([row, column]), reach).all(axis=0)
    loss = np.rint((photon_kev - height_kev[moves]) / STEP_KEV).astype(np.intp)
    height = (height_kev[~moves] / STEP_KEV).astype(np.intp)
    histograms = [np.bincount(index, minlength=ENERGY_KEV.size) for index in (loss, height)]
    return np.array(histograms) / transport.HISTORIES


def _counts(sensor: Sensor, charge: Charge) -> tuple[Charge, tuple[NDArray[np.intp], ...], tuple[int, ...]]:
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
    sensor: Sensor, cloud_um: float, interactions: list[transport.Deposits]
) -> tuple[Charge, NDArray[np.intp]]:
    """Charge in keV (row, column, patch), and the pixel (axis, patch) where the photon ended, if it did."""
    entry = np.array([transport.quantiles(0), transport.quantiles(1)])
    patch_of = np.arange(transport.HISTORIES)
    centre = np.zeros((2, transport.HISTORIES))
    patches = transport.HISTORIES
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
        variance_um2 = cloud_um**2 * drifted + transport.birth_size_um(deposits.energy_kev) ** 2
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
