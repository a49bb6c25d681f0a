"""Material decomposition: from a view's transmissions to the amounts of elements and basis materials.

Rays that look alike form a group. The model is solved for each group among amounts that are physically
possible, where it is well behaved. From there each ray takes one linear step, with the weights of least
variance and without bounds, so that noise averages to zero and nothing can run away.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_propagation, uniform_filter

from px3ctl.config.settings import Settings
from px3ctl.physics.forward_model import ForwardModel
from px3ctl.physics.grid import Floats
from px3ctl.physics.noise import NoiseLaw
from px3ctl.processing.bad_pixels import filled
from px3ctl.processing.chain import Transmission
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.geometry import binned
from px3ctl.processing.local_means import LOG_COUNTS, half_count_log
from px3ctl.processing.outliers import Image, Indices

DENSEST_G_CM3 = 22.6
HOPELESS = 10
"""A ray is filled in where its error is this many times that on the element's described ray."""
POOR = 3
"""Likewise for the rays that such a gap grows over, so that it is filled from sound ones."""
_ABSORBANCE_STEP = 0.025  # between groups, in the root of the absorbance
_TILT_STEP = 0.08  # between groups, in a bin's transmission over that of all
_FLUX_STEP = 0.04
_DARKEST = 1e-6  # transmission
_MAX_STEPS = 15
_CLOSE = 0.003  # in the logarithms; the linear step takes care of the rest
_WORSE = 1.3  # times what further bases add to the error on the described ray
_THIN = 0.08  # absorbance
_CLEAR = 0.25  # of the amount: with a smaller error, it is still known better than by interpolation
_OPAQUE = 0.01  # transmission
_LOST = 0.5  # absorbance
_SUMMED = 3  # times the model's counts: frames that are so bright have been added up


@dataclass(frozen=True, kw_only=True)
class DecomposedView:
    """Images (unknown, row, column), in the units of the model's unknowns."""

    values: Image
    variances: Image
    is_filled: NDArray[np.bool_]
    """Where the counts cannot tell the amount, so that it is interpolated along the row."""

    @property
    def measured(self) -> Image:
        """The values, with NaN where they were filled in."""
        return np.where(self.is_filled, np.float32(np.nan), self.values)


@dataclass(frozen=True)
class _Rays:
    """The model, linear about some rays."""

    logs: Floats
    """Shape (ray, bin): ln(transmission)."""
    slopes: Floats
    """Of those, shape (ray, bin, unknown)."""
    weights: Floats
    """One over their variance."""

    def covariance(self, reach: Floats) -> tuple[Floats, Floats]:
        """That of the first `reach.size` unknowns, and their gains (ray, unknown, bin) of least variance.

        Where the counts say nothing of an unknown, its error is its `reach`.
        """
        scaled = self.slopes[..., : reach.size] * reach
        weighted = scaled.transpose(0, 2, 1) * self.weights[:, None]
        information = weighted @ scaled
        floor = 1 + 1e-13 * np.einsum("ruu->r", information)  # or rounding could make it singular
        covariance = np.linalg.inv(information + floor[:, None, None] * np.eye(reach.size))
        return covariance * np.outer(reach, reach), covariance @ weighted * reach[:, None]

    def estimator(self, reach: Floats) -> tuple[Floats, Floats]:
        """The gains, and the errors (ray, unknown)."""
        covariance, gains = self.covariance(reach)
        return gains, np.sqrt(np.einsum("ruu->ru", covariance))


