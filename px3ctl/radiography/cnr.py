"""Images of each modality, and the CNR measured in them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES, Channel, Mix
from px3ctl.processing.outliers import Image

Channels = dict[Channel, Image]

MIN_PIXELS = 4


@dataclass(frozen=True)
class Measured:
    value: float
    uncertainty: float
    """One standard error, taking pixels as independent."""

    def __str__(self) -> str:
        return f"{self.value:.3f} ± {self.uncertainty:.3f}" if math.isfinite(self.value) else "not measured"


NOT_MEASURED = Measured(math.nan, math.nan)


@dataclass(frozen=True, kw_only=True)
class RegionStatistics:
    pixels: int
    mean: float
    sigma: float
    structure: float
    """How far the pixels of a column, or neighbouring ones, go together, as a share of `sigma`."""

    @classmethod
    def of(cls, block: Image) -> RegionStatistics:
        """Of an image's part (row, column) that is NaN outside the region."""
        values = _finite(block)
        if values.size < MIN_PIXELS:
            return cls(pixels=values.size, mean=math.nan, sigma=math.nan, structure=0.0)
        sigma = float(values.std(ddof=1))
        steps = _finite(np.diff(block, axis=0))
        # With no two pixels above each other, the region is made of specks, which are never alike.
        independent = float(np.mean(steps**2) / 2 / sigma**2) if steps.size and sigma else 0.0
        return cls(
            pixels=values.size,
            mean=float(values.mean()),
            sigma=sigma,
            structure=math.sqrt(max(1 - independent, 0)),
        )


def count_channels(flat: Image, sample: Image) -> Channels:
    """From mean counts (bin, ...). A channel is NaN where a count that it needs is zero or NaN."""

    def ratio(open_beam: Image, behind: Image) -> Image:
        empty = np.full(behind.shape, np.nan, np.float32)
        return np.divide(behind, open_beam, out=empty, where=(open_beam > 0) & (behind > 0))

    low, high = ratio(flat, sample)
    total = ratio(flat.sum(axis=0), sample.sum(axis=0))
    return {"low": low, "high": high, "total": total, "ln_low": np.log(low), "ln_high": np.log(high)}


def linear_channels(attenuation: Image) -> Channels:
    """From images (bin, ...) that are already −ln(transmission), or proportional to it."""
    low, high = attenuation
    return {"low": low, "high": high, "total": (low + high) / 2, "ln_low": -low, "ln_high": -high}


def combine(channels: Channels, mix: Mix) -> Image:
    terms = [np.float32(weight) * channels[channel] for channel, weight in mix.items() if weight]
    return sum(terms[1:], terms[0])


class Pixels:
    """The channels of one region's pixels. Implements `modalities.Statistics`."""

    def __init__(self, channels: Channels) -> None:
        self.channels = channels

    def moments(self, channel: Channel) -> tuple[Floats, Floats]:
        values = _finite(self.channels[channel])
        if values.size < MIN_PIXELS:
            return np.asarray(np.nan), np.asarray(np.nan)
        return np.asarray(values.mean()), np.asarray(values.var(ddof=1))

    def log_covariance(self) -> float:
        low, high = self.channels["ln_low"], self.channels["ln_high"]
        both = np.isfinite(low + high)
        return float(np.cov(low[both], high[both])[0, 1]) if both.sum() >= MIN_PIXELS else math.nan


def choose_mix(modality: str, x: Pixels, y: Pixels) -> Mix:
    with np.errstate(all="ignore"):
        return {
            channel: float(weight) for channel, weight in MODALITIES[modality].mix(x, y).items() if weight
        }


def measure_cnr(mix: Mix, x: Pixels, y: Pixels) -> Measured:
    samples = [_finite(combine(region.channels, mix)) for region in (x, y)]
    if min(values.size for values in samples) < MIN_PIXELS:
        return NOT_MEASURED
    sigmas = [values.std(ddof=1) for values in samples]
    noise = sum(sigmas) / 2
    if not noise:
        return NOT_MEASURED
    cnr = (samples[0].mean() - samples[1].mean()) / noise
    # Each pixel's influence on the CNR, through its region's mean and standard deviation.
    variance = 0.0
    for sign, values, sigma in zip((1, -1), samples, sigmas, strict=True):
        deviation = values - values.mean()
        influence = sign * deviation - (cnr * (deviation**2 - sigma**2) / (4 * sigma) if sigma else 0)
        variance += influence.var() / values.size
    return Measured(float(abs(cnr)), float(np.sqrt(variance) / noise))


def mean_of(values: Image) -> Measured:
    finite = _finite(values)
    if finite.size < 2:
        return NOT_MEASURED
    return Measured(float(finite.mean()), float(finite.std(ddof=1) / np.sqrt(finite.size)))


def _finite(values: Image) -> Floats:
    return values[np.isfinite(values)].astype(float)
