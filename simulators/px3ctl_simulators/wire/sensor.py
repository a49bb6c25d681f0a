"""The detector head: it exposes the scene to whatever the tube and the stage are doing."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from px3ctl.hal import Clock, DetectorSettings, SourceSettings
from px3ctl_simulators.scene import Scene
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.motor import Stage
from px3ctl_simulators.wire.tube import Tube

CALIBRATION_S = 1.0
_UNCALIBRATED_STRIDE, _UNCALIBRATED_COUNTS = 7, 500


class Conditions(NamedTuple):
    beam: SourceSettings | None
    beam_share: float
    sample_in: bool
    angle_deg: float


class Sensor:
    def __init__(self, scene: Scene, tube: Tube, stage: Stage, faults: Faults, clock: Clock) -> None:
        self.scene, self._tube, self._stage, self._faults, self._clock = scene, tube, stage, faults, clock
        self._born = clock.now()
        self.conditions = Conditions(None, 0.0, False, 0.0)
        """Of the latest exposure."""
        self.on_array: Callable[[int, NDArray[np.uint16]], None] = lambda unique_id, array: None
        """Told of each array that the IOC assembles, so that an audit can know the truth."""
        self.reset()

    def reset(self) -> None:
        self._calibrated_for = ""
        self.upset = False
        """An aborted sequence leaves the detector sending nothing until it is reset."""

    def calibrate(self, count_mode: str) -> None:
        self._calibrated_for = "" if self._tube.emitting else count_mode

    async def sleep_until(self, time_s: float) -> None:
        await asyncio.sleep(max(time_s - self._clock.now(), 0) / self._clock.speed)

    async def expose(
        self, settings: DetectorSettings, start: float, *, sensitive: bool
    ) -> NDArray[np.uint16]:
        """One exposure and its readout. The shape is the IOC's: (bin, column, row)."""
        end = start + settings.exposure_s

        def look() -> Conditions:
            beam, share = self._tube.beam(start, end) if sensitive else (None, 0.0)
            return Conditions(beam, share, self._stage.sample_in, self._stage.angle_deg)

        def begin(conditions: Conditions) -> asyncio.Future[NDArray[np.uint16]]:
            return asyncio.get_running_loop().run_in_executor(None, self.draw, conditions, settings, start)

        # Drawn while the exposure runs, so as to add no time to it; and again if things turn out otherwise.
        foreseen = look()
        drawing = begin(foreseen)
        if foreseen.beam is not None:
            await self.sleep_until((start + end) / 2)
            self._faults.passing("frame")
        await self.sleep_until(end + self.scene.config.detector.readout_s)
        counts, self.conditions = await drawing, look()
        return counts if self.conditions == foreseen else await begin(self.conditions)

    def draw(self, conditions: Conditions, settings: DetectorSettings, start: float) -> NDArray[np.uint16]:
        scene = self.scene
        scene.sample_in, scene.angle_deg = conditions.sample_in, conditions.angle_deg
        counts = scene.expose(conditions.beam, settings, start - self._born, conditions.beam_share)
        colours = np.ascontiguousarray(counts.transpose(0, 2, 1))
        if settings.count_mode != self._calibrated_for:
            colours.reshape(-1)[::_UNCALIBRATED_STRIDE] += _UNCALIBRATED_COUNTS
        return colours
