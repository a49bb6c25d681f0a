"""Counter errors among excess noise, where they cannot be told from the noise frame by frame.

An error puts a uniformly random count in one frame, so errors spread evenly over the range of a mean image.
Those beyond the reach of the noise are dropped and counted. That gives their density, and so the effect of
those that hide in the noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from px3ctl.physics.noise import CounterErrors
from px3ctl.processing.outliers import Image, noise_ceiling

_TAIL_SHARE = 3e-5  # of fault-free pixels that pass the ceiling all the same
_SIGNIFICANT = 5.0


@dataclass(frozen=True)
class Patch:
    """Pixels that see about the same beam, in one bin of a mean image."""

    mean: float
    error: float
    """The standard error of the mean."""
    frames: int
    ceiling: float = np.inf
    pixels: int = 0
    dropped: int = 0

    @classmethod
    def of(cls, values: Image, frames: int, *, screened: bool) -> Patch:
        """`screened` says that the errors were rejected frame by frame already."""
        values = values[np.isfinite(values)]
        if not values.size:
            return cls(np.nan, np.nan, frames)
        ceiling = np.inf if screened else noise_ceiling(values)
        kept = values[values <= ceiling]
        return cls(
            mean=float(kept.mean(dtype=float)),
            error=float(kept.std(dtype=float) / np.sqrt(kept.size)),
            frames=frames,
            ceiling=ceiling,
            pixels=values.size,
            dropped=values.size - kept.size,
        )

    def hidden(self, errors: CounterErrors | None) -> tuple[float, float]:
        """What the errors under the ceiling add to the mean, and to the variance from frame to frame."""
        if errors is None or not np.isfinite(self.ceiling):
            return 0.0, 0.0
        lowest = -self.mean
        highest = min((self.ceiling - self.mean) * self.frames, errors.max_count - self.mean)
        density = float(errors.odds(self.mean)) / errors.max_count
        return density * (highest**2 - lowest**2) / 2, density * (highest**3 - lowest**3) / 3

    def true_mean(self, errors: CounterErrors | None) -> float:
        return self.mean - self.hidden(errors)[0]


def estimate_errors(patches: Sequence[Patch], max_count: int) -> CounterErrors | None:
    """The odds of an error, from the pixels that were dropped. None if no more were than noise explains."""
    unscreened = [patch for patch in patches if np.isfinite(patch.ceiling)]
    if not unscreened:
        return None
    mean, ceiling, frames, pixels, dropped = np.array(
        [[patch.mean, patch.ceiling, patch.frames, patch.pixels, patch.dropped] for patch in unscreened]
    ).T
    by_chance = _TAIL_SHARE * pixels.sum()
    if dropped.sum() < by_chance + _SIGNIFICANT * np.sqrt(by_chance + 1):
        return None
    visible = np.clip(1 - (mean + (ceiling - mean) * frames) / max_count, 0, 1)
    design = (pixels * frames * visible)[:, None] * np.column_stack([np.ones_like(mean), mean])
    weight = 1 / np.sqrt(dropped + 3)
    (share, per_count), _ = nnls(design * weight[:, None], dropped * weight)
    return CounterErrors(float(share), float(per_count), max_count)
