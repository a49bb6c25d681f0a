"""Two-material decomposition of a polychromatic two-bin radiograph."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.counter import Counter
from px3ctl.physics.grid import Floats
from px3ctl.processing.local_means import local_mean
from px3ctl.processing.outliers import Image

_MIN_INDEPENDENCE = 0.01  # sine of the angle between the two materials' signatures
_ENOUGH_COUNTS = 200  # with fewer, the model is inverted for the mean of the surrounding pixels
_LOCAL_PX = 5
_CELLS = 80  # along each axis of the table of solutions
_FINEST_CELL = 0.015
_DARKEST = -12.0  # ln(transmission)
_ITERATIONS = 7
_PROBE = 1e-3  # absorbance


@dataclass(frozen=True, kw_only=True)
class Basis:
    """Two materials in a beam. Arrays are over energy."""

    names: tuple[str, str]
    attenuation_cm2_g: Floats
    """Shape (material, energy)."""
    photons: Floats
    """Of the open beam, per second."""
    counter: Counter
    container: Floats
    """The absorbance of what lies around both, outside the open beam."""

    def logs_behind(self, absorbance: Floats) -> Floats:
        """ln(transmission) (n, bin) as counted behind absorbances (n, energy), with dead time and pile-up."""
        spectra = np.vstack([self.photons, self.photons * np.exp(-absorbance)])
        rates = np.maximum(self.counter.bin_rates(spectra), 1e-300)
        return np.asarray(np.log(rates[1:] / rates[0]))

    def mean_attenuation(self, absorbance: Floats) -> Floats:
        """Of each material in each bin (n, bin, material), behind absorbances (n, energy)."""
        counts = np.exp(-absorbance)[:, None] * (self.photons[:, None] * self.counter.bin_kernel).T
        total = np.maximum(counts.sum(axis=2, keepdims=True), 1e-300)
        return np.asarray(counts @ self.attenuation_cm2_g.T / total)

    @property
    def separable(self) -> bool:
        slopes = self.mean_attenuation(self.container[None])[0]
        lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        return bool(abs(np.linalg.det(slopes / lengths)) > _MIN_INDEPENDENCE)

    def invert(self, logs: Floats) -> tuple[Floats, Floats]:
        """Projected densities (n, material) for ln(transmissions) (n, bin), and their slopes.

        Noise and other matter can ask for a negative amount, for which the model has no meaning. So it is
        solved among possible amounts, and the rest of the way is a straight line: there is always an answer.
        """
        densities = np.zeros_like(logs)
        for _ in range(_ITERATIONS):
            absorbance = self._absorbance(densities)
            miss = logs - self.logs_behind(absorbance)
            densities = _possible(densities, -self.mean_attenuation(absorbance), miss)
        absorbance = self._absorbance(densities)
        reached = self.logs_behind(absorbance)
        probes = _PROBE / np.maximum(self.mean_attenuation(absorbance).max(axis=1), 1e-30)
        slopes = [
            (self.logs_behind(absorbance + probe[:, None] * attenuation) - reached) / probe[:, None]
            for probe, attenuation in zip(probes.T, self.attenuation_cm2_g, strict=True)
        ]
        inverse = np.linalg.pinv(np.stack(slopes, axis=-1), rcond=1e-9)
        return densities + np.einsum("nij,nj->ni", inverse, logs - reached), inverse

    def _absorbance(self, densities: Floats) -> Floats:
        return np.asarray(densities @ self.attenuation_cm2_g + self.container)


def _possible(densities: Floats, slopes: Floats, miss: Floats) -> Floats:
    """Newton's step; or where that ends below zero, the better of the two that use one material alone."""
    target = miss + np.einsum("nij,nj->ni", slopes, densities)
    both = np.einsum("nij,nj->ni", np.linalg.pinv(slopes, rcond=1e-9), target)
    along = np.einsum("nij,ni->nj", slopes, target)
    alone = np.maximum(along / np.maximum((slopes**2).sum(axis=1), 1e-300), 0)
    alone *= np.arange(2) == (alone * along).argmax(axis=1)[:, None]
    return np.asarray(np.where((both >= 0).all(axis=1, keepdims=True), both, alone))


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """Mean counts (bin, row, column) as detected, and the frames that each is the mean of."""

    flat: Image
    """NaN at defects, and scaled by any drift."""
    sample: Image
    flat_frames: int
    sample_frames: int
    open_columns: NDArray[np.bool_]


def decompose(basis: Basis, exposure: Exposure) -> Image:
    """Projected densities (material, row, column) in g/cm², with a value wherever there are counts to use.

    At few counts, inverting the model pixel by pixel is biased. There it is inverted at the local mean, and
    each pixel's own deviation is carried through linearly.
    """
    result = np.full(exposure.sample.shape, np.nan, np.float32)
    with np.errstate(all="ignore"):
        # Half a count frees a logarithm of its bias.
        flat = exposure.flat + np.float32(0.5 / exposure.flat_frames)
        transmission = exposure.sample / flat
        good = np.isfinite(transmission).all(axis=0)
        if not good.any():
            return result
        local = local_mean(transmission, _LOCAL_PX)
        counts_in_flat = flat * exposure.sample_frames
        is_bright = (local * counts_in_flat >= _ENOUGH_COUNTS).all(axis=0)
        level = np.where(is_bright, transmission, local)
        lifted = level + np.where(is_bright, 0.5, 0.5 / _LOCAL_PX**2).astype(np.float32) / counts_in_flat
        logs = np.maximum(np.log(lifted), _DARKEST)
        deviation = (transmission - level) / lifted
    if basis.container.any():
        logs += _missing_container(basis, local, exposure.open_columns)
    result[:, good] = _solve(basis, logs[:, good], deviation[:, good])
    return result


def _missing_container(basis: Basis, local: Image, open_columns: NDArray[np.bool_]) -> Image:
    """The model has a container everywhere. A pixel that absorbs less than that is given the rest."""
    whole = basis.logs_behind(basis.container[None])[0].astype(np.float32)
    with np.errstate(all="ignore"):
        missing = np.clip(1 - np.log(local).sum(axis=0) / min(whole.sum(), -1e-9), 0, 1)
    missing[:, open_columns] = 1
    return np.asarray(whole[:, None, None] * missing)


def _solve(basis: Basis, logs: Image, deviation: Image) -> Image:
    """Densities (material, pixel). The model is inverted once for each cell of a grid that holds a pixel."""
    # Over the mean and the difference of the two logarithms, the pixels fill few cells.
    axes = np.array([(logs[0] + logs[1]) / 2, logs[1] - logs[0]])
    step = np.maximum(np.ptp(axes, axis=1) / (_CELLS - 2), _FINEST_CELL)[:, None]
    cell = np.rint(axes / step).astype(np.intp)
    first = cell.min(axis=1, keepdims=True)
    key = (cell[0] - first[0]) * _CELLS + (cell[1] - first[1])
    is_used = np.bincount(key) > 0
    mean, difference = (np.array(np.divmod(np.flatnonzero(is_used), _CELLS)) + first) * step
    nodes = np.column_stack([mean - difference / 2, mean + difference / 2]).astype(float)
    densities, inverse = basis.invert(nodes)
    offsets = (densities - np.einsum("nij,nj->ni", inverse, nodes)).T
    node = (np.cumsum(is_used) - 1)[key]
    low, high = logs + deviation
    return np.array(
        [offsets[i][node] + inverse[:, i, 0][node] * low + inverse[:, i, 1][node] * high for i in range(2)],
        np.float32,
    )
