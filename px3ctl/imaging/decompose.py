"""Two-material decomposition of a polychromatic two-bin radiograph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates, uniform_filter

from px3ctl.imaging.counter_errors import Image
from px3ctl.physics.counter import Counter
from px3ctl.physics.grid import Floats

_NODES = 32
_LOCAL = 31, 3  # rows and columns over which the point of linearisation is averaged
_MIN_INDEPENDENCE = 0.01  # sine of the angle between the two materials' signatures


@dataclass(frozen=True)
class Basis:
    """Arrays over energy."""

    names: tuple[str, str]
    attenuation_cm2_g: Floats
    """Shape (material, energy)."""
    photons: Floats
    """Of the open beam, per second."""
    counter: Counter
    container: Floats
    """Absorbance."""

    def forward(self, densities: Floats) -> tuple[Floats, Floats]:
        """ln(transmission) (n, bin) behind projected densities (n, material), and its Jacobian."""
        # Noise can ask for negative amounts; the bound keeps those from reviving absorbed photons.
        absorbance = np.maximum(densities @ self.attenuation_cm2_g + self.container, -3)
        transmission = np.exp(-absorbance)
        kernel = self.photons[:, None] * self.counter.bin_kernel
        singly = transmission @ kernel
        slopes = [
            ((transmission * (absorbance > -3)) * mu) @ kernel / singly for mu in self.attenuation_cm2_g
        ]
        # Pile-up is that of a possible beam, and is left out of the Jacobian.
        possible = np.vstack([np.ones_like(self.photons), np.minimum(transmission, 1)])
        gain = self.counter.bin_rates(possible * self.photons) / (possible @ kernel)
        return np.log(singly / kernel.sum(axis=0) * gain[1:] / gain[0]), -np.stack(slopes, axis=-1)

    @property
    def separable(self) -> bool:
        jacobian = self.forward(np.zeros((1, 2)))[1][0]
        return bool(abs(np.linalg.det(jacobian / np.linalg.norm(jacobian, axis=0))) > _MIN_INDEPENDENCE)

    def invert(self, logs: Floats) -> tuple[Floats, Floats]:
        """Projected densities (n, material) and the inverse Jacobian there; NaN without a solution."""
        densities = np.zeros_like(logs)
        inverse = np.zeros((len(logs), 2, 2))
        active = np.arange(len(logs))
        for _ in range(25):
            value, jacobian = self.forward(densities[active])
            (a, b), (c, d) = jacobian.transpose(1, 2, 0)
            inverse[active] = (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
            miss = logs[active] - value
            densities[active] += np.einsum("nij,nj->ni", inverse[active], miss)
            active = active[np.abs(miss).max(axis=1) > 1e-6]
            if not active.size:
                break
        densities[active] = np.nan
        return densities, inverse


def decompose(
    basis: Basis, flat: Image, sample: Image, open_columns: NDArray[np.bool_], drift: float
) -> Image:
    """Projected densities (material, row, column) in g/cm², from mean counts that are NaN at defects.

    A pixel's noise is far too large for the polychromatic model to be inverted pixel by pixel without
    bias. So it is inverted at the local mean, and each pixel's own deviation is carried through linearly.
    """
    with np.errstate(all="ignore"):
        transmission = sample / flat / np.float32(1 + drift)
        # The model expects a container everywhere, so the open beam is given one.
        bare = np.exp(basis.forward(np.zeros((1, 2)))[0][0]).astype(np.float32)
        transmission[:, :, open_columns] *= bare[:, None, None]
        good = np.isfinite(transmission).all(axis=0)
        weight = uniform_filter(good.astype(np.float32), _LOCAL)
        local = uniform_filter(np.where(good, transmission, 0), (1, *_LOCAL)) / weight
        good &= (local > 0).all(axis=0)
        result = np.full(sample.shape, np.nan, np.float32)
        if not good.any():
            return result
        logs = np.log(local[:, good])

        # Tabulate over the mean and the difference of the two logarithms, where the data lie in a box.
        axes = np.array([(logs[0] + logs[1]) / 2, logs[1] - logs[0]])
        start, stop = np.percentile(axes[:, ::7], [0.05, 99.95], axis=1)
        step = np.maximum(stop - start, 1e-3) / (_NODES - 1)
        mean, difference = (np.indices((_NODES, _NODES)).reshape(2, -1) * step[:, None]) + start[:, None]
        densities, inverse = basis.invert(np.column_stack([mean - difference / 2, mean + difference / 2]))
        position = np.clip((axes - start[:, None]) / step[:, None], 0, _NODES - 1)
        mean, difference = position * step[:, None] + start[:, None]
        deviation = transmission[:, good] / local[:, good] - 1
        deviation += logs - np.array([mean - difference / 2, mean + difference / 2])

        def at(table: Floats) -> Floats:
            return np.asarray(
                map_coordinates(table.reshape(_NODES, _NODES), position, order=1, mode="nearest")
            )

        for index in range(2):
            slopes = at(inverse[:, index, 0]) * deviation[0] + at(inverse[:, index, 1]) * deviation[1]
            result[index, good] = at(densities[:, index]) + slopes
    return result
