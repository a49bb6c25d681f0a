"""How long steps will take."""

from __future__ import annotations

from dataclasses import dataclass, replace

from px3ctl.acquisition.steps import Step
from px3ctl.config.instrument import InstrumentConfig


@dataclass(frozen=True)
class Durations:
    beam_time_s: float
    total_s: float


def durations(steps: list[Step], config: InstrumentConfig) -> Durations:
    """Of steps that all have their settings, from where the first one finds the instrument."""
    beam_time_s = 0.0
    total_s = 0.0
    is_on = False
    before = steps[0] if steps else Step("rest")
    for step in steps:
        wait_s = max(step.start_s - total_s, 0)
        is_on = is_on and step.needs_beam and (step.keep_beam or wait_s <= config.source.settle_s)
        beam_time_s += wait_s * is_on
        # The instrument gets ready while it waits.
        ready_s = _ready_s(before, step, config, is_on=is_on)
        frames_s = _frames_s(step, config)
        beam_time_s += (frames_s + (max(ready_s - wait_s, 0) if is_on else ready_s)) * step.needs_beam
        total_s += max(wait_s, ready_s) + frames_s
        is_on = step.needs_beam
        before = replace(
            step,
            angle_deg=before.angle_deg if step.angle_deg is None else step.angle_deg,
            vertical_mm=before.vertical_mm if step.vertical_mm is None else step.vertical_mm,
        )
    return Durations(beam_time_s, total_s)


def _frames_s(step: Step, config: InstrumentConfig) -> float:
    if step.settings is None or step.kind == "rest":
        return 0.0
    return step.frames * (step.settings.exposure_s + config.detector.readout_s)


def _ready_s(before: Step, step: Step, config: InstrumentConfig, *, is_on: bool) -> float:
    seconds = 0.0
    if step.settings is None or before.settings is None:
        return seconds
    if step.needs_beam and (not is_on or step.settings.source != before.settings.source):
        seconds += config.source.settle_s
    if (step.settings.low_kev, step.settings.high_kev) != (before.settings.low_kev, before.settings.high_kev):
        seconds += config.detector.threshold_change_s
    if step.needs_beam and before.needs_beam and step.kind != before.kind:
        seconds += config.stage.move_s
    if step.angle_deg is not None and before.angle_deg not in (None, step.angle_deg):
        turned_deg = abs(step.angle_deg - (before.angle_deg or 0.0))
        seconds += turned_deg / config.stage.rotation_deg_s + config.stage.settle_s
    if step.vertical_mm is not None and before.vertical_mm not in (None, step.vertical_mm):
        seconds += config.stage.move_s
    return seconds
