"""Ring suppression. A pixel that reads wrongly in every view draws a ring in its slice."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from px3ctl.errors import InputError
from px3ctl.tomography.geometry import Pixels

RING_METHODS = ("pixels", "stripes", "none")
_NEIGHBOURS = 9
_MIN_ROWS = 5
_STRIPE_WIDTH = 11
_BESIDE_SEAM = 3


def pixel_errors(mean: Pixels, seam: Sequence[int] = ()) -> Pixels:
    """What single pixels add to every view, from the mean projection (row, column).

    The sample's own structure is constant in angle too wherever it is round and centred. Such walls run along
    the columns and such layers along the rows, so only what stands out in both directions is taken.
    The columns of the `seam` are known to err together, so what sets them off from their neighbours is too.
    """
    errors = np.zeros_like(mean)
    if len(mean) >= _MIN_ROWS:
        errors = mean - median_filter(mean, (min(_NEIGHBOURS, len(mean)), 1), mode="mirror")
        errors -= median_filter(errors, (1, 3 * _NEIGHBOURS), mode="mirror")
    for joint in np.split(seam, np.flatnonzero(np.diff(seam) > 1) + 1) if len(seam) else ():
        beside = np.r_[joint[0] - _BESIDE_SEAM : joint[0], joint[-1] + 1 : joint[-1] + 1 + _BESIDE_SEAM]
        if beside[0] >= 0 and beside[-1] < mean.shape[1]:
            profile = (mean - errors).mean(axis=0)
            curve = np.polynomial.Polynomial.fit(beside, profile[beside], 2)
            errors[:, joint] += profile[joint] - curve(joint)
    return errors


def require_algotom() -> None:
    try:
        import algotom  # noqa: F401
    except ImportError:
        raise InputError("rings: 'stripes' needs Algotom; install px3ctl[tomo]") from None


def without_stripes(sinogram: Pixels) -> Pixels:
    """Algotom's sorting method. It takes out whole faulty columns, and thin centred walls with them."""
    from algotom.prep.removal import remove_stripe_based_sorting

    return np.asarray(remove_stripe_based_sorting(sinogram, size=_STRIPE_WIDTH), np.float32)
