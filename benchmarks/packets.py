"""Bounded soaks with damaged packets, on both detector drivers: `python -m benchmarks.packets`."""

from __future__ import annotations

import logging
import random
import tempfile
import time
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

import px3ctl
from benchmarks.common import PHANTOM, print_table
from px3ctl.errors import FrameError
from px3ctl.procedures.job import carry_out
from px3ctl.procedures.procedure import Job
from px3ctl.procedures.radiograph import Radiograph
from px3ctl_drivers.pixirad.content import DamageWatch, PacketLayout
from px3ctl_drivers.pixirad_common.detector import Lost
from px3ctl_simulators.wire.packets import Image, Listener

_TIME_LIMIT_S = 1200.0
_ROWS = 100  # three groups of packets, so that the IOC can fall out of step
_DIRECT_ROWS = 40
_PACKETS = 135
_PLAIN_FIRMWARE = {"ids": "modulo-45", "slots": "fixed", "counter_bit": "never"}


@dataclass
class Report:
    runs: int = 0
    good_frames: int = 0
    wrong_frames: int = 0
    damaged_images: int = 0
    stops: Counter[str] = field(default_factory=Counter)
    """Runs that ended in an error, by its first words."""


def direct_soak(frames: int = 10_000, frames_per_run: int = 500, seed: int = 0) -> Report:
    """Every fifth run has firmware with the fewest labels, and so a tenth of the damage."""
    rng = random.Random(seed)
    report = Report()
    deadline = time.monotonic() + _TIME_LIMIT_S
    while report.good_frames < frames and time.monotonic() < deadline:
        is_plain = report.runs % 5 == 4
        most = 1e-4 if is_plain else 1e-3
        box = {
            "loss": rng.uniform(0, most),
            "doubling": rng.uniform(0, most if is_plain else 0.02),
            "reordering": rng.uniform(0, most if is_plain else 0.02),
            **(_PLAIN_FIRMWARE if is_plain else {}),
        }
        _run(report, "sim-box", {"box": box}, frames_per_run, rows=_DIRECT_ROWS)
    return report


def ioc_soak(runs: int = 60, frames_per_run: int = 40, seed: int = 0) -> Report:
    """Random damage, and in most runs a packet that puts the IOC out of step."""
    rng = random.Random(seed)
    report = Report()
    for _ in range(runs):
        fault = {
            "kind": rng.choice(["lost-packet", "doubled-packet", "swapped-packets"]),
            "at": "frame",
            "number": rng.randrange(1, frames_per_run),
            "times": 1,
            "packet": rng.choice([44, 89, 134, rng.randrange(_PACKETS)]),
        }
        box = {name: rng.uniform(0, 1e-4) for name in ("loss", "doubling", "reordering")}
        _run(report, "sim-wire", {"box": box, "faults": [fault]}, frames_per_run, rows=_ROWS)
    return report


def _run(report: Report, driver: str, wire: dict[str, Any], frames: int, *, rows: int) -> None:
    """One run into a file, whose good frames are then held against what the sensor counted."""
    experiment = px3ctl.load_experiment(PHANTOM).replace(
        search={"current_ua": 200, "exposure_s": 0.3},
        acquisition={"flat_frames": frames // 2, "sample_frames": frames // 2},
    )
    timeout_s = 2.0 if driver == "sim-wire" else 10.0  # only a stuck IOC is waited for
    instrument = {
        "simulator": {"driver": driver, "wire": {"speed": 200, **wire}},
        "detector": {"rows": rows, "options": {"timeout_s": timeout_s, "retakes": 10, "burst_s": 2.0}},
    }
    report.runs += 1
    truth: set[int] = set()
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "run.h5"
        with px3ctl.connect(instrument, experiment, seed=report.runs) as session:
            servers = session.instrument.servers
            servers.sensor.on_array = lambda _, array: truth.add(
                zlib.crc32(array.transpose(0, 2, 1).tobytes())
            )
            try:
                carry_out(
                    Radiograph, Job(experiment=experiment, config=session.config, file=file, session=session)
                )
            except FrameError as error:
                report.stops[str(error).partition(":")[0]] += 1
        report.damaged_images += servers.box.cable.damaged_images
        if file.exists():
            _audit(report, file, truth)


def _audit(report: Report, file: Path, truth: set[int]) -> None:
    run = px3ctl.open_run(file)
    for counts in run.read_slots(run.table["slot"][run.table["good"]]):
        checksum = zlib.crc32(counts.tobytes())
        report.good_frames += 1
        report.wrong_frames += checksum not in truth
        truth.discard(checksum)  # a frame that is stored twice is wrong too


def share_found(order: list[int], counts: float, forerunners: int, trials: int = 40) -> float:
    """How often the content tests refuse a frame whose low image has its packets in this order."""
    rng = np.random.default_rng(0)
    found = 0
    for _ in range(trials):
        gain = rng.lognormal(0, 0.08, (1024, _ROWS))
        frames = rng.poisson(gain * counts, (forerunners + 2, 2, *gain.shape)).astype(np.uint16)
        listener = Listener(gain.shape)
        low, high = (Image(pixels, 0, 0, np.arange(_PACKETS, dtype=np.uint16), None) for pixels in frames[-1])
        listener.receive(high, None, 0.0)
        frames[-1, 0] = listener.receive(low, list(low.datagrams[order]), 0.0)[0].pixels
        watch = DamageWatch(PacketLayout(_ROWS, 1024))
        watch.note(0, frames[0, 0])
        for number, frame in enumerate(frames[1:-1], 1):
            watch.examine(number, frame)  # a false alarm would end the benchmark
        try:
            watch.examine(forerunners + 1, frames[-1])
        except Lost:
            found += 1
    return found / trials


def main() -> int:
    for name in ("px3ctl", "px3ctl_drivers"):  # the faults are meant
        logging.getLogger(name).setLevel(logging.CRITICAL)
    direct = direct_soak()
    print(f"pixirad-box: {direct}", flush=True)
    through_ioc = ioc_soak()
    print(f"pixirad: {through_ioc}", flush=True)
    lost = [*range(100), *range(101, _PACKETS)]
    swapped = [*range(100), 101, 100, *range(102, _PACKETS)]
    late_copy = [*range(103), 100, *range(103, _PACKETS)]
    cases = [(lost, 0), (swapped, 0), (swapped, 10), (late_copy, 10)]
    print_table(
        [
            "Counts in a pixel",
            "Lost packet",
            "Swap, in the first frame",
            "Swap, after ten frames",
            "Late copy, after ten",
        ],
        (
            [counts, *(f"{share_found(order, counts, before):.0%}" for order, before in cases)]
            for counts in (0.1, 1, 20, 40, 80, 160)
        ),
    )
    sound = direct.good_frames >= 10_000 and not (
        direct.stops or direct.wrong_frames or through_ioc.wrong_frames
    )
    return 0 if sound else 1


if __name__ == "__main__":
    raise SystemExit(main())
