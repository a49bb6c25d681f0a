"""What both drivers ask of frames, and of the computer that receives them."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.instrument import DetectorSpec
from px3ctl.errors import DeviceError
from px3ctl.hal import Check, DetectorSettings
from px3ctl.pixirad import CountMode
from px3ctl_drivers.pixirad_common.options import DetectorOptions

RECEIVE_BUFFER_BYTES = 4 * 2**20
_DARK_S = 0.01


def dark_settings(spec: DetectorSpec, mode: CountMode) -> DetectorSettings:
    """For the autocalibration, and the dark frame that tests it."""
    span_kev = spec.max_threshold_kev - spec.min_threshold_kev
    return DetectorSettings(
        low_kev=spec.min_threshold_kev + span_kev / 4,
        high_kev=spec.min_threshold_kev + span_kev / 2,
        exposure_s=_DARK_S,
        count_mode=mode,
        hit_kev=spec.hit_kev,
    )


def require_dark(counts: NDArray[np.uint16], options: DetectorOptions, settings_to_see: str) -> None:
    share = np.count_nonzero(counts) / counts.size
    if share > options.max_dark_share:
        raise DeviceError(
            f"{share:.0%} of the pixels count in the dark after autocalibration; make sure that X-rays "
            f"are off, and see detector.options.{settings_to_see} and max_dark_share"
        )


def flipped(counts: NDArray[np.uint16], options: DetectorOptions) -> NDArray[np.uint16]:
    """A view of a frame (bin, row, column), mirrored as the options say."""
    rows = -1 if options.flip_rows else 1
    columns = -1 if options.flip_columns else 1
    return counts[:, ::rows, ::columns]


def receive_buffer_check(size_bytes: int, *, simulated: bool) -> Check:
    """A simulated detector waits for its receiver, so there a small buffer is only remarked on."""
    enough = size_bytes >= RECEIVE_BUFFER_BYTES
    remedy = f"packets will be lost: run sysctl -w net.core.rmem_max={RECEIVE_BUFFER_BYTES}"
    remark = f" (with a real detector, {remedy})" if simulated and not enough else ""
    return Check("receive buffer", enough or simulated, f"{size_bytes} bytes{remark}", remedy)