class Decomposer:
    """Decomposes views that share their settings and their size.

    Args:
        model: The unknowns that are wanted come first in it.
        settings: Of each threshold pair, as read back.
        flats: Of each pair, at any time; they show the shape of the beam.
        described: For each wanted unknown, ln(transmission) (bin) on a ray through what holds it.
        most: The largest amount of each unknown that is physically possible.
        binning: That of the views.
        noise: Where calibration found more than Poisson's.
    """

    def __init__(
        self,
        model: ForwardModel,
        settings: Sequence[Settings],
        flats: Sequence[FlatField],
        described: Floats,
        most: Floats,
        binning: int = 1,
        noise: NoiseLaw | None = None,
    ) -> None:
        self._model = model
        self._most = most
        self._noise = noise
        self._exposure_s = np.repeat([each.exposure_s for each in settings], 2)
        self._width_kev = np.ravel([(each.high_kev - each.low_kev, np.inf) for each in settings])
        self._brightness = _beam_shape(flats, binning)
        self._brightness_steps = np.rint(np.log(self._brightness) / _FLUX_STEP).astype(np.int64)
        self._described = described
        self._described_slopes = solve(model, described, most)[1]

    def amounts(self, view: Sequence[Transmission]) -> DecomposedView:
        """From the transmissions of each threshold pair. It may be called from several threads at once."""
        counted = np.vstack([pair.counted for pair in view])
        open_counts = np.concatenate([pair.open_counts for pair in view])
        flat_counts = np.concatenate([pair.flat_counts for pair in view])
        frame_counts = np.concatenate([pair.frame_counts for pair in view])

        def weights_behind(transmission: Floats) -> Floats:
            """One over the variance of a pixel's logarithms."""
            fano = self._noise.fano(frame_counts * transmission, self._width_kev) if self._noise else 1.0
            return np.asarray(open_counts * transmission / np.maximum(fano, 1e-9))

        described = _Rays(self._described, self._described_slopes, weights_behind(np.exp(self._described)))
        usual = described.estimator(1e3 * self._most)[1]
        # An unknown is held back only far beyond both its noise and what is possible.
        reach = np.maximum(self._most, 3 * HOPELESS * usual.max(axis=0))

        group, sizes = self._groups(np.vstack([pair.level for pair in view]), open_counts)
        brightness = _means(self._brightness[None], group, sizes)
        means = _means(counted, group, sizes) + 0.5 / (open_counts * sizes[:, None])
        weights = weights_behind(means * brightness) * sizes[:, None]
        flux = self._flux(frame_counts) * brightness[:, 0]
        possible, logs, slopes = _possible(self._model, np.log(means), weights, flux, reach)
        groups = _Rays(logs, slopes, weights_behind(np.exp(logs) * brightness))
        gains, errors = _steadied(groups, described, reach)
        possible = possible[:, : len(usual)]

        values = _by_ray(possible, group)
        for index, image in enumerate(counted):
            is_dim = means[:, index] * open_counts[index] < LOG_COUNTS
            own = half_count_log(image, open_counts[index], flat_counts[index])
            values += _by_ray(gains[..., index], group) * _residual(own, image, logs[:, index], is_dim, group)
        variances = _by_ray(errors**2, group)
        # Behind something opaque, even a whole group cannot say where to take the step from.
        doubts = errors * np.abs(slopes[..., : len(usual)]).max(axis=1) / np.sqrt(sizes[:, None])
        is_lost = (means.max(axis=1, keepdims=True) < _OPAQUE) & (doubts > _LOST)
        excess = np.where(is_lost, np.inf, errors / usual.diagonal())
        is_filled = _hopeless(np.where(errors > _CLEAR * possible, excess, 0), group)
        if is_filled.any():
            values[is_filled] = variances[is_filled] = np.nan
            filled(values)
            filled(variances)
        return DecomposedView(values=values, variances=variances, is_filled=is_filled)

    def _flux(self, frame_counts: Floats) -> float:
        """Relative to the model's, as the open beam shows it."""
        flux = self._model.flux(float((frame_counts / self._exposure_s).sum()))
        return flux if flux < _SUMMED else 1.0

    def _groups(self, level: Image, open_counts: Floats) -> tuple[Indices, Indices]:
        """Each ray's group (row, column), and each group's size."""
        shares = (open_counts / open_counts.sum()).astype(np.float32)
        total = np.maximum(np.tensordot(shares, level, 1), np.float32(_DARKEST))
        # The spectrum changes fastest in the first matter, which takes the soft photons.
        depth = np.sqrt(np.maximum(np.float32(0.04) - np.log(total), 0))
        keys = 1009 * self._brightness_steps + np.rint(depth / np.float32(_ABSORBANCE_STEP)).astype(np.int64)
        for image in level:
            # A root, like the noise, takes coarser steps where a bin is dark.
            tilt = np.sqrt(image / total)
            keys *= 1009
            keys += np.rint(tilt * np.float32(2 / _TILT_STEP)).astype(np.int64)
        ordered = np.sort(keys, axis=None)
        group = np.searchsorted(ordered[np.diff(ordered, prepend=ordered[0] - 1) != 0], keys)
        return group, np.bincount(group.ravel())


