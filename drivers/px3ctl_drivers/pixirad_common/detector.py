"""What the detector does through either driver: bursts and retakes, the dark test and cooling."""

from __future__ import annotations

import logging
from abc import abstractmethod
from collections.abc import Generator, Iterator
from typing import Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import DeviceError, FrameError
from px3ctl.hal import Check, Clock, Context, DetectorSettings, Frame
from px3ctl.hal.cooling import CooledDetector, CoolingProgress
from px3ctl.pixirad import DEFAULT_COUNT_MODE, CountMode
from px3ctl_drivers.pixirad_common.cooling import Cooling
from px3ctl_drivers.pixirad_common.options import MAX_BURST_FRAMES, DetectorOptions

log = logging.getLogger(__name__)

RECEIVE_BUFFER_BYTES = 4 * 2**20
_DARK_S = 0.01

OptionsT = TypeVar("OptionsT", bound=DetectorOptions)


class Lost(Exception):
    """The burst must be taken again; the message says why."""


class BurstDetector(CooledDetector, Generic[OptionsT]):
    """A PixiRad. It takes frames in short bursts, because aborting a sequence upsets it."""

    def __init__(self, context: Context, options: type[OptionsT]) -> None:
        super().__init__(context)
        self._options = self.read_options(options)
        self._settings = self._dark_settings(DEFAULT_COUNT_MODE)

    @abstractmethod
    def _burst(self, length: int, count: int) -> Iterator[Frame]:
        """The sound frames of the running burst, or else of a new one of up to `length` frames.

        `count` frames are still due, so the next burst may be started. Raises Lost if none is sound.
        """

    @abstractmethod
    def _finish_burst(self) -> None:
        """Let an abandoned burst run out."""

    @abstractmethod
    def _cooling(self, progress: CoolingProgress) -> Cooling:
        """The control of the cooler, once the detector is idle."""

    def cool_down(self, progress: CoolingProgress) -> list[str]:
        return self._cooling(progress).cool_down()

    def warm_for_power_off(self, progress: CoolingProgress) -> list[str]:
        return self._cooling(progress).warm_for_power_off()

    def _frames(self, count: int) -> Generator[Frame]:
        """Lost frames are retaken. After a loss, bursts start at one frame and double."""
        length = self._longest_burst
        failures = 0
        self._finish_burst()
        while count:
            try:
                for frame in self._burst(length, count):
                    count -= 1
                    yield frame
            except Lost as loss:
                failures += 1
                if failures > self._options.retakes:
                    raise FrameError(f"a frame was lost {failures} times running: {loss}") from None
                log.warning("retaking lost frames: %s", loss)
                self._finish_burst()
                length = 1
            else:
                failures = 0
                length = self._longer(length)

    @property
    def _period_s(self) -> float:
        return self._settings.exposure_s + self.spec.readout_s

    @property
    def _longest_burst(self) -> int:
        """The most frames to ask for at once."""
        longest_s = min(self._options.burst_s, self.longest_burst_s)
        return min(max(int(longest_s / self._period_s), 1), MAX_BURST_FRAMES)

    def _longer(self, length: int) -> int:
        return min(2 * length, self._longest_burst)

    def _dark_settings(self, mode: CountMode) -> DetectorSettings:
        """For the autocalibration, and the dark frame that tests it."""
        span_kev = self.spec.max_threshold_kev - self.spec.min_threshold_kev
        return DetectorSettings(
            low_kev=self.spec.min_threshold_kev + span_kev / 4,
            high_kev=self.spec.min_threshold_kev + span_kev / 2,
            exposure_s=_DARK_S,
            count_mode=mode,
            hit_kev=self.spec.hit_kev,
        )

    def _require_dark(self, counts: NDArray[np.uint16], settings_to_see: str) -> None:
        share = np.count_nonzero(counts) / counts.size
        if share > self._options.max_dark_share:
            raise DeviceError(
                f"{share:.0%} of the pixels count in the dark after autocalibration; make sure that X-rays "
                f"are off, and see detector.options.{settings_to_see} and max_dark_share"
            )

    def _flipped(self, counts: NDArray[np.uint16]) -> NDArray[np.uint16]:
        """A view of a frame (bin, row, column), mirrored as the options say."""
        rows = -1 if self._options.flip_rows else 1
        columns = -1 if self._options.flip_columns else 1
        return counts[:, ::rows, ::columns]


def real_time_s(clock: Clock) -> float:
    """Time-outs count real seconds, however fast a simulated clock runs."""
    return clock.now() / clock.speed


def receive_buffer_check(size_bytes: int, *, simulated: bool) -> Check:
    """A simulated detector waits for its receiver, so there a small buffer is only remarked on."""
    enough = size_bytes >= RECEIVE_BUFFER_BYTES
    remedy = f"packets will be lost: run sysctl -w net.core.rmem_max={RECEIVE_BUFFER_BYTES}"
    remark = f" (with a real detector, {remedy})" if simulated and not enough else ""
    return Check("receive buffer", enough or simulated, f"{size_bytes} bytes{remark}", remedy)
