"""What every recorded procedure does around its acquisition: check, ask, connect, record, resume."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from px3ctl.acquisition.monitor import Monitor
from px3ctl.acquisition.session import Session, Shot, Sink
from px3ctl.config.experiment import Experiment, check_regions
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import Cancelled, InputError
from px3ctl.hal import Context, build_instrument
from px3ctl.planning.optimizer import find_optimum
from px3ctl.planning.plan import Optimum
from px3ctl.storage.layout import POINT_SETTINGS, Header
from px3ctl.storage.output import check_output, describe_size, describe_time, to_json
from px3ctl.storage.recorder import Recorder, recording
from px3ctl.storage.runfile import RunFile

log = logging.getLogger(__name__)

MAX_FRAMES_IN_FILE = 1_000_000
# None changes what the stored points mean: regions apply afterwards, and a port may be renumbered.
_FREE_ON_RESUME = ("experiment.analysis.region", "instrument.source.options", "instrument.name")


@dataclass(frozen=True)
class Cost:
    what: str
    beam_time_s: float
    other_time_s: float
    size: int


@dataclass(frozen=True)
class Job:
    procedure: str
    experiment: Experiment
    config: InstrumentConfig
    out: Path
    seed: int = 0
    monitor: Monitor = Monitor()  # noqa: RUF009  (frozen)
    confirm: Callable[[str], bool] | None = None
    ask: Callable[[str], bool] | None = None
    session: Session | None = None
    """An open session to use in place of connecting."""
    resume: bool = False

    @property
    def file(self) -> Path:
        return self.out / f"{self.procedure}.h5"

    @property
    def frame_bytes(self) -> int:
        return 4 * self.config.detector.rows * self.config.detector.columns

    def plan(self, options: dict[str, Any] | None = None) -> Optimum:
        """Check what can be checked without devices, and optimise. A resumed job keeps its first plan."""
        experiment = self.experiment
        if experiment.search.filter_choices:
            raise InputError(
                f"{experiment.origin}: search.filter_choices: px3ctl cannot insert a filter; run `optimize`, "
                "put its choice in the beam and list it under beam.filters"
            )
        check_regions(
            experiment.analysis.regions,
            self.config.detector.frame_shape,
            f"{experiment.origin}: analysis.regions",
        )
        if self.resume:
            return self._stored_plan(options or {})
        hint = ", or add --resume" if self.procedure in ("screen", "scan") else ""
        check_output(self.out, [f"{self.procedure}.{end}" for end in ("h5", "html", "csv")], hint=hint)
        return find_optimum(
            experiment, self.config, lambda done, total: self.monitor.report("voltages", done, total)
        )

    def nothing_to_resume(self) -> bool:
        """Whether a resumed job's file is complete already, which is then said."""
        complete = self.resume and RunFile(self.file).state == "complete"
        if complete:
            log.warning("%s is complete; there is nothing to resume", self.file)
        return complete

    @contextmanager
    def acquiring(
        self,
        header: Header,
        estimate: Cost,
        first: Settings,
        check: Callable[[Session], None] | None = None,
        restarts_at: int = 0,
    ) -> Iterator[tuple[Session, Recorder]]:
        """Brief the operator, connect, apply `first` and open the file. The beam is off afterwards."""
        if header.frames > MAX_FRAMES_IN_FILE:
            raise InputError(
                f"{self.experiment.origin}: {header.frames} frames exceed the limit of {MAX_FRAMES_IN_FILE}"
            )
        check_output(self.out, [], estimate.size)
        if self.confirm is not None and not self.confirm(self._briefing(estimate)):
            raise Cancelled("not confirmed; nothing was emitted")
        with ExitStack() as stack:
            session = self.session
            if session is None:
                # A resumed simulation must not repeat the noise of its first part.
                context = Context(
                    self.config,
                    experiment=self.experiment,
                    seed=self.seed + 2**32 * restarts_at,
                    ask=self.ask,
                )
                session = Session(stack.enter_context(build_instrument(context)))
            elif session.beam_is_on:
                raise InputError(
                    f"`{self.procedure}` switches the beam itself; call it outside `session.beam()`"
                )
            stack.enter_context(session.watched(self.monitor))
            if check is not None:
                check(session)
            start = session.beam_time_s, session.elapsed_s
            session.instrument.source.require_ready()
            session.apply(first)
            recorder = stack.enter_context(recording(self.file, None if self.resume else header))
            recorder.clock = lambda: (session.beam_time_s - start[0], session.elapsed_s - start[1])
            with session.guard():
                yield session, recorder

    def _briefing(self, estimate: Cost) -> str:
        filters = ", ".join(layer.label for layer in self.experiment.beam.filters)
        label = " (simulated)" if self.config.is_simulated else ""
        lines = [
            f"{self.experiment.sample.name} on {self.config.name}{label}: {estimate.what}",
            *([f"In the beam there must be: {filters}"] if filters else []),
            f"X-rays on for about {describe_time(estimate.beam_time_s)}, "
            f"{describe_time(estimate.beam_time_s + estimate.other_time_s)} in all; "
            f"{describe_size(estimate.size)} to {self.file}",
        ]
        return "\n".join(lines)

    def _stored_plan(self, options: dict[str, Any]) -> Optimum:
        if not self.file.exists():
            raise InputError(f"{self.file}: there is nothing to resume")
        stored = RunFile(self.file)
        if stored.experiment is None or stored.instrument is None or stored.optimum is None:
            raise InputError(f"{self.file}: not a {self.procedure} file")
        before, now = (
            json.loads(
                to_json({"experiment": experiment.model_dump(), "instrument": config.model_dump(), **extra})
            )
            for experiment, config, extra in (
                (stored.experiment, stored.instrument, stored.options),
                (self.experiment, self.config, options),
            )
        )
        for key, old, new in _differences(before, now):
            if not key.startswith(_FREE_ON_RESUME):
                raise InputError(f"{self.file}: cannot resume: {key} was {old!s:.60} and is now {new!s:.60}")
        return stored.optimum


def _differences(old: Any, new: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in {**old, **new}:
            yield from _differences(old.get(name), new.get(name), f"{key}.{name}".lstrip("."))
    elif old != new:
        yield key, old, new


def store(recorder: Recorder, kind: str, step: int, first_slot: int) -> Sink:
    """A sink that writes frames to consecutive slots."""
    slot = first_slot

    def write(shot: Shot) -> None:
        nonlocal slot
        settings = {name: getattr(shot.settings, name) for name in POINT_SETTINGS}
        recorder.write_frame(
            slot,
            shot.counts,
            kind,
            step=step,
            unique_id=shot.unique_id,
            angle_deg=shot.angle_deg,
            good=shot.good,
            **settings,
        )
        slot += 1

    return write
