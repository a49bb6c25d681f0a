"""What an operator does between experiments: check, warm up, switch off, move, cool, simulate.

A command for one device works whatever state the others and their drivers are in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal, TypeVar

from px3ctl.acquisition.beam import UNCONFIRMED, Beam
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import BusyError, Cancelled, DeviceError, InputError
from px3ctl.hal import (
    Check,
    Context,
    Device,
    PhotonCountingDetector,
    SampleStage,
    SourceState,
    SourceStatus,
    XraySource,
)
from px3ctl.hal.cooling import CooledDetector
from px3ctl.hal.device import failed_check
from px3ctl.hal.instrument import build_device, build_instrument, load_plugin
from px3ctl.inputs.text import parse_toml, read_text
from px3ctl.monitor import Monitor
from px3ctl.signals import refuse_if_terminated, termination_raises, uninterrupted

if TYPE_CHECKING:  # `beam-off` must not wait for what a session imports
    from px3ctl.acquisition.session import Session

Finding = TypeVar("Finding")
Programme = Literal["warm-up", "self-test"]
Direction = Literal["cool", "warm"]

_UNFINISHED = {
    "cool": "The cooler may still be running, and the bias may be off: run cool-detector or warm-detector.",
    "warm": "Do not switch the detector off yet: run warm-detector again.",
}


def doctor(config: InstrumentConfig, *, frames: bool = False) -> dict[str, list[Check]]:
    """Each device's checks; one failure does not hide another. With `frames` the detector takes a few."""

    def diagnose(device: Device) -> list[Check]:
        checks = device.diagnose()
        if frames and isinstance(device, PhotonCountingDetector):
            try:
                checks += device.diagnose_frames()
            except DeviceError as error:
                checks.append(failed_check("frames", error))
        return checks

    report = {}
    for role, found in _visit(config, diagnose).items():
        if isinstance(found, DeviceError):
            report[role] = [failed_check("connection", found)]
        else:
            checks = (replace(check, remedy="") if check.ok else check for check in found)
            report[role] = [Check("connection", True, "connected"), *checks]
    return report


def status(config: InstrumentConfig) -> dict[str, dict[str, object]]:
    """Each device's readings, or its `error`. A reading of None is unknown."""
    return {
        role: {"error": str(found)} if isinstance(found, DeviceError) else found
        for role, found in _visit(config, lambda device: device.readings()).items()
    }


def _visit(config: InstrumentConfig, look: Callable[[Device], Finding]) -> dict[str, Finding | DeviceError]:
    findings: dict[str, Finding | DeviceError] = {}
    # Nothing moves, so nobody is ever asked.
    with closing(build_instrument(Context(config, ask=lambda request: False))) as instrument:
        for device in instrument.devices:
            try:
                device.connect()
                findings[device.role] = look(device)
            except BusyError:
                raise  # the other devices belong to that program too
            except DeviceError as error:
                findings[device.role] = error
    return findings


def beam_off(config: InstrumentConfig) -> SourceStatus:
    with _source_alone(config) as source:
        try:
            with uninterrupted():
                source.connect_and_stop()
        except BusyError:
            raise
        except DeviceError as error:
            error.add_note(UNCONFIRMED)
            raise
        return source.status()


def reset_overload(config: InstrumentConfig) -> SourceStatus:
    with _source_alone(config) as source:
        source.connect()
        source.reset_overload()
        return source.status()


def run_programme(
    config: InstrumentConfig, programme: Programme, confirm: Callable[[], None], monitor: Monitor
) -> tuple[SourceStatus, list[Check]]:
    """Warm up or self-test the source, once `confirm` has returned. EMITS X-RAYS.

    Returns the status afterwards, and a self-test's verdict.
    """

    def report(share: float) -> None:
        monitor.report(programme, round(100 * share), 100)

    refuse_if_terminated()
    with _source_alone(config) as source:
        source.connect()
        if programme != "warm-up" or source.status().state is not SourceState.NEEDS_WARM_UP:
            source.require_ready()
        confirm()
        run = source.warm_up if programme == "warm-up" else source.self_test
        verdict = Beam(source).run_programme(lambda: run(report))
        return source.status(), verdict or []


