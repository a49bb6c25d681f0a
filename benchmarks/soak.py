"""A bounded soak on `sim-wire` with random faults: `python -m benchmarks.soak`."""

from __future__ import annotations

import ctypes
import gc
import logging
import random
import sys
import tempfile
import threading
import time
import zlib
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

import px3ctl
from benchmarks.common import PHANTOM
from px3ctl.errors import CommunicationError, DeviceError
from px3ctl.procedures.job import carry_out
from px3ctl.procedures.procedure import Job
from px3ctl.procedures.radiograph import Radiograph
from px3ctl_simulators.wire import Servers, WireInstrument
from px3ctl_simulators.wire.sensor import ExposureConditions

SURVIVABLE = (
    "dropped-frame",
    "dropped-array",
    "repeated-array",
    "late-array",
    "lost-packet",
    "doubled-packet",
    "swapped-packets",
    "short-waveform",
    "silence",
    "garbage",
    "partial-reply",
    "late-reply",
)
FATAL = (
    "interlock",
    "overload",
    "hardware-error",
    "sag",
    "power-cycle",
    "unplug",
    "ioc-gone",
    "ioc-restart",
    "stuck-acquire",
    "cooling-error",
    "damp",
    "motor-limit",
    "motor-stall",
)
_TIME_LIMIT_S = 900.0
_AUTO_STOP_S = 3.0
_OBJECT_BYTES = 128  # about; Python keeps its small objects apart
_MEMORY_SLACK_MB = 40.0  # for the allocator; the frames of the full soak come to 650 MB


class Footprint(NamedTuple):
    threads: int
    descriptors: int
    ports: int
    processes: int
    memory_mb: float


@dataclass
class Report:
    frames: int = 0
    not_good: int = 0
    runs: int = 0
    failed_runs: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    footprints: list[Footprint] = field(default_factory=list)
    """After each run."""
    problems: list[str] = field(default_factory=list)


def soak(frames: int = 10_000, frames_per_run: int = 250, seed: int = 0) -> Report:
    """Repeat a run until `frames` are stored, and hold each stored frame against the simulator's truth."""
    rng, report, deadline = random.Random(seed), Report(), time.monotonic() + _TIME_LIMIT_S
    while report.frames < frames and time.monotonic() < deadline:
        # The first run has no fault: it loads all that a run loads, and so sets the footprint to keep.
        faults = _draw_faults(rng, frames_per_run) if report.runs else []
        with tempfile.TemporaryDirectory() as folder:
            _run(report, Path(folder), frames_per_run, faults, rng)
        report.footprints.append(_footprint())
    if report.frames < frames:
        report.problems.append(f"only {report.frames} frames in {_TIME_LIMIT_S:g} s")
    first, last = report.footprints[0], report.footprints[-1]
    for name, before, after in zip(Footprint._fields, first, last, strict=True):
        if after > before + (_MEMORY_SLACK_MB if name == "memory_mb" else 0):
            report.problems.append(f"{name} grew from {before:g} to {after:g}")
    return report


