"""The sample stage."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

from px3ctl.errors import LimitError, MotionError, suggest
from px3ctl.hal.device import Context, Device

AXES = ("vertical", "centring_x", "centring_y")
"""The further motors that a stage may have, in mm. `vertical` lifts the sample. The other two sit on top of
the rotation and turn with it: at 0°, x runs along rising columns and y along the beam."""


class SampleStage(Device, ABC):
    """Moves the sample into and out of the beam, and may rotate it. Moves block until they end.

    `stop`, `sample_in`, `angle_deg` and `position_mm` may be called from another thread during a move.
    """

    role = "stage"
    needs_beam_off = False
    """Whether someone has to open the cabinet for a move."""
    timeout_s = 120.0
    """The longest that one move may take."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.spec = context.config.stage

    @abstractmethod
    def sample_in(self) -> bool | None:
        """True in the beam, False out of it, None when unknown or in between."""

    @abstractmethod
    def _move(self, into_beam: bool) -> None:
        """Move and wait. Stop the motion if interrupted."""

    @property
    def rotation_limits_deg(self) -> tuple[float, float] | None:
        """None for a stage that cannot rotate."""
        return None

    def angle_deg(self) -> float:
        return 0.0

    def _rotate(self, angle_deg: float) -> None:
        raise MotionError("this stage cannot rotate")

    @property
    def axes(self) -> dict[str, tuple[float, float]]:
        """Those of AXES that this stage has, with their limits in mm."""
        return {}

    def position_mm(self, axis: str) -> float:
        raise MotionError(f"this stage has no {axis} motor")

    def _move_axis(self, axis: str, position_mm: float) -> None:
        raise MotionError(f"this stage has no {axis} motor")

    def stop(self) -> None:
        """Stop all motion now. The move in progress then raises MotionError."""

    def readings(self) -> dict[str, object]:
        sample = {True: "in", False: "out", None: "unknown"}[self.sample_in()]
        positions = {f"{axis}_mm": self.position_mm(axis) for axis in self.axes}
        return {"sample": sample, "angle_deg": self.angle_deg(), **positions}

    def move(self, into_beam: bool) -> None:
        if self.sample_in() is not into_beam:
            self._move(into_beam)
            if self.sample_in() is not into_beam:
                raise MotionError(f"the sample did not get {'into' if into_beam else 'out of'} the beam")

    def check_angle(self, angle_deg: float) -> None:
        limits = self.rotation_limits_deg
        if limits is None:
            raise LimitError("this stage cannot rotate")
        if not (math.isfinite(angle_deg) and limits[0] <= angle_deg <= limits[1]):
            raise LimitError(
                f"{angle_deg:g}° is outside the stage's limits of {limits[0]:g} to {limits[1]:g}°"
            )

    def rotate(self, angle_deg: float) -> float:
        """Rotate, and return the angle read back."""
        self.check_angle(angle_deg)
        self._rotate(angle_deg)
        return self.angle_deg()

    def check_position(self, axis: str, position_mm: float) -> None:
        axes = self.axes
        if axis not in axes:
            raise LimitError(f"this stage has no {axis} motor{suggest(axis, axes)}")
        low, high = axes[axis]
        if not (math.isfinite(position_mm) and low <= position_mm <= high):
            raise LimitError(
                f"{position_mm:g} mm is outside the {axis} motor's limits of {low:g} to {high:g} mm"
            )

    def move_axis(self, axis: str, position_mm: float) -> float:
        """Move a further motor, and return its position as read back."""
        self.check_position(axis, position_mm)
        self._move_axis(axis, position_mm)
        return self.position_mm(axis)
