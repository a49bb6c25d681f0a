"""A script's own steps, recorded like any procedure's."""

from __future__ import annotations

from collections.abc import Generator, Iterable, Iterator
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any

import numpy as np

from px3ctl.acquisition.executor import Writer
from px3ctl.acquisition.session import check_stack
from px3ctl.acquisition.steps import PlacedStep, Step
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, LimitError
from px3ctl.planning.plan import Plans, plain_settings
from px3ctl.planning.steps import overflow_tests
from px3ctl.planning.timing import duration
from px3ctl.procedures.procedure import Cost, FileSpace, FrameWriter, Job, Results
from px3ctl.procedures.sequence import RESULT_FRAMES, StepSequence
from px3ctl.radiography.run_analysis import analyze_run, first_radiograph
from px3ctl.storage import layout
from px3ctl.storage.recorder import Recorder
from px3ctl.storage.runfile import RunFile


def described(step: object, index: int, config: InstrumentConfig) -> dict[str, Any]:
    """A script's step, checked, as the run file keeps it."""
    if not isinstance(step, Step):
        raise InputError(f"steps: item {index} is {type(step).__name__}, not a px3ctl.Step")
    keys = asdict(step)
    if step.settings is not None:
        try:
            config.check(step.settings)
        except LimitError as error:
            raise LimitError(f"steps: item {index}: {error}") from None
        keys["settings"] = asdict(plain_settings(step.settings))
    return keys


def _step(keys: dict[str, Any]) -> Step:
    given = dict(keys)
    if given["settings"] is not None:
        given["settings"] = Settings(**given["settings"])
    return Step(**given)


class ListedSteps(StepSequence):
    """The job's option `steps` lists them all."""

    name = "sequence"

    @classmethod
    def plan(cls, job: Job) -> Plans | None:
        return None if job.options["steps"][0]["settings"] else super().plan(job)

    def steps(self) -> list[Step]:
        return [_step(keys) for keys in self.job.options["steps"]]

    def describe(self) -> str:
        settings = list(dict.fromkeys(step.settings for step in self._steps if step.settings))
        return settings[0].describe() + (f", and {len(settings) - 1} other settings" if settings[1:] else "")

    def results(self, run: RunFile) -> Results:
        table = run.table
        kinds = table["kind"][table["good"]]
        summary: dict[str, Any] = {
            "frames": {kind: int((kinds == kind).sum()) for kind in ("flat", "sample", "dark")},
            "warnings": [],
        }
        try:
            first_radiograph(run)
        except InputError:  # a sequence need not hold one
            return summary, {}
        analysis = analyze_run(run, self.job.experiment)
        return summary | {"analysis": analysis.to_dict(), "warnings": analysis.warnings}, analysis.arrays()


class GeneratedSteps(ListedSteps):
    """Steps that are drawn as the sequence goes. The option `steps` has the first alone."""

    can_resume = False

    def first_settings(self) -> Settings | None:
        if self.stored is not None:
            raise InputError(f"{self.job.file}: its steps were chosen as it went, so it cannot be resumed")
        return self._steps[0].settings

    def file_space(self) -> FileSpace:
        return FileSpace(frames=self._max_frames)

    def cost(self) -> Cost:
        longest = [Step("sample", self._max_frames, self._steps[0].settings)]
        return Cost(
            what=f"up to {self._max_frames} frames, beginning with {self.describe()}",
            duration=duration([*overflow_tests(longest), *longest], self.job.config),
            size=(self._max_frames + RESULT_FRAMES) * self.job.frame_bytes,
        )

    def begin(self, recorder: Recorder) -> tuple[Iterable[PlacedStep], Writer]:
        return self._placed_steps(recorder), FrameWriter(recorder)

    @cached_property
    def _max_frames(self) -> int:
        return int(self.job.options["max_frames"])

    def _placed_steps(self, recorder: Recorder) -> Iterator[PlacedStep]:
        tested: set[Settings | None] = set()
        step: Step | None = self._steps[0]
        number = 0
        slot = 0
        while step is not None:
            if step.needs_beam and step.settings not in tested:
                tested.add(step.settings)
                yield PlacedStep(Step("test", settings=step.settings))
            slots = range(slot, slot + (0 if step.kind == "test" else step.slots))
            if slots.stop > self._max_frames:
                raise InputError(f"max_frames: the steps need more than {self._max_frames}")
            check_stack(len(slots), self.job.config)
            yield self.reported(PlacedStep(step, number, slot) if slots else PlacedStep(step), None)
            number += bool(slots)
            slot = slots.stop
            frames = np.empty((len(slots), *self.job.config.detector.frame_shape), np.uint16)
            for frame, index in zip(frames, slots, strict=True):
                frame[...] = recorder.slots.get(layout.DATA, index)
            step = self._next(step, frames, number)

    def _next(self, before: Step, frames: object, index: int) -> Step | None:
        script = self.job.script
        try:
            drawn = script.send(frames) if isinstance(script, Generator) else next(script)
        except StopIteration:
            return None
        step = _step(described(drawn, index, self.job.config))
        return replace(step, settings=step.settings or before.settings)