def _draw_faults(rng: random.Random, frames: int) -> list[dict[str, Any]]:
    faults: list[dict[str, Any]] = [
        {"kind": kind, "at": "frame", "number": rng.randrange(2, frames), "times": 1, "packet": 5}
        for kind in rng.sample(SURVIVABLE, 2)
    ]
    if rng.random() < 0.5:
        faults.append({"kind": rng.choice(FATAL), "at": "frame", "number": rng.randrange(2, frames // 2)})
    return faults


def _run(report: Report, out: Path, frames: int, faults: list[dict[str, Any]], rng: random.Random) -> None:
    experiment = px3ctl.load_experiment(PHANTOM).replace(
        search={"current_ua": 200, "exposure_s": 0.05},
        acquisition={"flat_frames": frames // 2, "sample_frames": frames // 2},
    )
    wire = {"speed": 50, "transport": rng.choice(["pty", "tcp"]), "faults": faults}
    instrument = {
        "simulator": {"driver": "sim-wire", "wire": wire},
        "source": {"options": {"timeout_s": 0.4}},
        "detector": {"rows": 16, "options": {"timeout_s": 1.0}},
        "stage": {"options": {"stall_s": 1.0}},
    }
    report.runs += 1
    report.faults.update(fault["kind"] for fault in faults)
    truth: dict[int, tuple[ExposureConditions, int]] = {}
    failure, problems = None, ["the run never began"]
    # With the line cut, leaving the session raises again: it still cannot confirm the beam-off.
    with suppress(CommunicationError), px3ctl.connect(instrument, experiment, seed=report.runs) as session:
        if not isinstance(session.instrument, WireInstrument):
            raise TypeError("the soak runs on sim-wire only")
        servers = session.instrument.servers

        def note(unique_id: int, array: NDArray[np.uint16]) -> None:
            checksum = zlib.crc32(array.transpose(0, 2, 1).tobytes())
            truth.setdefault(unique_id, (servers.sensor.conditions, checksum))  # a restarted IOC counts anew

        servers.sensor.on_array = note
        try:
            job = Job(experiment=experiment, config=session.config, file=out / "run.h5", session=session)
            carry_out(Radiograph, job)  # without the report
        except DeviceError as error:
            failure = error
        problems = [] if _beam_ends_off(servers) else ["the beam stayed on"]
    report.failed_runs += failure is not None
    if (failure is not None) != any(fault["kind"] in FATAL for fault in faults):
        problems.append(f"ended with {failure!r}")
    problems += _audit(report, out / "run.h5", truth, None if failure else 2 * (frames // 2))
    report.problems += [f"run {report.runs} with {faults}: {problem}" for problem in problems]


def _beam_ends_off(servers: Servers) -> bool:
    if "unplug" in servers.faults:
        time.sleep(_AUTO_STOP_S)
    return not servers.tube.emitting


def _audit(
    report: Report, file: Path, truth: dict[int, tuple[ExposureConditions, int]], due: int | None
) -> list[str]:
    run = px3ctl.open_run(file)
    table, problems = run.table, []
    report.frames += table["slot"].size
    report.not_good += int((~table["good"]).sum())
    if np.unique(table["unique_id"]).size != table["slot"].size:
        problems.append("a frame was stored twice")
    if due is not None and (table["good"] & (table["kind"] != "test")).sum() != due:
        problems.append("the run is complete but frames are missing")
    rows = zip(table["unique_id"], table["kind"], table["good"], run.read_slots(table["slot"]), strict=True)
    for unique_id, kind, good, counts in rows:
        conditions, checksum = truth[unique_id]
        if zlib.crc32(counts.tobytes()) != checksum:
            problems.append(f"frame {unique_id} is not what the detector sent")
        if good and (conditions.beam_share, conditions.sample_in) != (1, kind == "sample"):
            problems.append(f"{kind} frame {unique_id} counts as good, but was taken under {conditions}")
    return problems


def _footprint() -> Footprint:
    gc.collect()
    time.sleep(0.1)  # a joined thread takes a moment to leave the system's list
    process = psutil.Process()
    return Footprint(
        max(process.num_threads(), threading.active_count()),
        process.num_fds(),
        len(process.net_connections()),
        len(process.children(recursive=True)),
        round(_bytes_in_use(process) / 1e6, 1),
    )


class _MallocInfo(ctypes.Structure):
    _fields_ = (("numbers", ctypes.c_size_t * 10),)


def _bytes_in_use(process: psutil.Process) -> int:
    """Resident memory would not do with glibc, which keeps freed arrays in a pool for each thread."""
    mallinfo = getattr(ctypes.CDLL(None), "mallinfo2", None) if sys.platform == "linux" else None
    if mallinfo is None:
        return process.memory_info().rss
    mallinfo.restype = _MallocInfo
    numbers = mallinfo().numbers
    mapped_bytes = numbers[4]
    pooled_bytes = numbers[7]
    return mapped_bytes + pooled_bytes + _OBJECT_BYTES * sys.getallocatedblocks()


def main() -> int:
    for name in ("px3ctl", "px3ctl_drivers"):  # the faults are meant
        logging.getLogger(name).setLevel(logging.CRITICAL)
    start = time.monotonic()
    report = soak()
    print(
        f"{report.frames} simulated frames ({report.not_good} marked not good) in {report.runs} runs "
        f"and {time.monotonic() - start:.0f} s\n"
        f"{report.faults.total()} faults of {len(report.faults)} kinds; {report.failed_runs} were fatal\n"
        f"after the first run: {report.footprints[0]}\nafter the last run:  {report.footprints[-1]}"
    )
    print("\n".join(report.problems) or "Every frame is accounted for, nothing leaked, and the beam is off.")
    return 1 if report.problems else 0


if __name__ == "__main__":
    raise SystemExit(main())
