"""Start-up, frame simulation, rejection, and memory against length."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

import px3ctl
from benchmarks.common import PHANTOM, Row, fastest, peak_memory_mb
from px3ctl.hal import Context, DetectorSettings, SourceSettings
from px3ctl.processing.averaging import average
from px3ctl_simulators.scene import Scene

_BEAM, _BINS = SourceSettings(50, 14), DetectorSettings(33, 38, 1.0)


def _at_most(work: str, seconds: float, baseline: float, limit: float) -> Row:
    ratio = seconds / baseline
    return Row(
        work,
        f"{seconds * 1e3:.0f} ms",
        f"{baseline * 1e3:.0f} ms",
        ratio,
        f"at most {limit:g}",
        ratio <= limit,
    )


def start_up() -> list[Row]:
    program = str(Path(sys.executable).with_name("px3ctl"))
    commands = (
        [sys.executable, "-c", "import typer"],
        [sys.executable, "-c", "import numpy, scipy.special, h5py"],
        [program, "--help"],
        [program, "optimize", str(PHANTOM)],
    )
    library, numerics, helping, optimizing = fastest(
        *(partial(subprocess.check_output, command) for command in commands)
    )
    return [
        _at_most("`px3ctl --help`", helping, library, 2),
        _at_most("Warm `optimize` of the phantom", optimizing, numerics, 3),
    ]


def _scene(**truth: float) -> Scene:
    return Scene(
        Context(px3ctl.load_instrument({"simulator": truth}), experiment=px3ctl.load_experiment(PHANTOM))
    )


def frame() -> list[Row]:
    scene, rng = _scene(), np.random.default_rng(0)
    scene.sample_in = True
    mean = scene.expected_counts(_BEAM, _BINS)
    return [
        _at_most(
            "One simulated frame",
            *fastest(lambda: scene.expose(_BEAM, _BINS, 0), lambda: rng.poisson(mean), repeats=15),
            1.3,
        )
    ]


def view() -> list[Row]:
    """Each exposure is at a new angle, so nothing of an earlier view is used again."""
    core = px3ctl.load_experiment(PHANTOM.with_name("sandstone_core.toml"))
    pores = {
        name: layer.model_copy(update={"thickness_mm": 0.2}) for name, layer in core.sample.materials.items()
    }
    experiment = core.replace(sample={"shape": "spheres", "sphere_count": 100, "materials": pores})
    rng = np.random.default_rng(0)

    def row(label: str, **truth: float) -> Row:
        scene = Scene(Context(px3ctl.load_instrument({"simulator": truth}), experiment=experiment))
        scene.sample_in = True
        mean = scene.expected_counts(_BEAM, _BINS)

        def turn_and_expose() -> None:
            scene.angle_deg += 1
            scene.expose(_BEAM, _BINS, 0)

        return _at_most(label, *fastest(turn_and_expose, lambda: rng.poisson(mean), repeats=15), 3)

    return [
        row("A simulated view of a cylinder with 200 spheres"),
        row("The same, with blur and a tilted axis", focal_spot_blur=True, axis_tilt_deg=0.3),
    ]


def rejection() -> list[Row]:
    """All that a run or a projection spends on its two sample frames, from the raw counts to their mean."""
    scene = _scene(counter_error_share=0.004)
    flat = average(scene.expose(_BEAM, _BINS, 0) for _ in range(5)).mean
    scene.sample_in = True
    frames = [scene.expose(_BEAM, _BINS, 0) for _ in range(2)]
    seconds, baseline = fastest(
        lambda: average(frames, True, flat).mean,
        lambda: [median_filter(counts, (1, 3, 3)) for counts in frames],
        repeats=15,
    )
    return [
        Row(
            "Averaging two frames without their counter errors",
            f"{seconds * 1e3:.1f} ms",
            f"{baseline * 1e3:.0f} ms",
            baseline / seconds,
            "10 × faster",
            baseline / seconds >= 10,
        )
    ]


def _long_job(procedure: str, long: bool) -> None:
    """Runs in a process of its own. Frames of 32 rows spare the disk; a leak of them would still show."""
    experiment = px3ctl.load_experiment(PHANTOM).replace(
        acquisition={"flat_frames": 5},
        scan={"projections": 3600 if long else 360},
        search={"threshold_kev": np.linspace(25, 45, 66 if long else 21).tolist()},
    )
    options = {"strategy": "exhaustive"} if procedure == "screen" else {}
    with tempfile.TemporaryDirectory() as out:
        getattr(px3ctl, procedure)(
            experiment, out, instrument={"simulator": {}, "detector": {"rows": 32}}, **options
        )


def length() -> list[Row]:
    rows = []
    for procedure, work in (
        ("scan", "Scan of 3600 against 360 projections"),
        ("screen", "Screening of 2145 against 210 pairs"),
    ):
        memory, seconds = [], []
        for long in (True, False):
            start = time.perf_counter()
            memory.append(peak_memory_mb(f"import benchmarks.local as b; b._long_job({procedure!r}, {long})"))
            seconds.append(time.perf_counter() - start)
        grown, slower = memory[0] / memory[1], seconds[0] / seconds[1]
        rows += [
            Row(
                f"{work}: memory",
                *(f"{value:.0f} MB" for value in memory),
                grown,
                "at most 1.2",
                grown <= 1.2,
            ),
            Row(
                f"{work}: time",
                *(f"{value:.0f} s" for value in seconds),
                slower,
                "linear: about 10 at most",
                slower <= 11,
            ),
        ]
    return rows
