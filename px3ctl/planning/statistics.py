"""Predicted mean and variance of each channel, for one material over a grid of settings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import Channel
from px3ctl.physics.noise import NoiseLaw

MIN_COUNTS = 10
"""Per pixel and bin, summed over frames. With fewer, zeros are common and logarithms mislead."""


@dataclass(frozen=True)
class Counts:
    """Mean counts per frame, shape (bin, point), and the variance of their average over frames."""

    mean: Floats
    variance: Floats
    fano: Floats | float
    """Variance over mean within one frame."""
    frames: Floats | float

    @classmethod
    def of(cls, mean: Floats, width_kev: Floats, frames: Floats | float, fano: NoiseLaw | None) -> Counts:
        factor = 1.0 if fano is None else fano.fano(mean, width_kev)
        return cls(mean, mean * (factor / frames), factor, frames)

    @cached_property
    def relative_variance(self) -> Floats:
        return self.variance / self.mean**2

    @cached_property
    def total(self) -> tuple[Floats, Floats]:
        """Mean and relative variance of both bins together."""
        mean = self.mean[0] + self.mean[1]
        return mean, (self.variance[0] + self.variance[1]) / mean**2

    @cached_property
    def log_moments(self) -> tuple[Floats, Floats]:
        """Mean and variance of the logarithm, as a series in the relative variance r.

        The coefficients are those of a negative binomial count: Poisson's at a Fano factor of 1.
        """
        r, poisson = self.relative_variance, 1 / self.fano
        bias = r * (0.5 + r * (1 / 12 + poisson / 3))
        return np.log(self.mean) - bias, r * (1 + r * (0.5 + poisson + r * (1 / 6 + 41 / 12 * poisson)))


class Prediction(ABC):
    """Implements `modalities.Statistics`."""

    def __init__(self, flat: Counts, sample: Counts) -> None:
        self.flat, self.sample = flat, sample
        self._known: dict[Channel, tuple[Floats, Floats]] = {}

    @property
    @abstractmethod
    def valid(self) -> NDArray[np.bool_]:
        """Where the formulas hold."""

    @abstractmethod
    def _logarithm(self, index: int) -> tuple[Floats, Floats]: ...

    def moments(self, channel: Channel) -> tuple[Floats, Floats]:
        if channel not in self._known:
            index = int(channel.endswith("high"))
            is_log = channel.startswith("ln_")
            self._known[channel] = self._logarithm(index) if is_log else self._ratio(channel, index)
        return self._known[channel]

    def log_covariance(self) -> float:
        return 0.0

    def _ratio(self, channel: Channel, index: int) -> tuple[Floats, Floats]:
        (flat, flat_r), (sample, sample_r) = (
            counts.total if channel == "total" else (counts.mean[index], counts.relative_variance[index])
            for counts in (self.flat, self.sample)
        )
        mean = sample / flat * (1 + flat_r)
        return mean, mean**2 * (sample_r + flat_r)


class PaperPrediction(Prediction):
    """The published formulas: noiseless flats, one frame, and the authors' noise law."""

    @property
    def valid(self) -> NDArray[np.bool_]:
        return np.asarray(((self.sample.relative_variance <= 1) & (self.sample.fano >= 1)).all(axis=0))

    def _logarithm(self, index: int) -> tuple[Floats, Floats]:
        r = self.sample.relative_variance[index]
        return np.log(self.sample.mean[index] / self.flat.mean[index]) - r / 2, r - r**2 / 4


class PhysicalPrediction(Prediction):
    @property
    def valid(self) -> NDArray[np.bool_]:
        enough = (self.sample.mean * self.sample.frames >= MIN_COUNTS) & (self.sample.relative_variance <= 1)
        return np.asarray((enough & (self.flat.relative_variance <= 1 / MIN_COUNTS)).all(axis=0))

    def _logarithm(self, index: int) -> tuple[Floats, Floats]:
        (flat, flat_variance), (sample, sample_variance) = self.flat.log_moments, self.sample.log_moments
        return sample[index] - flat[index], sample_variance[index] + flat_variance[index]
