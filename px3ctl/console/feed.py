"""The latest frames, for the pages. Adding one is cheap; images are made only when a page asks."""

from __future__ import annotations

import threading
from collections import deque
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from px3ctl.acquisition.steps import Shot
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.processing.averaging import average
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.outliers import Counts
from px3ctl.radiography.live import Exposure, LiveImage, Meter

MAX_AVERAGE = 64
FLAT_FRAMES = 10
_MAX_FLAT_SETS = 8


@dataclass(frozen=True, eq=False)
class FlatSet:
    """What frames at one set of settings share. Its flats are fixed: more of them make a new one."""

    experiment: Experiment
    config: InstrumentConfig
    settings: Settings
    flats: tuple[Counts, ...] = ()

    @cached_property
    def flat(self) -> FlatField | None:
        return self.meter.flat_field(average(self.flats)) if self.flats else None

    @cached_property
    def meter(self) -> Meter:
        return Meter(self.experiment, self.config, self.settings)


@dataclass(frozen=True)
class Snapshot:
    number: int
    shot: Shot
    frames: tuple[Counts, ...]
    total: NDArray[np.int32] | Counts
    flat_set: FlatSet
    lock: threading.Lock = field(default_factory=threading.Lock)
    """Held while it is worked on, so that several pages share the work."""

    @cached_property
    def view(self) -> LiveImage:
        mean = self.total.astype(np.float32)
        mean /= len(self.frames)
        return self.flat_set.meter.view(mean, len(self.frames), self.flat_set.flat)

    @cached_property
    def cleaned_view(self) -> LiveImage:
        """Without counter errors, as a run would measure it. Too slow for every image."""
        flat = self.flat_set.flat
        mean = average(self.frames, flat=flat.mean if flat else None).mean
        return self.flat_set.meter.view(mean, len(self.frames), flat)

    @cached_property
    def exposure(self) -> Exposure:
        return self.flat_set.meter.read(self.view)


class Feed:
    def __init__(self) -> None:
        self.latest: Snapshot | None = None
        self.averaged = 1
        """The length of the running average."""
        self._scene: tuple[Experiment, InstrumentConfig] | None = None
        self._flat_sets: dict[Settings, FlatSet] = {}
        self._frames: deque[Counts] = deque()
        self._number = 0
        self._restart = True

    def begin(self, experiment: Experiment, config: InstrumentConfig) -> None:
        """An activity starts. Nothing that came before is mixed with its frames."""
        self._scene = (experiment, config)
        self._flat_sets = {}
        self._restart = True

    def restart_average(self) -> None:
        self._restart = True

    def has_flats(self, settings: Settings) -> bool:
        return settings in self._flat_sets and bool(self._flat_sets[settings].flats)

    def add(self, shot: Shot) -> None:
        """From one thread at a time."""
        if not shot.good or shot.kind in ("test", "dark") or self._scene is None:
            return
        latest = self.latest
        goes_on = latest is not None and not self._restart and _same_view(latest.shot, shot)
        self._restart = False
        flat_set = self._flat_set_of(shot, *self._scene, goes_on=goes_on)
        total: NDArray[np.int32] | Counts = shot.counts
        if latest is not None and goes_on and self.averaged > 1:
            total = np.add(latest.total, shot.counts, dtype=np.int32)
            while len(self._frames) >= self.averaged:
                total -= self._frames.popleft()
        else:
            self._frames.clear()
        self._frames.append(shot.counts)
        self._number += 1
        self.latest = Snapshot(self._number, shot, tuple(self._frames), total, flat_set)

    def _flat_set_of(
        self, shot: Shot, experiment: Experiment, config: InstrumentConfig, *, goes_on: bool
    ) -> FlatSet:
        flat_set = self._flat_sets.get(shot.settings) or FlatSet(experiment, config, shot.settings)
        earlier = flat_set.flats if goes_on else ()
        if shot.kind == "flat" and len(earlier) < FLAT_FRAMES:
            flat_set = replace(flat_set, flats=(*earlier, shot.counts))
        self._flat_sets[shot.settings] = flat_set
        if len(self._flat_sets) > _MAX_FLAT_SETS:
            del self._flat_sets[next(iter(self._flat_sets))]
        return flat_set


def _same_view(first: Shot, second: Shot) -> bool:
    return (first.kind, first.step, first.settings) == (second.kind, second.step, second.settings)