@dataclass(frozen=True, kw_only=True)
class Move:
    """What is None or absent stays where it is."""

    into_beam: bool | None = None
    angle_deg: float | None = None
    positions_mm: dict[str, float] = field(default_factory=dict)
    relative: bool = False

    def absolute(self, stage: SampleStage) -> Move:
        """With its targets as positions, all of them checked before anything moves."""
        angle_deg = self.angle_deg
        if angle_deg is not None:
            angle_deg += stage.angle_deg() if self.relative else 0
            stage.check_angle(angle_deg)
        positions_mm = {}
        for axis, position_mm in self.positions_mm.items():
            start_mm = stage.position_mm(axis) if self.relative and axis in stage.axes else 0
            positions_mm[axis] = start_mm + position_mm
            stage.check_position(axis, positions_mm[axis])
        return Move(into_beam=self.into_beam, angle_deg=angle_deg, positions_mm=positions_mm)

    def carry_out(self, mover: SampleStage | Session) -> None:
        """The targets must be absolute."""
        if self.into_beam is not None:
            mover.move(self.into_beam)
        for axis, position_mm in self.positions_mm.items():
            mover.move_axis(axis, position_mm)
        if self.angle_deg is not None:
            mover.rotate(self.angle_deg)


def move_stage(config: InstrumentConfig, move: Move) -> dict[str, object]:
    """Move, and return the stage's readings. A signal stops the motor."""
    with _stage_alone(config) as stage, termination_raises():
        if stage.needs_beam_off:
            raise InputError(f"{config.origin}: stage.driver: this stage is moved by hand")
        stage.connect()
        move.absolute(stage).carry_out(stage)
        return stage.readings()


def change_temperature(
    config: InstrumentConfig, direction: Direction, monitor: Monitor
) -> tuple[list[str], dict[str, object]]:
    """Returns sentences on how the detector was left, and its readings. No other device is touched."""

    def progress(task: str, share: float) -> None:
        monitor.report(task, round(100 * share), 100)

    if config.simulator is not None and config.simulator.driver == "sim":  # which has no cooler
        simulator = config.simulator.model_copy(update={"driver": "sim-box"})
        config = config.model_copy(update={"simulator": simulator})
    with _alone(config, "detector") as detector:
        if not isinstance(detector, CooledDetector):
            raise InputError(f"{config.origin}: detector.driver: this driver commands no cooler")
        detector.connect()
        change = detector.cool_down if direction == "cool" else detector.warm_for_power_off
        try:
            with termination_raises():
                return change(progress), detector.readings()
        except (KeyboardInterrupt, Cancelled) as stop:
            stop.add_note(_UNFINISHED[direction])
            raise


def _source_alone(config: InstrumentConfig) -> AbstractContextManager[XraySource]:
    return _alone(config, "source")


def _stage_alone(config: InstrumentConfig) -> AbstractContextManager[SampleStage]:
    return _alone(config, "stage")


@contextmanager
def _alone(config: InstrumentConfig, role: str) -> Iterator[Any]:
    """The source, the detector or the stage, not yet connected. Nobody is asked to move a sample."""
    context = Context(config, ask=lambda request: False)
    if config.simulator is None:
        with closing(build_device(context, role)) as device:
            yield device
    else:
        with closing(build_instrument(context)) as instrument:
            yield getattr(instrument, role)


@contextmanager
def simulate(context: Context) -> Iterator[dict[str, Any]]:
    """Serve a simulated instrument on loopback, and yield the keys of an instrument file for it."""
    config = context.config
    if config.simulator is None:
        raise InputError(f"{config.origin}: has no [simulator] table, so there is nothing to serve")
    # The same [simulator] table serves for the simulator in this process and the one on the wire.
    name = "sim-wire" if config.simulator.driver == "sim" else config.simulator.driver
    serve = load_plugin("servers", name, f"{config.origin}: simulator.driver")
    keys = parse_toml(read_text(config.origin), config.origin) if config.origin.is_file() else {}
    keys.pop("simulator", None)
    with serve(context) as devices:
        tables = {role: keys.get(role, {}) | table for role, table in devices.items()}
        yield keys | {"name": config.name, "simulated": True} | tables
