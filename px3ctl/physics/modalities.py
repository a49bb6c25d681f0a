"""The modalities. Each is defined once, here, for prediction, imaging and screening alike.

A modality is a weighted sum of channels. `low`, `high` and `total` are the transmissions of the low bin,
the high bin and both together; `ln_low` and `ln_high` are the logarithms of the first two.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np

from px3ctl.physics.grid import Floats

Channel = Literal["low", "high", "total", "ln_low", "ln_high"]
Mix = Mapping[Channel, Floats | float]


class Statistics(Protocol):
    """One material's channels, predicted over a grid of settings or measured in a region."""

    def moments(self, channel: Channel) -> tuple[Floats, Floats]:
        """Mean and variance."""

    def log_covariance(self) -> Floats | float:
        """Covariance of `ln_low` and `ln_high`."""


@dataclass(frozen=True)
class Modality:
    description: str
    mix: Callable[[Statistics, Statistics], Mix]
    """The weights, given the two materials to tell apart."""
    adaptive: bool = False
    """Whether the weights depend on those materials."""


def signed_cnr(mix: Mix, x: Statistics, y: Statistics) -> Floats:
    """(mean_X − mean_Y) / ((sigma_X + sigma_Y) / 2) of the image that `mix` makes."""
    (mean_x, variance_x), (mean_y, variance_y) = mixed(mix, x), mixed(mix, y)
    return np.asarray(2 * (mean_x - mean_y) / (np.sqrt(variance_x) + np.sqrt(variance_y)))


def mixed(mix: Mix, material: Statistics) -> tuple[Floats, Floats]:
    """Mean and variance of the image that `mix` makes of one material."""
    terms = [(weight, *material.moments(channel)) for channel, weight in mix.items()]
    mean = sum(weight * mean for weight, mean, _ in terms)
    variance = np.asarray(sum(weight**2 * variance for weight, _, variance in terms))
    if "ln_low" in mix and "ln_high" in mix and np.any(covariance := material.log_covariance()):
        variance = variance + 2 * mix["ln_low"] * mix["ln_high"] * covariance
    return np.asarray(mean), variance


def _best_mix(x: Statistics, y: Statistics) -> Mix:
    """The weights of the two log images with the highest CNR, or plain ABS where that is higher.

    No weighting of logarithms matches ABS at strong contrast: for absorbances that differ by 2d,
    taking the logarithm alone scales the CNR by d / sinh d.
    """
    (low_x, a_x), (low_y, a_y) = x.moments("ln_low"), y.moments("ln_low")
    (high_x, b_x), (high_y, b_y) = x.moments("ln_high"), y.moments("ln_high")
    c_x, c_y = x.log_covariance(), y.log_covariance()
    d_low, d_high = low_x - low_y, high_x - high_y
    # Fisher's discriminant, with each material's covariance weighted by 1 / its sigma until that settles.
    ratio = np.sqrt((a_x + b_x) / (a_y + b_y))
    for _ in range(2):
        a, b, c = a_x + ratio * a_y, b_x + ratio * b_y, c_x + ratio * c_y
        low, high = b * d_low - c * d_high, a * d_high - c * d_low
        ratio = np.sqrt(
            (low**2 * a_x + high**2 * b_x + 2 * low * high * c_x)
            / (low**2 * a_y + high**2 * b_y + 2 * low * high * c_y)
        )
    larger = np.where(np.abs(low) > np.abs(high), low, high)
    logs: Mix = {"ln_low": low / larger, "ln_high": high / larger}
    use_logs = np.abs(signed_cnr(logs, x, y)) >= np.abs(signed_cnr({"total": 1.0}, x, y))
    mix = {channel: np.where(use_logs, weight, 0.0) for channel, weight in logs.items()}
    return {**mix, "total": np.where(use_logs, 0.0, 1.0)}


MODALITIES: dict[str, Modality] = {
    "KES": Modality("K-edge subtraction", lambda x, y: {"ln_high": 1.0, "ln_low": -1.0}),
    "ABS": Modality("absorption in both bins", lambda x, y: {"total": 1.0}),
    "LOW": Modality("absorption in the low bin", lambda x, y: {"low": 1.0}),
    "HIGH": Modality("absorption in the high bin", lambda x, y: {"high": 1.0}),
    "WEIGHTED": Modality("best combination of the two log images", _best_mix, adaptive=True),
}
