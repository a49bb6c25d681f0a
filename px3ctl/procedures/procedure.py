"""What a recorded procedure is: a request, its steps, the writer of their frames, and whether it resumes."""

from __future__ import annotations

import importlib.metadata
import json
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict, dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import PlacedStep, Shot, Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.hal import Instrument, SampleStage
from px3ctl.hal.stage import AXES
from px3ctl.monitor import Monitor
from px3ctl.planning.plan import Plans
from px3ctl.planning.planner import plan_experiment
from px3ctl.planning.timing import Duration
from px3ctl.planning.warnings import view_warnings
from px3ctl.storage import layout
from px3ctl.storage.layout import Arrays
from px3ctl.storage.output import to_json
from px3ctl.storage.recorder import Recorder
from px3ctl.storage.runfile import RunFile

MAX_FRAMES_IN_FILE = 1_000_000

Results = tuple[dict[str, Any], Arrays]
"""The summary, and the arrays to store."""
# None of these changes what the stored frames mean: regions apply afterwards, notes are for people, and the
# rest says how the devices are reached, or which faults a simulator has.
_FREE = re.compile(
    r"experiment\.(analysis\.region|operator|notes|tags)"
    r"|instrument\.(name|\w+\.options|simulator\.(wire|interlock_open|needs_warm_up))"
)
# These driver options do: they mirror the image, or put the sample elsewhere.
_FIXED = re.compile(r"instrument\.\w+\.options\.(flip_rows|flip_columns|in_mm)$")


@dataclass(frozen=True, kw_only=True)
class Job:
    """What the user has asked for."""

    experiment: Experiment
    config: InstrumentConfig
    file: Path
    options: dict[str, Any] = field(default_factory=dict)
    """The procedure's own. They are stored, and a resumed job must have the same."""
    resume: bool = False
    seed: int = 0
    session: Session | None = None
    """An open session to use in place of connecting."""
    monitor: Monitor = field(default_factory=Monitor)
    confirm: Callable[[str], bool] | None = None
    ask: Callable[[str], bool] | None = None
    on_frame: Callable[[Shot], object] | None = None
    script: Iterator[Step] = field(default_factory=lambda: iter(()))
    """Where a script chooses its steps as it goes: those after the first."""

    @property
    def frame_bytes(self) -> int:
        return 4 * self.config.detector.rows * self.config.detector.columns


@dataclass(frozen=True, kw_only=True)
class Cost:
    """Of what is still to be taken."""

    what: str
    duration: Duration
    size: int
    """In bytes."""


@dataclass(frozen=True, kw_only=True)
class FileSpace:
    """What the file must hold, and what it keeps of an earlier acquisition."""

    frames: int
    points: int = 0
    kept_slots: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    steps_kept: int = 0
    fresh_flat_steps: tuple[int, ...] = ()


@dataclass
class Procedure(ABC):
    """Yields steps and analyses the file that they fill. It touches no device."""

    job: Job
    optimum: Plans | None
    stored: RunFile | None
    """The unfinished file, if the job resumes one."""

    name: ClassVar[str]
    can_resume: ClassVar[bool] = True
    other_files: ClassVar[tuple[str, ...]] = ()
    """What is written beside the run file and its report."""

    @classmethod
    def check_job(cls, job: Job) -> None:
        """Refuse what this procedure cannot do."""
        return

    @classmethod
    def fixes_frames(cls, job: Job) -> bool:
        """Whether it takes the frames of `[acquisition]`, whatever time the search gives one radiograph."""
        return False

    @classmethod
    def plan(cls, job: Job) -> Plans | None:
        return plan_experiment(job.experiment, job.config, partial(job.monitor.report, "voltages"))

    @classmethod
    def as_recorded(cls, job: Job) -> Job:
        """The job as it is carried out and stored, once it has been planned."""
        return job

    @property
    def planned(self) -> Plans:
        if self.optimum is None:
            raise InputError(f"{self.job.file}: holds no plan")
        return self.optimum

    @abstractmethod
    def first_settings(self) -> Settings | None:
        """Of the first step that is still to be taken; None if there is none."""

    @abstractmethod
    def file_space(self) -> FileSpace: ...

    @abstractmethod
    def cost(self) -> Cost: ...

    def notes(self) -> Iterable[str]:
        """What the operator should know before confirming."""
        if self.optimum is None:
            return ()
        return view_warnings(self.job.experiment, self.job.config, self.optimum.best.focus)

    def check_instrument(self, instrument: Instrument) -> None:
        """Refuse what only the connected instrument can tell, before anything is set."""
        return

    def parting_angle_deg(self, found_deg: float) -> float | None:
        """Where to turn the sample after the last step, given where it was found. None leaves it."""
        return None

    @abstractmethod
    def begin(self, recorder: Recorder) -> tuple[Iterable[PlacedStep], Writer]:
        """The steps, and the subscriber that stores their frames."""

    @abstractmethod
    def results(self, run: RunFile) -> Results:
        """From the file alone, with the job's regions."""


