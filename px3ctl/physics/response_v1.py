"""The response that the parameters of a version 1 calibration were fitted to, and keep their meaning in.

It assumes fixed shares of charge sharing and a fixed cell. It must never change.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
import xraylib
import xraylib_np
from scipy.special import ndtr

from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import ENERGY_KEV, STEP_KEV, TABLE_KEV, Floats
from px3ctl.physics.response import PULSE_KEV, Response, resolution_kev
from px3ctl.pixirad import CountMode

_CDTE_G_CM3 = 5.85


@dataclass(frozen=True)
class _Mode:
    pitches: int  # width of the cell whose charge is summed
    shared: float  # share of events that lose charge to a neighbour
    neighbour_counts: bool  # whether the neighbour counts its part too


_MODES: dict[str, _Mode] = {
    "Normal": _Mode(1, 0.6, True),
    "NPI": _Mode(1, 0.6, False),
    "NPISUM": _Mode(2, 0.05, False),
}


@dataclass(frozen=True)
class Version1Response(Response):
    mode: CountMode
    thickness_um: float
    pixel_um: float
    sigma_kev: float

    def pulses(self) -> Floats:
        """One for each absorbed photon. Without pile-up, only their number matters."""
        pulses = np.zeros((ENERGY_KEV.size, PULSE_KEV.size))
        pulses[:, 1] = _efficiency(self.thickness_um)
        return pulses

    def _above(self, height_kev: Floats) -> Floats:
        mode = _MODES[self.mode]
        sigma = resolution_kev(ENERGY_KEV, self.mode, self.sigma_kev)
        counted: Floats = ndtr((ENERGY_KEV[:, None] - height_kev) / sigma[:, None])

        # Shared charge is spread evenly: over (0, E) for two counts, or (E/2, E) for the larger part.
        index = np.arange(ENERGY_KEV.size)
        start = np.zeros_like(index) if mode.neighbour_counts else index // 2
        running = np.cumsum(np.pad(counted, ((1, 0), (0, 0))), axis=0)
        tail = (running[index + 1] - running[start]) / (index + 1 - start)[:, None]
        deposit = (1 - mode.shared) * counted + mode.shared * (1 + mode.neighbour_counts) * tail

        kernel = deposit.copy()
        for line_kev, lost, recaptured in _fluorescence(self.pixel_um * mode.pitches):
            shift = round(line_kev / STEP_KEV)
            kernel += lost[:, None] * (deposit[np.maximum(index - shift, 0)] - deposit)
            kernel += recaptured[:, None] * deposit[shift]
        result: Floats = kernel * _efficiency(self.thickness_um)[:, None]
        return result


@cache
def _coefficients() -> tuple[dict[int, Floats], Floats]:
    """Photoelectric attenuation per cm by element, and the attenuation that removes a photon."""
    photo, removal = {}, np.zeros_like(TABLE_KEV)
    for z, share in parse_compound("CdTe").mass_fractions:
        element = np.array([z], dtype=np.int64)
        photo[z] = xraylib_np.CS_Photo(element, TABLE_KEV)[0] * share * _CDTE_G_CM3
        removal += photo[z] + xraylib_np.CS_Compt(element, TABLE_KEV)[0] * share * _CDTE_G_CM3
    return photo, removal


@cache
def _efficiency(thickness_um: float) -> Floats:
    photo, removal = _coefficients()
    absorbed: Floats = sum(photo.values()) / removal * -np.expm1(-removal * thickness_um * 1e-4)
    return absorbed


@cache
def _fluorescence(cell_um: float) -> list[tuple[float, Floats, Floats]]:
    """Per K line: its energy, and the odds that it leaves the cell and that another cell absorbs it."""
    photo, removal = _coefficients()
    lines = []
    for z, own in photo.items():
        in_k_shell = (1 - 1 / xraylib.JumpFactor(z, xraylib.K_SHELL)) * (
            xraylib.EdgeEnergy(z, xraylib.K_SHELL) < ENERGY_KEV
        )
        emitted = own / sum(photo.values()) * in_k_shell * xraylib.FluorYield(z, xraylib.K_SHELL)
        for line in (xraylib.KA_LINE, xraylib.KB_LINE):
            line_kev = xraylib.LineEnergy(z, line)
            line_per_cm = float(np.interp(line_kev, ENERGY_KEV, removal))
            ratio = line_per_cm / removal
            through_face = 0.5 * (1 - ratio * np.log1p(1 / ratio))
            sideways = (1 - through_face) * (1 - _stays_in_cell(cell_um * 1e-4 * line_per_cm))
            odds = emitted * xraylib.RadRate(z, line)
            lines.append((line_kev, odds * (through_face + sideways), odds * sideways))
    return lines


def _stays_in_cell(width_in_free_paths: float) -> float:
    """The odds that an isotropic photon, born anywhere in a square column, is absorbed in it."""
    quantile = (np.arange(24) + 0.5) / 24
    path, cosine, azimuth = np.meshgrid(-np.log(quantile), quantile, quantile * np.pi / 2, sparse=True)
    reach = path * np.sqrt(1 - cosine**2) / width_in_free_paths
    inside = np.maximum(1 - reach * np.cos(azimuth), 0) * np.maximum(1 - reach * np.sin(azimuth), 0)
    return float(inside.mean())
