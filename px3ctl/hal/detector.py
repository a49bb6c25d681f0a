"""The two-threshold photon-counting detector."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.settings import DetectorSettings
from px3ctl.errors import DeviceError, FrameError, LimitError
from px3ctl.hal.device import Check, Context, Device
from px3ctl.pixirad import CountMode


@dataclass(frozen=True)
class Frame:
    counts: NDArray[np.uint16]
    """Shape (bin, row, column). The low bin, between the thresholds, comes before the high bin."""
    unique_id: int
    ended_by_s: float = math.inf
    """A time on the device's clock by which the exposure had ended, where frames come in batches."""


class PhotonCountingDetector(Device, ABC):
    """Public methods validate, then call the small hooks that a driver implements."""

    role = "detector"
    longest_burst_s = math.inf
    """For a driver that hands frames on in bursts. A live view shortens them."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.spec = context.config.detector
        self.count_mode: CountMode | None = None
        """The mode that the detector has been prepared for."""
        self.actual: DetectorSettings | None = None

    @abstractmethod
    def _prepare(self, mode: CountMode) -> None:
        """Check bias and cooling, set the count mode, and autocalibrate."""

    @abstractmethod
    def _apply(self, settings: DetectorSettings) -> DetectorSettings:
        """Set thresholds and exposure, and return what the device really uses."""

    @abstractmethod
    def _frames(self, count: int) -> Generator[Frame]:
        """Yield `count` frames, each exposed after this call. Clean up if closed early."""

    @property
    def frame_timeout_s(self) -> float:
        """The longest that one frame may take, retakes included."""
        return (self.actual.exposure_s if self.actual else 0.0) + self.spec.readout_s + 5.0

    def diagnose_frames(self) -> list[Check]:
        """For `px3ctl doctor --frames`: take a few short frames, and tell how they arrive."""
        return []

    def prepare(self, mode: CountMode) -> None:
        """Make the detector ready to count in `mode`. The beam must be off."""
        self.count_mode = self.actual = None
        self._prepare(mode)
        self.count_mode = mode

    def configure(self, settings: DetectorSettings) -> DetectorSettings:
        """Apply settings and return the actual ones, with the thresholds as quantised."""
        self.spec.check(settings)
        if settings.count_mode != self.count_mode:
            raise DeviceError(f"prepare the detector for {settings.count_mode} first, with the beam off")
        self.actual = None
        actual = self._apply(settings)
        if actual.low_kev >= actual.high_kev:
            raise LimitError(
                f"thresholds {settings.low_kev:g} and {settings.high_kev:g} keV fall on the same step"
            )
        self.actual = actual
        return actual

    def frames(self, count: int) -> Generator[Frame]:
        """Exactly `count` fresh, whole frames, as they arrive."""
        if self.actual is None:
            raise DeviceError("configure the detector before acquiring")
        if count < 1:
            raise LimitError(f"cannot acquire {count} frames")
        seen: set[int] = set()
        with closing(self._frames(count)) as frames:
            for frame in frames:
                if frame.counts.shape != self.spec.frame_shape or frame.counts.dtype != np.uint16:
                    raise FrameError(
                        f"a frame arrived as {frame.counts.dtype} {frame.counts.shape}, "
                        f"not uint16 {self.spec.frame_shape}"
                    )
                if frame.unique_id in seen or len(seen) == count:
                    raise FrameError(f"frame {frame.unique_id} arrived twice or unasked")
                seen.add(frame.unique_id)
                yield frame
        if len(seen) < count:
            raise FrameError(f"only {len(seen)} of {count} frames arrived")
