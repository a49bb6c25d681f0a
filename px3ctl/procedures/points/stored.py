"""Reading the points of a run file."""

from __future__ import annotations

import enum
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.settings import Settings
from px3ctl.procedures.points.measured import MeasuredPoint, Point
from px3ctl.processing.bad_pixels import Mask
from px3ctl.radiography.open_beam import DRIFT_WARNING
from px3ctl.storage.layout import POINT_SETTINGS, POSITIONS
from px3ctl.storage.slots import Slots


class Done(enum.IntEnum):
    NOTHING = 0
    FLATS = 1
    ALL = 2


class StoredPoints:
    def __init__(self, slots: Slots | None) -> None:
        """Without slots, those of a file that does not exist yet."""
        self._slots = slots

    @property
    def mask(self) -> Mask:
        return self.item("mask", 0)

    @property
    def begun(self) -> int:
        """How many points have their flats. They are begun in order."""
        count = 0
        while self.done(count):
            count += 1
        return count

    @property
    def position(self) -> dict[str, float]:
        """How the sample stood for its frames so far. Empty or NaN where the file does not tell."""
        if self._slots is None or not self._slots.length("entry/points/position"):
            return {}
        return dict(zip(POSITIONS, self.item("position", 0).tolist(), strict=True))

    def done(self, index: int) -> Done:
        if self._slots is None or index >= self._slots.length("entry/points/done"):
            return Done.NOTHING
        return Done(int(self.item("done", index)))

    def item(self, name: str, index: int) -> NDArray[Any]:
        if self._slots is None:
            raise IndexError(f"no point {index} has been taken")
        return self._slots.get(f"entry/points/{name}", index)

    def point(self, index: int, like: Settings) -> Point:
        """A begun point as it was asked for. `like` gives the focus and the count mode."""
        flat_frames, sample_frames = self.item("frames", index).tolist()
        return Point(self._settings("requested", index, like), flat_frames, sample_frames)

    def read(self, index: int, point: Point) -> MeasuredPoint:
        return MeasuredPoint(
            point=point,
            actual=self._settings("actual", index, point.settings),
            flat=self.item("flat", index),
            sample=self.item("sample", index),
            level=self.item("level", index),
            gamma=self.item("gamma", index),
            screened=bool(self.item("screened", index)),
        )

    def flat_changes(self) -> list[float]:
        """For each resumption that took fresh flats: their level over that of the first point's, less 1."""
        resumptions = self._slots.length("entry/points/fresh_flat") if self._slots else 0
        changes = []
        for index in range(resumptions):
            before = self.item("flat", 0).sum(axis=0)
            after = self.item("fresh_flat", index).sum(axis=0)
            usable = (self.mask == 0) & np.isfinite(before + after)
            if after[usable].any():
                changes.append(float(after[usable].sum(dtype=float) / before[usable].sum(dtype=float)) - 1)
        return changes

    def _settings(self, name: str, index: int, like: Settings) -> Settings:
        values = dict(zip(POINT_SETTINGS, self.item(name, index).tolist(), strict=True))
        values["voltage_kv"] = int(values["voltage_kv"])
        values["current_ua"] = int(values["current_ua"])
        return replace(like, **values)


@contextmanager
def stored_points(path: Path | None) -> Iterator[StoredPoints]:
    if path is None:
        yield StoredPoints(None)
        return
    with closing(Slots(path, writable=False)) as slots:
        yield StoredPoints(slots)


def flat_change_warnings(changes: list[float]) -> list[str]:
    return [
        f"the fresh flats of a resumption differ by {change:+.1%} from those taken before it, so the points "
        "on either side may not be comparable"
        for change in changes
        if abs(change) > DRIFT_WARNING
    ]
