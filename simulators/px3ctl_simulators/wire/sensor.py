"""The detector head: it exposes the scene to whatever the tube and the stage are doing.

A new spectrum takes seconds to compute. Inside an exposure, a driver would conclude that the detector has
stopped sending. So the tube's ramp waits for it, and drivers in this process get a clock that waits too.
"""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from px3ctl.hal import Clock, DetectorSettings, SourceSettings
from px3ctl_simulators.scene import Scene
from px3ctl_simulators.wire.faults import Faults
from px3ctl_simulators.wire.motor import Stage
from px3ctl_simulators.wire.tube import Tube

_USUAL_DRAW_S = 0.25
_UNCALIBRATED_SHARE = 0.14
_UNCALIBRATED_COUNTS = 500


class ExposureConditions(NamedTuple):
    beam: SourceSettings | None
    beam_share: float
    sample_in: bool
    angle_deg: float
    positions_mm: tuple[tuple[str, float], ...] = ()


class SimulatedExposure(NamedTuple):
    colours: NDArray[np.uint16]
    """In the detector's own order: (bin, column, row)."""
    conditions: ExposureConditions


class SimulatedSensor:
    def __init__(self, scene: Scene, tube: Tube, stage: Stage, faults: Faults, clock: Clock) -> None:
        self.scene = scene
        self._tube = tube
        self._stage = stage
        self.faults = faults
        self.clock = clock
        self._born = clock.now()
        self._scene_lock = threading.Lock()
        self.patient_clock = PatientClock(clock.speed)
        self.conditions = ExposureConditions(None, 0.0, False, 0.0)
        """Of the exposure that `on_array` was last told of."""
        self.on_array: Callable[[int, NDArray[np.uint16]], None] = lambda unique_id, array: None
        """Told of the true pixels of each frame, whatever becomes of its packets, for an audit."""
        self.reset()

    def reset(self) -> None:
        self.calibrated_for = ""
        self.upset = False
        """An aborted sequence leaves the detector sending nothing until it is reset."""

    def calibrate(self, count_mode: str) -> None:
        self.calibrated_for = "" if self._tube.emitting else count_mode

    def announce(self, unique_id: int, exposure: SimulatedExposure) -> None:
        self.conditions = exposure.conditions
        self.on_array(unique_id, exposure.colours)

    def rehearse(self, beam: SourceSettings, settings: DetectorSettings) -> None:
        """Compute the spectrum and the response that an exposure would otherwise have to wait for."""
        with self._scene_lock, self.patient_clock.stopped_after(0):
            self.scene.expected_counts(beam, settings)

    def expose(
        self,
        settings: DetectorSettings,
        start: float,
        wait_until: Callable[[float], None],
        *,
        sensitive: bool,
        is_probe: bool,
    ) -> SimulatedExposure:
        """One exposure, without its readout. Faults are scheduled by frames that are no probes."""
        end = start + settings.exposure_s

        def look() -> ExposureConditions:
            beam, share = self._tube.beam(start, end) if sensitive else (None, 0.0)
            stage = self._stage
            return ExposureConditions(
                beam, share, stage.sample_in, stage.angle_deg, (*stage.positions_mm.items(),)
            )

        def draw(conditions: ExposureConditions) -> NDArray[np.uint16]:
            noise = self.scene.other_noise() if is_probe else nullcontext()
            with self._scene_lock, self.patient_clock.stopped_after(_USUAL_DRAW_S), noise:
                return self.draw(conditions, settings, start)

        foreseen = look()
        if foreseen.beam is not None and not is_probe:
            middle = (start + end) / 2
            wait_until(middle)
            self.faults.passing("frame")
        # Drawn while the exposure runs, so as to add no time to it; and again if things turn out otherwise.
        colours = draw(foreseen)
        wait_until(end)
        conditions = look()
        if conditions != foreseen:
            colours = draw(conditions)
        return SimulatedExposure(colours, conditions)

    def draw(
        self, conditions: ExposureConditions, settings: DetectorSettings, start: float
    ) -> NDArray[np.uint16]:
        self.scene.sample_in = conditions.sample_in
        self.scene.angle_deg = conditions.angle_deg
        for axis, position_mm in conditions.positions_mm:
            setattr(self.scene, f"{axis}_mm", position_mm)
        counts = self.scene.expose(conditions.beam, settings, start - self._born, conditions.beam_share)
        colours = np.ascontiguousarray(counts.transpose(0, 2, 1))
        if settings.count_mode != self.calibrated_for:
            noisy = np.random.default_rng(0).random(colours.shape) < _UNCALIBRATED_SHARE
            noise = np.random.default_rng(int(start * 1e6)).poisson(_UNCALIBRATED_COUNTS, noisy.sum())
            colours[noisy] += noise.astype(np.uint16)
        return colours


class PatientClock(Clock):
    """Time that stands still while a computation overruns. One computation at a time."""

    def __init__(self, speed: float) -> None:
        super().__init__(speed)
        self._lock = threading.Lock()
        self._spent_s = 0.0
        self._stops_at_s = math.inf

    def now(self) -> float:
        with self._lock:
            return (min(time.monotonic(), self._stops_at_s) - self._spent_s) * self.speed

    @contextmanager
    def stopped_after(self, seconds: float) -> Iterator[None]:
        with self._lock:
            self._stops_at_s = time.monotonic() + seconds
        try:
            yield
        finally:
            with self._lock:
                self._spent_s += max(time.monotonic() - self._stops_at_s, 0)
                self._stops_at_s = math.inf
