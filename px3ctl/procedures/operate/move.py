"""`px3ctl move`: the stage alone, whatever state the other devices are in."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.errors import InputError
from px3ctl.hal import Context, SampleStage, build_instrument
from px3ctl.hal.instrument import build_device
from px3ctl.signals import termination_raises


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

    def carry_out(
        self,
        move: Callable[[bool], object],
        rotate: Callable[[float], object],
        move_axis: Callable[[str, float], object],
    ) -> None:
        """By a stage's methods, or by a session's. The targets must be absolute."""
        if self.into_beam is not None:
            move(self.into_beam)
        for axis, position_mm in self.positions_mm.items():
            move_axis(axis, position_mm)
        if self.angle_deg is not None:
            rotate(self.angle_deg)


def move_stage(config: InstrumentConfig, move: Move) -> dict[str, object]:
    """Move, and return the stage's readings. A signal stops the motor."""
    with _stage_alone(config) as stage, termination_raises():
        if stage.needs_beam_off:
            raise InputError(f"{config.origin}: stage.driver: this stage is moved by hand")
        stage.connect()
        move.absolute(stage).carry_out(stage.move, stage.rotate, stage.move_axis)
        return stage.readings()


@contextmanager
def _stage_alone(config: InstrumentConfig) -> Iterator[SampleStage]:
    context = Context(config, ask=lambda request: False)
    if config.simulator is None:
        with closing(build_device(context, "stage")) as stage:
            yield stage
    else:
        with closing(build_instrument(context)) as instrument:
            yield instrument.stage
