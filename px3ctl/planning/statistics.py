"""Predicted mean and variance of each channel, for one material over a grid of settings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import Channel
from px3ctl.physics.noise import CounterErrors

MIN_COUNTS = 10
"""Per pixel and bin, summed over frames. With fewer, zeros are common and logarithms mislead."""
_ERROR_VALUES = 8
_MOST_RELIEF = 0.7  # of the variance, by dead time


@dataclass(frozen=True)
class Counts:
    """Mean counts per frame, shape (bin, point), and the variance of their average over frames."""

    mean: Floats
    variance: Floats
    fano: Floats | float
    """Variance over mean within one frame."""
    frames: Floats | float
    shared: Floats | float = 0.0
    """The relative covariance of the two bins' averages, which is part of each one's variance too."""

    @classmethod
    def of(
        cls,
        mean: Floats,
        frames: Floats | float,
        *,
        fano: Floats | float = 1.0,
        spacing: Floats | float = 0.0,
    ) -> Counts:
        """`spacing` is the time by which dead time spaces the counts out, over the exposure."""
        if not np.any(spacing):
            return cls(mean, mean * (fano / frames), fano, frames)
        shared = -np.minimum(spacing, _MOST_RELIEF / (mean[0] + mean[1])) / frames
        return cls(mean, mean * (fano / frames + shared * mean), fano, frames, shared)

    @cached_property
    def relative_variance(self) -> Floats:
        return self.variance / self.mean**2

    @cached_property
    def total(self) -> tuple[Floats, Floats]:
        """Mean and relative variance of both bins together."""
        mean = self.mean[0] + self.mean[1]
        return mean, (
            self.variance[0] + self.variance[1] + 2 * self.shared * self.mean[0] * self.mean[1]
        ) / mean**2

    @cached_property
    def log_moments(self) -> tuple[Floats, Floats]:
        """Mean and variance of the logarithm, as a series in the relative variance r.

        The coefficients are those of a negative binomial count: Poisson's at a Fano factor of 1.
        """
        r, poisson = self.relative_variance, 1 / self.fano
        bias = r * (0.5 + r * (1 / 12 + poisson / 3))
        return np.log(self.mean) - bias, r * (1 + r * (0.5 + poisson + r * (1 / 6 + 41 / 12 * poisson)))


@dataclass(frozen=True, kw_only=True)
class Corrupted(Counts):
    """Counts with counter errors left in. These are rare and huge, so a logarithm feels them far less."""

    clean: Counts
    odds: Floats
    max_count: int

    @classmethod
    def by(cls, errors: CounterErrors, clean: Counts, where: NDArray[np.bool_] | bool) -> Counts:
        odds = errors.odds(clean.mean) * where
        shift = errors.max_count / 2 - clean.mean
        variance = clean.variance + odds * (shift**2 + errors.max_count**2 / 12) / clean.frames
        return cls(
            clean.mean + odds * shift,
            variance,
            clean.fano,
            clean.frames,
            clean=clean,
            odds=odds,
            max_count=errors.max_count,
        )

    @cached_property
    def log_moments(self) -> tuple[Floats, Floats]:
        mean, variance = self.clean.log_moments
        values = (np.arange(_ERROR_VALUES) + 0.5) / _ERROR_VALUES * self.max_count
        share = self.odds * self.frames / _ERROR_VALUES
        for value in values:
            step = np.log1p((value / self.clean.mean - 1) / self.frames)
            mean = mean + share * step
            variance = variance + share * step**2
        return mean, variance


class Prediction(ABC):
    """Implements `modalities.Statistics`."""

    def __init__(self, flat: Counts, sample: Counts, pattern: Floats | None = None) -> None:
        """`pattern` is one material's part of `Rates.patterns`."""
        self.flat = flat
        self.sample = sample
        self._pattern = pattern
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
            mean, variance = self._logarithm(index) if is_log else self._ratio(channel, index)
            if self._pattern is not None:
                terms = {"low": slice(0, 2), "high": slice(2, 3), "total": slice(3, 4)}[
                    channel.removeprefix("ln_")
                ]
                variance = variance + (self._pattern[terms] ** 2).sum(axis=0) * (1 if is_log else mean**2)
            self._known[channel] = mean, variance
        return self._known[channel]

    def log_covariance(self) -> Floats | float:
        of_pattern = 0.0 if self._pattern is None else self._pattern[1] * self._pattern[2]
        return self.flat.shared + self.sample.shared + of_pattern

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
