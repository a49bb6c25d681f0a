"""Ring suppression. A pixel that reads wrongly in every view draws a ring in its slice."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import median_filter

from px3ctl.errors import InputError
from px3ctl.tomography.geometry import Pixels

RING_METHODS = ("pixels", "stripes", "none")
_NEIGHBOURS = 9
_MIN_ROWS = 5
_STRIPE_WIDTH = 11


def pixel_errors(mean: Pixels) -> Pixels:
    """What single pixels add to every view, from the mean projection (row, column).

    The sample's own structure is constant in angle too wherever it is round and centred. Such walls run along
    the columns and such layers along the rows, so only what stands out in both directions is taken.
    """
    if len(mean) < _MIN_ROWS:
        return np.zeros_like(mean)
    errors: Pixels = mean - median_filter(mean, (min(_NEIGHBOURS, len(mean)), 1), mode="mirror")
    errors -= median_filter(errors, (1, 3 * _NEIGHBOURS), mode="mirror")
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