class FrameWriter(Writer):
    """Writes each step's frames to consecutive slots. Only what a file lacks is given slots in it."""

    def __init__(self, recorder: Recorder) -> None:
        self.recorder = recorder
        self._stored = 0  # of the step in progress

    def store(self, placed: PlacedStep, shot: Shot) -> None:
        if placed.slot is None:
            return
        self.recorder.write_frame(
            placed.slot + self._stored,
            shot.counts,
            kind=shot.kind,
            good=shot.good,
            step=shot.step,
            unique_id=shot.unique_id,
            angle_deg=shot.angle_deg,
            **asdict(shot.settings),
            **{f"{axis}_mm": shot.positions_mm.get(axis, math.nan) for axis in AXES},
        )
        self._stored += 1

    def complete(self, placed: PlacedStep) -> None:
        self._stored = 0

    def commit(self) -> None:
        self.recorder.commit()


def briefing_lines(
    what: str, experiment: Experiment, config: InstrumentConfig, notes: Iterable[str]
) -> list[str]:
    """What an operator is shown before X-rays go on, but for the time."""
    label = " (simulated)" if config.is_simulated else ""
    lines = [f"{experiment.sample.name} on {config.name}{label}: {what}"]
    if filters := experiment.beam.filters:
        lines.append(f"In the beam there must be: {', '.join(layer.label for layer in filters)}")
    if distance_mm := experiment.geometry.source_object_mm:
        lines.append(f"The sample must stand {distance_mm:g} mm from the source")
    return lines + [f"Note that {note}" for note in notes]


def open_stored(job: Job, procedure: str) -> RunFile:
    """The job's file, if the job is the one that began it."""
    if not job.file.exists():
        raise InputError(f"{job.file}: there is nothing to resume")
    stored = RunFile(job.file)
    if stored.procedure != procedure or stored.experiment is None or stored.instrument is None:
        raise InputError(f"{job.file}: not a {procedure} file")
    for key, old, new in _changes(stored, job):
        is_fixed = _FIXED.match(key) and (old or 0) != (new or 0)
        if is_fixed or not _FREE.match(key):
            raise InputError(f"{job.file}: cannot resume: {_describe(key, old, new)}")
    return stored


def check_unmoved(job: Job, stage: SampleStage, position: dict[str, float]) -> None:
    """The frames that a file keeps would not fit those of a sample that has moved by over a pixel since.

    `position` has any of `layout.POSITIONS`; NaN passes.
    """

    def refusal(motor: str, before: str, now: str) -> InputError:
        return InputError(
            f"{job.file}: cannot resume: the {motor} motor was at {before} and is now at {now}; "
            "move it back with `px3ctl move`"
        )

    for axis in stage.axes:
        before_mm = position.get(f"{axis}_mm", math.nan)
        now_mm = stage.position_mm(axis)
        if abs(now_mm - before_mm) > job.config.sample_pixel_um / 1000:
            raise refusal(axis, f"{before_mm:g} mm", f"{now_mm:g} mm")
    before_deg = position.get("angle_deg", math.nan)
    if stage.rotation_limits_deg is None or math.isnan(before_deg):
        return
    now_deg = stage.angle_deg()
    turned = math.radians(math.remainder(now_deg - before_deg, 360))
    if abs(turned) * job.config.detector.columns / 2 > 1:  # pixels, at the edge of the field
        raise refusal("rotation", f"{before_deg:g}°", f"{now_deg:g}°")


def resumption(stored: RunFile, job: Job, space: FileSpace) -> layout.Resumption:
    state = "killed" if stored.state == "acquiring" else stored.state
    return layout.Resumption(
        time=layout.now(),
        after=f"{state}: {stored.error}" if stored.error else state,
        steps_kept=space.steps_kept,
        fresh_flat_steps=list(space.fresh_flat_steps),
        changes=[_describe(*change) for change in _changes(stored, job)],
        px3ctl=importlib.metadata.version("px3ctl"),
    )


def _describe(key: str, old: Any, new: Any) -> str:
    old_text, new_text = ("unset" if value is None else f"{value!s:.60}" for value in (old, new))
    return f"{key} was {old_text} and is now {new_text}"


def _changes(stored: RunFile, job: Job) -> Iterator[tuple[str, Any, Any]]:
    before = _plain(stored.experiment, stored.instrument, stored.options)
    now = _plain(job.experiment, job.config, job.options)
    return _differences(before, now)


def _plain(experiment: Any, config: Any, options: dict[str, Any]) -> Any:
    described = {"experiment": experiment.model_dump(), "instrument": config.model_dump(), **options}
    return json.loads(to_json(described))


def _differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key, old, new
