"""Measuring how far the pixels' thresholds differ, from a flat."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.settings import Settings
from px3ctl.physics.grid import Floats
from px3ctl.planning.model import Pairs, PhysicalModel
from px3ctl.processing.outliers import Image
from px3ctl.radiography.profile import MAD_TO_SIGMA

_STEP_KEV = 0.25
_LEAST_PIXELS = 200
_LEAST_SHARE = 0.25  # of the counting noise's variance, beyond what chance explains
_MOST_KEV = 5.0


def threshold_dispersion_kev(
    flat: Image, variance: Floats, usable: NDArray[np.bool_], model: PhysicalModel, settings: Settings
) -> float:
    """The standard deviation of a threshold from pixel to pixel; 0 where counting noise hides it.

    A pixel's gain cancels in the ratio of its two bins, and the errors of its thresholds do not.

    Args:
        flat: Mean counts (bin, row, column).
        variance: Of each bin's mean count, over that count.
        usable: The pixels to use.
        model: Says how the bins change with the thresholds.
        settings: As read back.
    """
    with np.errstate(all="ignore"):
        ratio = np.where(usable, np.log(flat[0] / flat[1]), np.nan)
    steps = np.diff(ratio, axis=1)
    steps = steps[np.isfinite(steps)]
    if steps.size < _LEAST_PIXELS:
        return 0.0
    scatter = (MAD_TO_SIGMA * np.median(np.abs(steps))) ** 2 / 2
    noise = float((variance / np.nanmedian(flat[:, usable], axis=1)).sum())
    if not scatter > noise * (1 + _LEAST_SHARE + 8 / np.sqrt(steps.size)):
        return 0.0

    shifts = _STEP_KEV * np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    pairs = Pairs.listed(settings.low_kev + shifts[0], settings.high_kev + shifts[1])
    low, high = model.rates(settings.voltage_kv, pairs, model.transmissions([])).counts(
        settings.current_ua, 1.0
    )[0]
    with np.errstate(all="ignore"):
        moved = np.log(low / high)
    slope = np.hypot(moved[0] - moved[1], moved[2] - moved[3]) / (2 * _STEP_KEV)
    return float(min(np.sqrt(scatter - noise) / slope, _MOST_KEV)) if slope > 0 else 0.0
