"""Whether the drivers keep the simulated instrument waiting."""

from __future__ import annotations

import itertools
import logging
import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, contextmanager
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np

import px3ctl
from benchmarks.common import PHANTOM, Row, fastest
from px3ctl.acquisition.steps import PlacedStep, Step
from px3ctl.config.instrument import load_instrument
from px3ctl.config.settings import Settings
from px3ctl.hal import Clock, Context
from px3ctl.monitor import Monitor
from px3ctl.procedures.procedure import FrameWriter
from px3ctl.storage.layout import Header
from px3ctl.storage.recorder import Recorder, create
from px3ctl_drivers.pixirad.content import DamageWatch
from px3ctl_drivers.pixirad.detector import Probes
from px3ctl_drivers.pixirad_box.packets import Decoder
from px3ctl_simulators.wire import Servers, packets
from px3ctl_simulators.wire.sensor import SimulatedSensor

_SETTINGS = Settings(voltage_kv=50, current_ua=200, exposure_s=0.001, low_kev=33.0, high_kev=38.0)
_FASTEST_HZ = 66
_READOUT_S = 1 / _FASTEST_HZ - _SETTINGS.exposure_s
_IMAGE_S = 0.0075
_SPAWN = multiprocessing.get_context("spawn")  # Channel Access does not survive a fork


def _serve(driver: str, speed: float, pipe: Connection) -> None:
    wire = {"speed": speed, "box": {"waits": False}}
    keys = {"simulator": {"driver": driver, "wire": wire}, "detector": {"readout_s": _READOUT_S}}
    servers = Servers(Context(load_instrument(keys)))
    # Drawing and encoding a frame take longer than the detector does, so a few made in advance take turns.
    drawn = np.random.default_rng(0).poisson(500, (3, 2, 1024, 402)).astype(np.uint16)
    lit = itertools.cycle(drawn)
    dark = np.zeros_like(drawn[0])
    encoded = {image.ctypes.data: packets.encode(image) for frame in (*drawn, dark) for image in frame}
    with (
        mock.patch.object(servers.sensor, "draw", lambda seen, *_: next(lit) if seen.beam else dark),
        mock.patch.object(packets, "encode", lambda image, _: encoded[image.ctypes.data]),
        servers,
    ):
        pipe.send(servers.devices(Clock()))
        pipe.recv()


@contextmanager
def served(speed: float, driver: str = "sim-wire") -> Iterator[dict[str, Any]]:
    """An instrument whose IOC or box is another process, as a real one is."""
    ours, theirs = _SPAWN.Pipe()
    process = _SPAWN.Process(target=_serve, args=(driver, speed, theirs), daemon=True)
    process.start()
    theirs.close()
    try:
        keys = ours.recv()
        keys["detector"]["readout_s"] = _READOUT_S
        yield {"simulated": True, **keys}
    finally:
        ours.send(None)
        process.join()


def _stream(instrument: dict[str, Any], frames: int) -> float:
    """Seconds per frame through the drivers into a run file."""
    with tempfile.TemporaryDirectory() as folder, px3ctl.connect(instrument) as session:
        file = Path(folder) / "run.h5"
        session.apply(_SETTINGS)
        create(file, Header("run", None, session.config, frames=frames + 1))
        times_s = []

        def placed_steps() -> Iterator[PlacedStep]:
            yield PlacedStep(Step("flat"), number=0, slot=0)  # brings the beam on
            times_s.append(time.perf_counter())
            yield PlacedStep(Step("flat", frames), number=1, slot=1)
            times_s.append(time.perf_counter())

        with closing(Recorder(file)) as recorder, session.executing(Monitor()) as executor:
            executor.run(placed_steps(), FrameWriter(recorder))
        return (times_s[1] - times_s[0]) / frames


def _bare(options: dict[str, Any], frames: int) -> float:
    """Seconds to read the waveform and write it to HDF5, with no trigger, check or transposition."""
    os.environ.update(options["environment"])
    import epics

    waveform = epics.PV(options["image"] + "ArrayData", auto_monitor=False)
    size = waveform.get().size
    with tempfile.TemporaryDirectory() as folder, h5py.File(Path(folder) / "bare.h5", "w") as file:
        data = file.create_dataset("data", (frames, size), np.int16)
        start = time.perf_counter()
        for index in range(frames):
            data[index] = waveform.get(use_monitor=False)
        return (time.perf_counter() - start) / frames


