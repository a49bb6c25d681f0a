"""Setting and moving a connected instrument, with the beam kept safe meanwhile."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property

from px3ctl.acquisition.beam import Beam, State
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.hal import Instrument
from px3ctl.monitor import Monitor

_WAKE_S = 0.2
_CONFIRM_S = 1.0


class Controls:
    def __init__(self, instrument: Instrument, monitor: Monitor) -> None:
        self.instrument = instrument
        self.config = instrument.context.config
        self.clock = instrument.context.clock
        self.beam = Beam(instrument.source)
        self.monitor = monitor
        self._connected_s = self.clock.now()
        self._requested: Settings | None = None
        self._actual: Settings | None = None

    @property
    def settings(self) -> Settings:
        """As read back."""
        if self._actual is None:
            cause = "" if self._requested is None else "; the last change of them was cut short"
            raise InputError(f"apply a plan or settings first{cause}")
        return self._actual

    @property
    def requested(self) -> Settings:
        """As last asked for."""
        return self._requested or self.settings

    @property
    def elapsed_s(self) -> float:
        return self.clock.now() - self._connected_s

    @contextmanager
    def watched(self, monitor: Monitor) -> Iterator[None]:
        """Report to `monitor` inside the block, where it has a callback or a cancel event of its own."""
        outer = self.monitor
        self.monitor = Monitor(monitor.progress or outer.progress, monitor.cancel or outer.cancel)
        try:
            yield
        finally:
            self.monitor = outer

    def holds(self, settings: Settings) -> bool:
        return self._actual is not None and settings == self._requested

    def forget_settings(self, requested: Settings) -> None:
        """What is in force is unknown, so no frame is taken until settings have been applied again."""
        self._requested = requested
        self._actual = None

    def apply(self, settings: Settings) -> Settings:
        self.config.check(settings)
        self.monitor.check()
        detector = self.instrument.detector
        self.forget_settings(settings)
        if settings.count_mode != detector.count_mode:
            with self.beam.held():  # autocalibration needs darkness
                detector.prepare(settings.count_mode)
        with self.beam.kept_for(detector.frame_timeout_s):
            counting = detector.configure(settings.detector(self.config.detector.hit_kev))
            presets = self.beam.set(settings.source)
        self._actual = Settings(
            voltage_kv=presets.voltage_kv,
            current_ua=presets.current_ua,
            focus=presets.focus,
            exposure_s=counting.exposure_s,
            low_kev=counting.low_kev,
            high_kev=counting.high_kev,
            count_mode=counting.count_mode,
        )
        return self._actual

    def move(self, *, into_beam: bool) -> None:
        self.monitor.check()
        stage = self.instrument.stage
        with self.beam.kept_for(stage.timeout_s):
            if stage.sample_in() is not into_beam:
                with self.beam.held() if stage.needs_beam_off else nullcontext():
                    stage.move(into_beam)

    def rotate(self, angle_deg: float) -> float:
        self.monitor.check()
        stage = self.instrument.stage
        with self.beam.kept_for(stage.timeout_s):
            return stage.rotate(angle_deg)

    def move_axis(self, axis: str, position_mm: float) -> float:
        self.monitor.check()
        stage = self.instrument.stage
        with self.beam.kept_for(stage.timeout_s):
            return stage.move_axis(axis, position_mm)

    def positions_mm(self) -> dict[str, float]:
        """Of the further motors, as read back."""
        return {axis: self.instrument.stage.position_mm(axis) for axis in self._axes}

    def angle_deg(self) -> float:
        """As read back; NaN for a stage that cannot rotate."""
        return self.instrument.stage.angle_deg() if self._can_rotate else math.nan

    def wait(self, seconds: float) -> None:
        end_s = self.clock.now() + seconds
        confirmed_s = self.clock.now()
        while (left_s := end_s - self.clock.now()) > 1e-9:
            self.monitor.check()
            with self.beam.kept_for(_WAKE_S):
                self.clock.sleep(min(left_s, _WAKE_S))
            if self.beam.state is State.ON and self.clock.now() >= confirmed_s + _CONFIRM_S:
                confirmed_s = self.clock.now()
                self.beam.confirm()

    @cached_property
    def _axes(self) -> list[str]:
        return list(self.instrument.stage.axes)

    @cached_property
    def _can_rotate(self) -> bool:
        return self.instrument.stage.rotation_limits_deg is not None
