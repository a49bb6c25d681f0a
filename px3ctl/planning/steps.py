"""Steps, which plans are timed by and procedures carry out, and their order in a scan."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from px3ctl.config.experiment import Scan
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, not_one_of

Kind = Literal["flat", "sample", "dark", "test", "rest"]
KINDS: tuple[Kind, ...] = get_args(Kind)
TEST_FRAMES = 2
"""The most that an overflow test takes."""


@dataclass(frozen=True)
class Step:
    """One step of a sequence.

    Args:
        kind: `flat` and `sample` take frames in the beam, with the sample out and in. `dark` takes them
            with the beam off. `test` checks for counter overflow, with the sample out. `rest` only
            switches the beam off, until a later step needs it.
        frames: How many to take, in a `flat`, `sample` or `dark` step.
        settings: A plan or settings. None keeps those of the step before.
        angle_deg: Where to turn the sample first. None leaves it.
        start_s: Begin no earlier than this many seconds into the sequence.
        keep_beam: Whether a beam that is on stays on during that wait.
        vertical_mm: Where to lift the sample first, on a stage with a vertical motor. None leaves it.

    Raises:
        InputError: A value makes no sense.
    """

    kind: Kind
    frames: int = 1
    settings: Settings | None = None
    angle_deg: float | None = None
    start_s: float = 0.0
    keep_beam: bool = False
    vertical_mm: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise InputError(f"Step: kind: {not_one_of(str(self.kind), KINDS)}")
        if not isinstance(self.frames, int | np.integer) or self.frames < 1:
            raise InputError(f"Step: frames: must be a whole number of 1 or more, not {self.frames!r}")
        if self.settings is not None and not isinstance(self.settings, Settings):
            raise InputError(
                f"Step: settings: must be Settings or a Plan, not {type(self.settings).__name__}"
            )
        for name, position in (("angle_deg", self.angle_deg), ("vertical_mm", self.vertical_mm)):
            if position is not None and not math.isfinite(position):
                raise InputError(f"Step: {name}: must be a finite number, not {position}")
        if not 0 <= self.start_s < math.inf:
            raise InputError(f"Step: start_s: must be 0 or more, not {self.start_s}")

    @property
    def needs_beam(self) -> bool:
        return self.kind in ("flat", "sample", "test")

    @property
    def slots(self) -> int:
        """The room that its frames take in a run file."""
        return {"test": TEST_FRAMES, "rest": 0}.get(self.kind, self.frames)


def overflow_tests(steps: Iterable[Step]) -> list[Step]:
    """One for each of the settings at which these steps use the beam."""
    lit = dict.fromkeys(step.settings for step in steps if step.needs_beam)
    return [Step("test", settings=settings) for settings in lit]


def volume_steps(
    scan: Scan, view: Sequence[Step], flat_frames: int, angles_deg: Sequence[float]
) -> list[Step]:
    """The flats and views of one volume. `view` has a sample step for each threshold pair.

    Every pair is taken before the sample turns on, so that no stage error lies between them. Their order is
    reversed from view to view. That spares a change of thresholds, and gives each pair the same mean time,
    so that drift does not favour one.
    """
    exposures = list(view)
    steps: list[Step] = []

    def add(kind: Kind, angle_deg: float | None = None, vertical_mm: float | None = None) -> None:
        group = [Step("flat", flat_frames, e.settings) for e in exposures] if kind == "flat" else exposures
        steps.extend([replace(group[0], angle_deg=angle_deg, vertical_mm=vertical_mm), *group[1:]])
        exposures.reverse()

    heights_mm: tuple[float | None, ...] = scan.vertical_mm or (None,)
    for height, vertical_mm in enumerate(heights_mm):
        if height or scan.flats != "end":
            add("flat")
        for index, angle_deg in enumerate(angles_deg):
            if index and scan.flats_every and index % scan.flats_every == 0:
                add("flat")
            add("sample", angle_deg, None if index else vertical_mm)
    if scan.flats != "start":
        add("flat")
    return steps
