"""What a procedure asks of the executor, and the frames that it gets back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.settings import Settings
from px3ctl.monitor import Progress
from px3ctl.planning.steps import Step as Step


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
