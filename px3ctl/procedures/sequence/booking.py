"""Giving steps their places in a run file, with overflow tests, and fresh flats where it is resumed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from px3ctl.acquisition.steps import Booking, Step
from px3ctl.config.settings import Settings
from px3ctl.storage.runfile import RunFile


@dataclass(frozen=True)
class Kept:
    """How far an earlier acquisition got. Whatever it stored beyond is taken again."""

    planned_steps: int = 0
    next_number: int = 0
    next_slot: int = 0


@dataclass(frozen=True)
class Placed:
    booking: Booking
    planned_index: int | None
    """Its place among the procedure's own steps. None for tests and fresh flats."""


def with_settings(steps: list[Step], first: Settings | None) -> list[Step]:
    """Each step with the settings that are in force for it."""
    settled = []
    settings = first
    for step in steps:
        settings = step.settings or settings
        settled.append(replace(step, settings=settings))
    return settled


def kept_of(stored: RunFile, steps: list[Step]) -> Kept:
    """The leading steps whose frames are all there, and good."""
    table = stored.table
    rows = table["good"] & (table["kind"] != "test")
    numbers = table["step"][rows]
    good_frames = np.bincount(numbers).tolist()
    last_slot = dict(zip(numbers.tolist(), table["slot"][rows].tolist(), strict=True))
    fresh = _fresh_flat_steps(stored)
    kept = Kept()
    number = 0
    for index, step in enumerate(steps):
        if step.kind in ("rest", "test"):
            continue
        while number in fresh:
            number += 1
        if number >= len(good_frames) or good_frames[number] < step.frames:
            return kept
        kept = Kept(planned_steps=index + 1, next_number=number + 1, next_slot=last_slot[number] + 1)
        number += 1
    return replace(kept, planned_steps=len(steps))


def place(steps: list[Step], kept: Kept) -> list[Placed]:
    """What is still to be taken: an overflow test of each setting, fresh flats, and the steps."""
    left = steps[kept.planned_steps :]
    if left and kept.planned_steps:
        left[0] = _positioned(steps[: kept.planned_steps + 1])
    if left and kept.planned_steps:  # the next step is due now, and the later ones keep their intervals
        due_s = max(step.start_s for step in steps[: kept.planned_steps + 1])
        left = [replace(step, start_s=max(step.start_s - due_s, 0)) for step in left]
    tests = [Step("test", settings=settings) for settings in _lit_settings(left)]
    fresh = _fresh_flats(steps, left) if kept.planned_steps else []
    queue: list[tuple[Step, int | None]] = [(step, None) for step in (*tests, *fresh)]
    queue += [(step, index) for index, step in enumerate(left, kept.planned_steps)]
    placed = []
    number = kept.next_number
    slot = kept.next_slot
    for step, index in queue:
        has_number = step.kind not in ("rest", "test")
        placed.append(Placed(Booking(step, number if has_number else -1, slot), index))
        number += has_number
        slot += step.slots
    return placed


def _positioned(steps: list[Step]) -> Step:
    """The last step, with the positions that it took over from those before it."""
    angle_deg = None
    vertical_mm = None
    for step in steps:
        angle_deg = angle_deg if step.angle_deg is None else step.angle_deg
        vertical_mm = vertical_mm if step.vertical_mm is None else step.vertical_mm
    return replace(steps[-1], angle_deg=angle_deg, vertical_mm=vertical_mm)


def _fresh_flat_steps(stored: RunFile) -> set[int]:
    """A later resumption drops what an earlier one added after the last whole step."""
    fresh: set[int] = set()
    for entry in stored.resumptions:
        fresh = {number for number in fresh if number < entry.steps_kept}
        fresh.update(entry.fresh_flat_steps)
    return fresh


def _lit_settings(steps: list[Step]) -> list[Settings | None]:
    return list(dict.fromkeys(step.settings for step in steps if step.needs_beam))


def _fresh_flats(steps: list[Step], left: list[Step]) -> list[Step]:
    """For each setting whose next frames would otherwise rest on flats from before the break."""
    flat_frames = {step.settings: step.frames for step in steps if step.kind == "flat"}
    next_kind: dict[Settings | None, str] = {}
    for step in left:
        if step.kind in ("flat", "sample"):
            next_kind.setdefault(step.settings, step.kind)
    return [
        Step("flat", flat_frames[settings], settings)
        for settings, kind in next_kind.items()
        if kind == "sample" and settings in flat_frames
    ]