def solve(model: ForwardModel, logs: Floats, most: Floats) -> tuple[Floats, Floats]:
    """For noiseless ln(transmissions) (ray, bin): the amounts, and the slopes (ray, bin, unknown)."""
    weights = 1e12 * np.exp(logs)
    possible, reached, slopes = _possible(model, logs, weights, np.ones(len(logs)), most)
    gains, _ = _Rays(reached, slopes, weights).estimator(most)
    return possible + np.einsum("rub,rb->ru", gains, logs - reached), slopes


def filled_warning(what: str, rays: int, of_rays: int) -> str:
    return (
        f"{rays} rays ({rays / of_rays:.2%}) have too few counts to tell {what}, and were filled in from "
        "either side, so what absorbs them does not read true; raise the voltage, or use a thinner sample"
    )


def _possible(
    model: ForwardModel, measured: Floats, weights: Floats, flux: Floats, reach: Floats
) -> tuple[Floats, Floats, Floats]:
    """The amounts of zero or more that best fit logarithms (ray, bin), their own logarithms, and slopes.

    Gauss–Newton steps are shortened until they lower the misfit, so they cannot diverge.
    """

    def misfit(rays: Indices, amounts: Floats, logs: Floats) -> Floats:
        of_counts = (weights[rays] * (measured[rays] - logs) ** 2).sum(axis=1)
        return np.asarray(of_counts + ((amounts / reach) ** 2).sum(axis=1))

    rays = np.arange(len(measured))
    amounts = np.zeros((rays.size, reach.size))
    logs, slopes = model.logs(amounts, flux)
    least = misfit(rays, amounts, logs)
    stride = np.ones(rays.size)
    for _ in range(_MAX_STEPS):
        linear = measured[rays] - logs[rays] + np.einsum("rbu,ru->rb", slopes[rays], amounts[rays])
        step = _non_negative(_Rays(linear, slopes[rays], weights[rays]), reach) - amounts[rays]
        step *= stride[rays, None]
        is_far = np.abs(np.einsum("rbu,ru->rb", slopes[rays], step)).max(axis=1) > _CLOSE
        rays = rays[is_far]
        if not rays.size:
            break
        trial = amounts[rays] + step[is_far]
        trial_logs, trial_slopes = model.logs(trial, flux[rays])
        trial_misfit = misfit(rays, trial, trial_logs)
        is_better = trial_misfit < least[rays]
        stride[rays] = np.where(is_better, 1, stride[rays] / 3)
        moved = rays[is_better]
        amounts[moved] = trial[is_better]
        logs[moved] = trial_logs[is_better]
        slopes[moved] = trial_slopes[is_better]
        least[moved] = trial_misfit[is_better]
    return amounts, logs, slopes