def channel_access() -> list[Row]:
    ours, bare = [], []
    with served(10_000) as instrument, ProcessPoolExecutor(1, _SPAWN) as plain:
        for _ in range(5):
            ours.append(_stream(instrument, 200))
            bare.append(plain.submit(_bare, instrument["detector"]["options"], 200).result())
    ratio = min(ours) / min(bare)
    return [
        Row(
            "Receiving and storing a frame over Channel Access",
            f"{1000 * min(ours):.1f} ms",
            f"{1000 * min(bare):.1f} ms (bare pyepics and h5py)",
            ratio,
            "at most 1.5 times as long",
            ratio <= 1.5,
        ),
        _following("sim-wire", "through the IOC"),
    ]


def _following(driver: str, route: str, slowest: float | None = None) -> Row:
    frames = 10 * _FASTEST_HZ
    with served(1, driver) as instrument, mock.patch.object(logging.Logger, "warning") as warning:
        period_s = _stream(instrument, frames)
    retakes = sum("retaking" in call.args[0] for call in warning.call_args_list)
    return Row(
        f"Following the detector for {frames} frames, {route}",
        f"{1 / period_s:.1f} frames/s with the gaps between bursts, {retakes} retakes",
        f"{_FASTEST_HZ} frames/s",
        period_s * _FASTEST_HZ,
        "none lost" if slowest is None else f"none lost, and at most {slowest}",
        retakes == 0 and (slowest is None or period_s * _FASTEST_HZ <= slowest),
    )


def direct_driver() -> list[Row]:
    decoder = Decoder(402, 1024)
    data = packets.encode(np.random.default_rng(0).integers(32767, size=(1024, 402), dtype=np.uint16))
    datagrams = np.pad(data, ((0, 0), (4, 4)))
    order = np.arange(len(data))
    (seconds,) = fastest(
        lambda: decoder.decode(datagrams[order, 4:-4], np.empty((402, 1024), np.uint16)), repeats=50
    )
    ratio = seconds / _IMAGE_S
    times = (f"{1000 * seconds:.2f} ms", f"{1000 * _IMAGE_S:g} ms (its readout)")
    return [
        Row("Decoding an image from its packets", *times, ratio, "at most 0.5", ratio <= 0.5),
        _following("sim-box", "directly", slowest=1.03),
    ]


@contextmanager
def _timed(
    owner: type, method: str, seconds: list[float], when: Callable[..., bool] = lambda *_: True
) -> Iterator[None]:
    original = getattr(owner, method)

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        try:
            return original(*arguments)
        finally:
            if when(*arguments):
                seconds.append(time.perf_counter() - start)

    with mock.patch.object(owner, method, timed):
        yield


def real_time_run() -> list[Row]:
    """The phantom, from the first setting to beam-off. Autocalibration and test exposures count too."""
    config = load_instrument({"simulator": {"driver": "sim-wire", "wire": {"speed": 1}}})
    checks_s: list[float] = []
    drawing_s: list[float] = []  # the simulator takes far longer over a probe's frame than a detector does
    with (
        tempfile.TemporaryDirectory() as folder,
        _timed(
            SimulatedSensor, "draw", drawing_s, lambda _, seen, bins, start: bins.high_kev - bins.low_kev < 1
        ),
        _timed(DamageWatch, "examine", checks_s),
        _timed(Probes, "require_in_step", checks_s),
        _timed(Probes, "require_colours_in_order", checks_s),
    ):
        summary = px3ctl.run(PHANTOM, folder, instrument=config).summary
    plan = summary["plan"]
    frames = plan["flat_frames"] + plan["sample_frames"]
    ideal_s = (
        frames * (plan["exposure_s"] + config.detector.readout_s)
        + config.source.settle_s
        + config.stage.move_s
    )
    ratio, times = summary["duration_s"] / ideal_s, (f"{summary['duration_s']:.1f} s", f"{ideal_s:.1f} s")
    work = f"A real-time run of {frames} exposures of {plan['exposure_s']:g} s"
    cost_s = sum(checks_s) - sum(drawing_s)
    share = cost_s / summary["duration_s"]
    return [
        Row(work, *times, ratio, "at most 1.03", ratio <= 1.03),
        Row(
            "Its probes and content tests",
            f"{cost_s:.2f} s",
            times[0],
            share,
            "under 0.01",
            share < 0.01,
        ),
    ]
