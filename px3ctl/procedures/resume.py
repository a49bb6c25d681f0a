"""Whether a job may go on with an unfinished file, and the note that it did."""

from __future__ import annotations

import importlib.metadata
import json
import math
import re
from collections.abc import Iterator
from typing import Any

from px3ctl.errors import InputError
from px3ctl.hal import SampleStage
from px3ctl.procedures.procedure import Job, Room
from px3ctl.storage import layout
from px3ctl.storage.output import to_json
from px3ctl.storage.runfile import RunFile

# None of these changes what the stored frames mean: regions apply afterwards, notes are for people, and the
# rest says how the devices are reached, or which faults a simulator has.
_FREE = re.compile(
    r"experiment\.(analysis\.region|operator|notes|tags)"
    r"|instrument\.(name|\w+\.options|simulator\.(wire|interlock_open|needs_warm_up))"
)
# These driver options do: they mirror the image, or put the sample elsewhere.
_FIXED = re.compile(r"instrument\.\w+\.options\.(flip_rows|flip_columns|in_mm)$")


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


def resumption(stored: RunFile, job: Job, room: Room) -> layout.Resumption:
    state = "killed" if stored.state == "acquiring" else stored.state
    return layout.Resumption(
        time=layout.now(),
        after=f"{state}: {stored.error}" if stored.error else state,
        steps_kept=room.steps_kept,
        fresh_flat_steps=list(room.fresh_flat_steps),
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
