"""The `sim` instrument: three devices in this process, on a virtual clock."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator
from dataclasses import replace

from px3ctl.config.settings import DetectorSettings, SourceSettings
from px3ctl.errors import BeamError, DeviceError
from px3ctl.hal import Check, Context, Frame, Instrument, PhotonCountingDetector, SampleStage, VirtualClock
from px3ctl.hal.source import Lapsed, SourceState, SourceStatus, XraySource
from px3ctl.pixirad import CountMode
from px3ctl_simulators.scene import MOTOR_MM_S, TRAVEL_MM, Scene, quantise_kev

_AUTO_STOP_S = 3.0
_WARM_UP_S, _SELF_TEST_S = 900.0, 90.0
_AUTOCALIBRATION_S = 1.0


class SimulatedSource(XraySource):
    def __init__(self, context: Context, scene: Scene) -> None:
        super().__init__(context)
        self.interlock_open = scene.truth.interlock_open
        self._warm = not scene.truth.needs_warm_up
        self._presets = SourceSettings(self.spec.min_voltage_kv, self.spec.min_current_ua)
        self._on = False
        self._fault: BeamError | None = None  # what ended the beam, until somebody is told
        self._ramp_start = self._alive_until = 0.0
        self._ramp_from = 0.0, 0.0

    def status(self) -> SourceStatus:
        if self._on and self.clock.now() > self._alive_until + _AUTO_STOP_S:
            self._on = False
            self._fault = Lapsed("the auto-stop ended the beam because the procedure made no progress")
        if self.interlock_open:
            blocked = SourceStatus(SourceState.BLOCKED, 0, 0, "the interlock is open; close the cabinet")
            if self._on:
                self._on = False
                self._fault = self._went_off(blocked)
            return blocked
        if not self._warm:
            return SourceStatus(SourceState.NEEDS_WARM_UP, 0, 0, "run `px3ctl warm-up`")
        if not self._on:
            return SourceStatus(SourceState.READY, 0, 0)
        done = min((self.clock.now() - self._ramp_start + 1e-9) / max(self.spec.settle_s, 1e-9), 1)
        targets = self._presets.voltage_kv, self._presets.current_ua
        kv, ua = (round(a + (b - a) * done) for a, b in zip(self._ramp_from, targets, strict=True))
        return SourceStatus(SourceState.EMITTING, kv, ua)

    def output(self) -> SourceSettings | None:
        """The beam that reaches the scene now."""
        status = self.status()
        if status.voltage_kv < self.spec.min_voltage_kv:
            return None
        return SourceSettings(int(status.voltage_kv), int(status.current_ua), self._presets.focus)

    def settings(self) -> SourceSettings:
        return self._presets

    def keep_alive(self, seconds: float) -> None:
        self.status()  # a promise made too late does not bring the beam back
        self._alive_until = self.clock.now() + seconds

    def _apply(self, settings: SourceSettings) -> None:
        self._start_ramp()
        self._presets = settings

    def _switch_on(self) -> None:
        self._start_ramp()
        self._on = True
        self._fault = None

    def _switch_off(self) -> None:
        self.status()  # notes a fault that came first
        self._on = False

    def missed_fault(self) -> DeviceError | None:
        fault = self._fault
        self._fault = None
        return fault

    def _emitting_status(self) -> SourceStatus:
        self.status()
        if (fault := self.missed_fault()) is not None:
            raise fault
        return super()._emitting_status()

    def _start_ramp(self) -> None:
        status = self.status()
        self._ramp_from, self._ramp_start = (status.voltage_kv, status.current_ua), self.clock.now()

    def close(self) -> None:
        self._on = False

    def warm_up(self, progress: Callable[[float], None]) -> None:
        if self.status().state is not SourceState.NEEDS_WARM_UP:
            self.require_ready()
        self._spend(_WARM_UP_S, progress)
        self._warm = True

    def self_test(self, progress: Callable[[float], None]) -> list[Check]:
        self.require_ready()
        self._spend(_SELF_TEST_S, progress)
        return [Check("circuits", True, "normal")]

    def reset_overload(self) -> None:
        raise BeamError(f"there is no overload to reset ({self.status()})")

    def _spend(self, seconds: float, progress: Callable[[float], None]) -> None:
        for step in range(1, 11):
            self.clock.sleep(seconds / 10)
            progress(step / 10)

    def diagnose(self) -> list[Check]:
        status = self.status()
        return [Check("status", status.state is SourceState.READY, status.state.value, status.detail)]


class SimulatedDetector(PhotonCountingDetector):
    def __init__(self, context: Context, scene: Scene, source: SimulatedSource) -> None:
        super().__init__(context)
        self.scene = scene
        self._source = source
        self._last_id = 0
        self._thresholds_kev: tuple[float, float] | None = None

    def _prepare(self, mode: CountMode) -> None:
        self.clock.sleep(_AUTOCALIBRATION_S)

    def _apply(self, settings: DetectorSettings) -> DetectorSettings:
        low, high, hit = map(quantise_kev, (settings.low_kev, settings.high_kev, settings.hit_kev))
        if self._thresholds_kev not in (None, (low, high)):
            self.clock.sleep(self.spec.threshold_change_s)
        self._thresholds_kev = low, high
        return replace(settings, low_kev=low, high_kev=high, hit_kev=hit)

    def _frames(self, count: int) -> Generator[Frame]:
        for _ in range(count):
            if self.actual is None:
                return
            self.clock.sleep(self.actual.exposure_s / 2)
            counts = self.scene.expose(self._source.output(), self.actual, self.clock.now())
            self.clock.sleep(self.actual.exposure_s / 2 + self.spec.readout_s)
            self._last_id += 1
            yield Frame(counts, self._last_id)


class SimulatedStage(SampleStage):
    def __init__(self, context: Context, scene: Scene) -> None:
        super().__init__(context)
        self._scene = scene

    def sample_in(self) -> bool:
        return self._scene.sample_in

    def _move(self, into_beam: bool) -> None:
        self.clock.sleep(self.spec.move_s)
        self._scene.sample_in = into_beam

    @property
    def rotation_limits_deg(self) -> tuple[float, float] | None:
        return (-math.inf, math.inf) if self._scene.can_rotate else None

    def angle_deg(self) -> float:
        return self._scene.angle_deg

    def _rotate(self, angle_deg: float) -> None:
        if turned_deg := abs(angle_deg - self._scene.angle_deg):
            self.clock.sleep(turned_deg / self.spec.rotation_deg_s + self.spec.settle_s)
        self._scene.angle_deg = angle_deg

    @property
    def axes(self) -> dict[str, tuple[float, float]]:
        return dict(TRAVEL_MM)

    def position_mm(self, axis: str) -> float:
        return float(getattr(self._scene, f"{axis}_mm"))

    def _move_axis(self, axis: str, position_mm: float) -> None:
        self.clock.sleep(abs(position_mm - self.position_mm(axis)) / MOTOR_MM_S)
        setattr(self._scene, f"{axis}_mm", position_mm)


def build(context: Context) -> Instrument:
    context = replace(context, clock=VirtualClock())
    scene = Scene(context)
    source = SimulatedSource(context, scene)
    return Instrument(
        context, source, SimulatedDetector(context, scene, source), SimulatedStage(context, scene)
    )
