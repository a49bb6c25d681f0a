"""What a procedure asks of the executor, and the frames that it gets back."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, suggest
from px3ctl.monitor import Progress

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
            hint = suggest(str(self.kind), KINDS)
            raise InputError(f"Step: kind: {self.kind!r} is not one of {', '.join(KINDS)}{hint}")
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


@dataclass(frozen=True)
class PlacedStep:
    """A step with its place in the run file."""

    step: Step
    number: int = -1
    """Of the step or point, as the file's table has it. Overflow tests have none."""
    slot: int | None = None
    """Of its first frame. None where raw frames are not kept."""
    frame_task: str | None = None
    """The name under which each frame is reported as progress."""
    progress: Progress | None = None
    """What to report once the step is stored."""


@dataclass(frozen=True)
class Shot:
    """A frame with the conditions that it was taken under.

    Attributes:
        counts: `uint16` (bin, row, column), the low bin first.
        unique_id: The detector's number for the frame.
        time_s: Its arrival on the instrument's clock, from when the instrument was connected.
        settings: As read back.
        angle_deg: As read back; NaN for a stage that cannot rotate.
        good: False where the beam could not be confirmed for the whole exposure.
        kind: `flat`, `sample`, `dark` or `test`; `frame` where the sample's place was left to the script.
        step: The number of its step or point in a recorded procedure, else -1.
        positions_mm: Of the stage's further motors, as read back.
    """

    counts: NDArray[np.uint16]
    unique_id: int
    time_s: float
    settings: Settings
    angle_deg: float
    good: bool
    kind: str = "frame"
    step: int = -1
    positions_mm: dict[str, float] = field(default_factory=dict)
