"""What a recorded procedure is: a request, and the steps and the analysis that follow from it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.session import Session
from px3ctl.acquisition.steps import Booking, Shot, Step
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.hal import Instrument
from px3ctl.monitor import Monitor
from px3ctl.planning.plan import Optimum
from px3ctl.planning.planner import plan_experiment
from px3ctl.storage.layout import Arrays
from px3ctl.storage.recorder import Recorder
from px3ctl.storage.runfile import RunFile

Results = tuple[dict[str, Any], Arrays]
"""The summary, and the arrays to store."""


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
    beam_time_s: float
    other_time_s: float
    size: int


@dataclass(frozen=True, kw_only=True)
class Room:
    """What the file must hold, and what it keeps of an earlier acquisition."""

    frames: int
    points: int = 0
    kept_slots: NDArray[np.intp] = field(default_factory=lambda: np.empty(0, np.intp))
    steps_kept: int = 0
    fresh_flat_steps: tuple[int, ...] = ()


class Procedure(ABC):
    """Yields steps and analyses the file that they fill. It touches no device.

    It is made from a job, its plan, and the unfinished file if the job resumes one.
    """

    name: ClassVar[str]
    can_resume: ClassVar[bool] = True
    other_files: ClassVar[tuple[str, ...]] = ()
    """What is written beside the run file and its report."""

    def __init__(self, job: Job, optimum: Optimum | None, stored: RunFile | None) -> None:
        self.job = job
        self.optimum = optimum
        self.stored = stored

    @classmethod
    def check_job(cls, job: Job) -> None:
        """Refuse what this procedure cannot do."""
        return

    @classmethod
    def fixes_frames(cls, job: Job) -> bool:
        """Whether it takes the frames of `[acquisition]`, whatever time the search gives one radiograph."""
        return False

    @classmethod
    def plan(cls, job: Job) -> Optimum | None:
        def report(done: int, total: int) -> None:
            job.monitor.report("voltages", done, total)

        return plan_experiment(job.experiment, job.config, report)

    @classmethod
    def as_recorded(cls, job: Job) -> Job:
        """The job as it is carried out and stored, once it has been planned."""
        return job

    @property
    def planned(self) -> Optimum:
        if self.optimum is None:
            raise InputError(f"{self.job.file}: holds no plan")
        return self.optimum

    @abstractmethod
    def first_settings(self) -> Settings | None:
        """Of the first step that is still to be taken; None if there is none."""

    @abstractmethod
    def room(self) -> Room: ...

    @abstractmethod
    def cost(self) -> Cost: ...

    def check_instrument(self, instrument: Instrument) -> None:
        """Refuse what only the connected instrument can tell, before anything is set."""
        return

    def parting_angle_deg(self, found_deg: float) -> float | None:
        """Where to turn the sample after the last step, given where it was found. None leaves it."""
        return None

    @abstractmethod
    def begin(self, recorder: Recorder) -> tuple[Iterable[Booking], Writer]:
        """The steps, and the subscriber that stores their frames."""

    @abstractmethod
    def results(self, run: RunFile) -> Results:
        """From the file alone, with the job's regions."""
