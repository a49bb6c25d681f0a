"""Ring suppression. A pixel that reads wrongly in every view draws a ring in its slice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation, median_filter

from px3ctl.errors import InputError
from px3ctl.physics.grid import Floats
from px3ctl.processing.geometry import Pixels

RING_METHODS = ("pixels", "stripes", "none")
_NEIGHBOURS = 9
_MIN_ROWS = 5
_STRIPE_WIDTH = 11
_BESIDE_SEAM = 4


def pixel_errors(mean: Pixels, seam: Sequence[int] = ()) -> Pixels:
    """What single pixels add to every view, from the mean projection (row, column).

    The sample's own structure is constant in angle too wherever it is round and centred. Such walls run along
    the columns and such layers along the rows, so only what stands out in both directions is taken.
    The columns of the `seam` are known to err together, so what sets them off from their neighbours is too.
    """
    errors = _isolated(mean) if len(mean) >= _MIN_ROWS else np.zeros_like(mean)
    mended = mean - errors
    for joint in np.split(seam, np.flatnonzero(np.diff(seam) > 1) + 1) if len(seam) else ():
        errors[:, joint] += _seam_step(mended, joint)
    return errors


def _isolated(mean: Pixels) -> Pixels:
    errors: Pixels = mean - median_filter(mean, (min(_NEIGHBOURS, len(mean)), 1), mode="mirror")
    errors -= median_filter(errors, (1, 3 * _NEIGHBOURS), mode="mirror")
    # Pixels err one by one. Where neighbours agree, it is a small feature near the axis.
    shared = np.abs(median_filter(errors, 3, mode="mirror"))
    errors[binary_dilation(shared > np.percentile(np.abs(errors), 85), np.ones((3, 3)))] = 0
    return errors


def _seam_step(mean: Pixels, joint: NDArray[np.intp]) -> Floats:
    """Zero unless the columns on both sides lie on one curve, which the seam's clearly miss."""
    beside = np.r_[joint[0] - _BESIDE_SEAM : joint[0], joint[-1] + 1 : joint[-1] + 1 + _BESIDE_SEAM]
    if beside[0] < 0 or beside[-1] >= mean.shape[1]:
        return np.zeros(joint.size)
    coefficients = np.polynomial.polynomial.polyfit(beside - joint[0], mean[:, beside].T, 2)
    columns = np.r_[joint, beside]
    misses = mean[:, columns] - np.polynomial.polynomial.polyval(columns - joint[0], coefficients)
    step, scatter = np.split(np.median(misses, axis=0), [joint.size])
    return np.asarray(step * (np.abs(step).mean() > 10 * scatter.std()))


def require_algotom() -> None:
    try:
        import algotom  # noqa: F401
    except ImportError:
        raise InputError("rings: 'stripes' needs Algotom; install px3ctl[tomo]") from None


def without_stripes(sinogram: Pixels) -> Pixels:
    """Algotom's sorting method. It takes out whole faulty columns, and thin centred walls with them."""
    from algotom.prep.removal import remove_stripe_based_sorting

    return np.asarray(remove_stripe_based_sorting(sinogram, size=_STRIPE_WIDTH), np.float32)