def _steadied(groups: _Rays, described: _Rays, reach: Floats) -> tuple[Floats, Floats]:
    """The gains and the errors of the wanted unknowns, which have one described ray each.

    In and near the open beam, soft photons act through the dead time, and can make two basis materials
    together look like an element. Such rays hold little matter, so where that adds to their error, all bases
    but the first are left at their group's amounts.
    """
    wanted = len(described.logs)

    def estimator(rays: _Rays, unknowns: int) -> tuple[Floats, Floats]:
        gains, errors = rays.estimator(reach[:unknowns])
        return gains[:, :wanted], errors[:, :wanted]

    gains, errors = estimator(groups, reach.size)
    if reach.size <= wanted + 1:
        return gains, errors
    plain_gains, plain_errors = estimator(groups, wanted + 1)
    usual, plain_usual = (
        estimator(described, unknowns)[1].diagonal() for unknowns in (reach.size, wanted + 1)
    )
    absorbance = -groups.logs.mean(axis=1, keepdims=True)
    least_described = -described.logs.mean(axis=1).max()
    is_worse = errors > _WORSE * usual / plain_usual * plain_errors
    is_thin = absorbance < min(_THIN, least_described / 2)
    is_poor_though_bright = (errors > POOR * usual) & (absorbance < least_described)
    is_held = is_worse & (is_thin | is_poor_though_bright)
    return np.where(is_held[..., None], plain_gains, gains), np.where(is_held, plain_errors, errors)


def _non_negative(rays: _Rays, reach: Floats) -> Floats:
    """Weighted least squares. The most clearly negative amount is fixed at zero, until none is left."""
    covariance, gains = rays.covariance(reach)
    amounts = np.einsum("rub,rb->ru", gains, rays.logs)
    is_free = np.ones(amounts.shape, bool)
    while (left := np.flatnonzero((amounts < 0).any(axis=1))).size:
        errors = np.sqrt(np.maximum(np.einsum("ruu->ru", covariance[left]), 1e-100))
        worst = (amounts[left] / errors).argmin(axis=1)
        coupling = covariance[left, worst]
        share = coupling / np.maximum(covariance[left, worst, worst], 1e-100)[:, None]
        is_free[left, worst] = False
        amounts[left] = (amounts[left] - share * amounts[left, worst, None]) * is_free[left]
        covariance[left] -= share[:, :, None] * coupling[:, None]
    return np.asarray(amounts)


def _means(values: Image, group: Indices, sizes: Indices) -> Floats:
    """Of images (n, row, column), in each group: shape (group, n)."""
    return np.array([np.bincount(group.ravel(), image.ravel()) / sizes for image in values]).T


def _by_ray(values: Floats, group: Indices) -> Image:
    """Values (group, ...) as images (..., row, column)."""
    return values.T.astype(np.float32).take(group, axis=-1)


def _residual(
    logs: Image, counted: Image, expected: Floats, is_dim: NDArray[np.bool_], group: Indices
) -> Image:
    """A bin's logarithms less their group's. A logarithm of few counts is biased, so there it is linear."""
    residual = logs - _by_ray(expected, group)
    if not is_dim.any():
        return residual
    return np.where(is_dim.take(group), counted * _by_ray(np.exp(-expected), group) - 1, residual)


def _hopeless(excess: Floats, group: Indices) -> NDArray[np.bool_]:
    """The rays (unknown, row, column) to fill in, from each group's errors over the usual ones."""
    is_hopeless = excess.T > HOPELESS
    if not is_hopeless.any():
        return np.zeros((len(is_hopeless), *group.shape), bool)
    is_poor = (excess.T > POOR).take(group, axis=1)
    return np.asarray(binary_propagation(is_hopeless.take(group, axis=1), np.ones((1, 1, 3)), is_poor))


def _beam_shape(flats: Sequence[FlatField], binning: int) -> Image:
    """Relative to its mean. What varies from pixel to pixel is gain, which causes no pile-up."""
    total = binned(filled(np.sum([flat.mean.sum(axis=0) for flat in flats], axis=0)), binning)
    smooth = np.maximum(uniform_filter(total, max(total.shape[1] // 8, 1), mode="reflect"), 1e-6)
    return np.asarray(smooth / smooth.mean())
