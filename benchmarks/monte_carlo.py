"""A photon-transport Monte Carlo of a CdTe pixel detector with charge summing. It imports nothing of px3ctl.

It serves as a truth that the model did not invent, so it differs from the model where it can: it draws random
photons, resolves five K lines, lets repulsion widen the cloud with the energy, traps holes near the pixels,
adds each pixel's noise before the winner is chosen, and has a hit threshold. It writes a response table:

    python -m benchmarks.monte_carlo table.npz --cloud-um 14 --winner pixel
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
import xraylib
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter
from scipy.special import erf, erfc

Floats = NDArray[np.float64]

INCIDENT_KEV = np.concatenate([np.arange(4.25, 72, 0.5), np.arange(72.5, 151)])
THRESHOLD_KEV = np.arange(2, 160.1, 0.5)

_KEV = np.arange(1, 152, 0.02)
_ELEMENTS = {48: 0.4684, 52: 0.5316}  # mass fractions
_LINES = xraylib.KA1_LINE, xraylib.KA2_LINE, xraylib.KB1_LINE, xraylib.KB2_LINE, xraylib.KB3_LINE
_PER_UM = 5.85e-4  # from cm²/g
_FIELD = 10  # pixels across the square that a photon's charge is collected on
_PIXEL_NOISE_KEV = 0.22
_HIT_KEV = 3.0


@dataclass(frozen=True)
class Detector:
    cloud_um: float = 11.0
    """The sigma of a 35 keV deposit's charge after it has drifted through the whole sensor."""
    winner: Literal["sum", "pixel"] = "sum"
    """The count goes to the largest 2 × 2 sum, or to the fullest pixel, which takes the best of its sums."""
    resolution: float = 1.0
    """Over the published one."""
    thickness_um: float = 750.0
    pixel_um: float = 62.0


def response_table(detector: Detector, photons: int = 4000, top_kev: float = 150) -> dict[str, Floats]:
    """The arrays of a response table, from so many interacting photons at each energy."""
    rng = np.random.default_rng(0)
    borders = np.arange(0, 165, 0.1)
    centres = borders[:-1] + 0.05
    sigma = detector.resolution * (2.635 + 0.02918 * centres) / 2.3548
    sigma = np.sqrt(sigma**2 - 4 * _PIXEL_NOISE_KEV**2)  # the sums hold that much already
    passes = erfc((THRESHOLD_KEV - centres[:, None]) / sigma[:, None] / np.sqrt(2)) / 2
    rows = []
    incident_kev = INCIDENT_KEV[top_kev + 1 > INCIDENT_KEV]
    for energy in incident_kev:
        interacting = 1 - np.exp(-np.interp(energy, _KEV, _attenuation().sum(axis=0)) * detector.thickness_um)
        pulses = _pulses(detector, _transport(detector, energy, photons, rng), rng)
        rows.append(np.histogram(pulses, borders)[0] @ passes * interacting / photons)
    return {"incident_kev": incident_kev, "threshold_kev": THRESHOLD_KEV, "counts_above": np.array(rows)}


@cache
def _attenuation() -> Floats:
    """Per µm, shape (process, energy): absorption by Cd, by Te, Compton scatter and Rayleigh scatter."""
    rows = [[share * xraylib.CS_Photo(z, kev) for kev in _KEV] for z, share in _ELEMENTS.items()]
    for section in (xraylib.CS_Compt, xraylib.CS_Rayl):
        rows.append([sum(share * section(z, kev) for z, share in _ELEMENTS.items()) for kev in _KEV])
    return np.array(rows) * _PER_UM


def _transport(detector: Detector, energy_kev: float, count: int, rng: np.random.Generator) -> Floats:
    """Deposits as rows of photon, x, y, depth and energy."""
    per_um = np.interp(energy_kev, _KEV, _attenuation().sum(axis=0))
    depth = -np.log(1 - rng.random(count) * (1 - np.exp(-per_um * detector.thickness_um))) / per_um
    place = np.column_stack([rng.random((count, 2)) * detector.pixel_um, depth])
    heading = np.tile([0.0, 0.0, 1.0], (count, 1))
    photon = np.arange(count)
    energy = np.full(count, energy_kev)
    deposits = []
    while photon.size:
        odds = np.cumsum([np.interp(energy, _KEV, row) for row in _attenuation()], axis=0)
        process = (rng.random(photon.size) * odds[-1] > odds).sum(axis=0)
        left, heading = _interact(process, energy, heading, rng)
        deposits.append(np.column_stack([photon, place, energy - left]))
        path = rng.exponential(1 / np.interp(left, _KEV, _attenuation().sum(axis=0)))
        place = place + heading * path[:, None]
        goes_on = (left > 0) & (np.abs(place[:, 2] / detector.thickness_um - 0.5) < 0.5)
        photon, place, heading, energy = (values[goes_on] for values in (photon, place, heading, left))
    every = np.concatenate(deposits)
    return every[every[:, 4] > 0]


def _interact(
    process: NDArray[np.intp], energy: Floats, heading: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The energy, or 0, and the heading of the photon that leaves."""
    left = np.zeros_like(energy)
    for index, z in enumerate(_ELEMENTS):
        radiates = (1 - 1 / xraylib.JumpFactor(z, xraylib.K_SHELL)) * xraylib.FluorYield(z, xraylib.K_SHELL)
        emits = (process == index) & (energy > xraylib.EdgeEnergy(z, xraylib.K_SHELL))
        emits &= rng.random(energy.size) < radiates
        rates = np.array([xraylib.RadRate(z, line) for line in _LINES])
        lines_kev = [xraylib.LineEnergy(z, line) for line in _LINES]
        left[emits] = rng.choice(lines_kev, emits.sum(), p=rates / rates.sum())

    new = _isotropic(energy.size, rng)
    waiting = np.flatnonzero(process >= 2)
    while waiting.size:  # by rejection
        cosine = (new[waiting] * heading[waiting]).sum(axis=1)
        kept = np.where(process[waiting] == 2, 1 / (1 + energy[waiting] / 511 * (1 - cosine)), 1.0)
        odds = kept**2 * (kept + 1 / kept - 1 + cosine**2) / 2
        # A screened atom's form factor, with the momentum transfer in 1/Å.
        transfer = energy[waiting] / 12.4 * np.sqrt((1 - cosine) / 2)
        odds /= np.where(process[waiting] == 3, (1 + transfer / 0.6) ** 2, 1.0)
        left[waiting] = energy[waiting] * kept
        waiting = waiting[rng.random(waiting.size) > odds]
        new[waiting] = _isotropic(waiting.size, rng)
    return left, new


def _isotropic(count: int, rng: np.random.Generator) -> Floats:
    vectors = rng.normal(size=(count, 3))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _pulses(detector: Detector, deposits: Floats, rng: np.random.Generator) -> Floats:
    """The heights that are counted."""
    photon, x, y, depth, energy = deposits.T
    # Deposits in different squares of the sensor are too far apart to meet, but for a few at the borders.
    pixels = np.array([x, y]) / detector.pixel_um + (_FIELD - 2) // 2
    square, pixels = np.divmod(pixels, _FIELD - 2)
    _, field = np.unique(photon * 1e6 + square[0] * 1e3 + square[1], return_inverse=True)

    to_drift_um = detector.thickness_um - depth
    sigma = detector.cloud_um * np.sqrt(to_drift_um / detector.thickness_um) * (energy / 35) ** 0.15
    sigma = np.hypot(sigma, 0.004 * energy**1.7) / detector.pixel_um
    # Within about a pitch of the pixels, the holes' share of the signal counts, and some are trapped.
    collected = energy * (1 - 0.3 * np.exp(-to_drift_um / (0.5 * detector.pixel_um)))
    borders = np.arange(_FIELD + 1) - 1
    rows, columns = np.diff(erf((borders - pixels[..., None]) / (np.sqrt(2) * sigma[:, None]))) / 2
    charge = _PIXEL_NOISE_KEV * rng.standard_normal((field.max() + 1, _FIELD, _FIELD), np.float32)
    np.add.at(charge, field, np.einsum("n,ni,nj->nij", collected, rows, columns).astype(np.float32))

    sums = charge[:, 1:, 1:] + charge[:, :-1, 1:] + charge[:, 1:, :-1] + charge[:, :-1, :-1]
    if detector.winner == "sum":
        return sums[(sums > _HIT_KEV) & (sums == maximum_filter(sums, (1, 3, 3)))]
    event, row, column = np.nonzero((charge > _HIT_KEV) & (charge == maximum_filter(charge, (1, 3, 3))))
    padded = np.pad(sums, ((0, 0), (1, 1), (1, 1)))
    return np.max([padded[event, row + i, column + j] for i in (0, 1) for j in (0, 1)], axis=0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.monte_carlo", description=__doc__.splitlines()[0])
    parser.add_argument("out", type=Path)
    parser.add_argument("--cloud-um", type=float, default=11.0)
    parser.add_argument("--winner", choices=["sum", "pixel"], default="sum")
    arguments = parser.parse_args()
    np.savez_compressed(arguments.out, **response_table(Detector(arguments.cloud_um, arguments.winner)))
