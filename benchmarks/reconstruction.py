"""Reconstruction: FDK beside RTK's, the preparation of a view, and memory."""

from __future__ import annotations

import importlib.util
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_fill_holes, median_filter

import px3ctl
from benchmarks.common import Row, fastest, peak_memory_mb
from benchmarks.element_maps import EXAMPLES, agents, coarse, experiment_of, solid, solution
from px3ctl.processing.geometry import Cone, Orbit
from px3ctl.reconstruction.basis_materials import Unknowns
from px3ctl.reconstruction.projections import ScanProcessor, map_kinds
from px3ctl.storage.scan_index import ScanIndex

RELEASE = "eee683a"
RTK_PYTHON = "PX3CTL_RTK_PYTHON"
"""The environment variable that names an interpreter with `itk-rtk`."""


def processor_of(index: ScanIndex, maps: list[str] | None = None) -> ScanProcessor:
    elements = index.experiment.search.elements
    decomposition = Unknowns.of(index, index.config, elements) if elements else None
    return ScanProcessor(index, index.config, map_kinds(index, elements, maps), decomposition)


def rtk_interpreter() -> str | None:
    return os.environ.get(RTK_PYTHON) or (sys.executable if importlib.util.find_spec("itk") else None)


def by_rtk(
    projections: np.ndarray, angles_deg: list[float], cone: Cone, folder: Path
) -> tuple[np.ndarray, float]:
    """The volume, and the shorter of two reconstructions' seconds. Loading RTK is not counted."""
    from px3ctl.reconstruction.fdk import cores

    given = {key: getattr(cone, key) for key in ("voxel_mm", "source_mm", "axis_offset", "axis_tilt_deg")}
    np.savez(
        folder / "in.npz", projections=projections, angles_deg=angles_deg, threads=cores(), repeats=2, **given
    )
    script = Path(__file__).with_name("rtk_fdk.py")
    subprocess.run([rtk_interpreter(), "-I", script, folder / "in.npz", folder / "out.npz"], check=True)
    with np.load(folder / "out.npz") as result:
        return result["volume"], float(result["seconds"])


def beside_rtk() -> Iterator[Row]:
    """Spheres have no symmetry, so a volume that was turned or mirrored would not agree."""
    from px3ctl.reconstruction.fdk import Fdk

    if rtk_interpreter() is None:
        print(f"FDK beside RTK is skipped: install itk-rtk, or set {RTK_PYTHON}", file=sys.stderr)
        return
    experiment = experiment_of(["I"], solid(4, "water"), iodine=solution(0.6, I=100), bone=solid(0.4, "bone"))
    experiment = experiment.replace(
        sample={"shape": "spheres"},
        scan={"projections": 180, "time_budget_s": 900},
        search={"voltage_kv": 60},
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        instrument = coarse(100, 256, axis_offset_px=10, axis_tilt_deg=0.3)
        scan = px3ctl.scan(experiment, folder, instrument=instrument)
        volume = px3ctl.reconstruct(scan, folder, rings="none", maps=[])
        ours = volume.read("attenuation")
        index = ScanIndex(scan)
        (turn,) = index.turns
        projections = np.array([each.images[0] for each in processor_of(index, []).stream(turn.views, 1)])
        summary = volume.summary
        axis = {"axis_offset": summary["axis_offset_px"], "axis_tilt_deg": summary["axis_tilt_deg"]}
        cone = Cone(**vars(Cone.of(index.config)) | axis)
        theirs, rtk_s = by_rtk(projections, turn.angles_deg, cone, folder)
    (our_s,) = fastest(lambda: Fdk(cone, Orbit(turn.angles_deg)).volume(projections), repeats=2)
    # RTK takes rows beyond the detector for zero, so the slices that need them are left out.
    inside = np.array(
        [binary_fill_holes(image > 0.5 * np.median(ours[50, 100:156, 100:156])) for image in ours]
    )
    inside &= (np.hypot(cone.u, cone.u[:, None]) < 2 / cone.voxel_mm) & (np.abs(cone.v) < 46)[:, None, None]
    share = float(np.sqrt(np.mean((ours - theirs)[inside] ** 2) / np.mean(theirs[inside] ** 2)))
    yield Row(
        "FDK of 180 views of 100 × 256",
        f"{our_s:.2f} s",
        f"{rtk_s:.1f} s (RTK)",
        rtk_s / our_s,
        "5 × faster",
        rtk_s > 5 * our_s,
    )
    yield Row(
        "Its difference from RTK's, RMS in the sample",
        f"{share:.2%}",
        "RTK's RMS",
        share,
        "under 0.01",
        share < 0.01,
    )


def whole() -> Iterator[Row]:
    """The command, from start to report, beside the last release's. Each is first run once to compile."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.check_output(["git", "-C", EXAMPLES.parent, "archive", RELEASE])
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(folder / "release", filter="data")
        scan = _scan_by(folder / "release", folder)
        trees = EXAMPLES.parent, folder / "release"
        runs = [
            [_reconstruction(tree, scan, *options) for tree in trees] for options in (["--quick"], [], [], [])
        ]
        (read_s,) = fastest(lambda: sum(1 for _ in px3ctl.open_run(scan).iter_frames("sample")), repeats=3)
    (ours_s, ours_mb), (release_s, release_mb) = np.min(runs[1:], axis=0)
    work = "Reconstructing a full-size, ten-minute scan of three elements, binned by 4"
    yield Row(
        work,
        f"{ours_s:.1f} s",
        f"{release_s:.1f} s (release 1.1)",
        ours_s / release_s,
        "at most 0.5",
        ours_s <= release_s / 2,
    )
    yield Row(
        "Its memory",
        f"{ours_mb:.0f} MB",
        f"{release_mb:.0f} MB",
        ours_mb / release_mb,
        "at most 1",
        ours_mb <= release_mb,
    )
    yield Row(
        "Its time over reading the file", f"{ours_s:.1f} s", f"{read_s:.2f} s", ours_s / read_s, "none", True
    )


def _scan_by(tree: Path, folder: Path) -> Path:
    """The release takes the scan, since it cannot open the files of a later one."""
    code = (
        f"import sys; sys.path[:0] = {[str(tree), str(tree / 'simulators')]}; import px3ctl; "
        f"experiment = px3ctl.load_experiment({str(EXAMPLES / 'three_agents.toml')!r}); "
        f"px3ctl.scan(experiment.replace(scan={{'time_budget_s': 600, 'binning': 4}}), {str(folder)!r})"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
    return folder / "scan.h5"


def _reconstruction(tree: Path, scan: Path, *options: str) -> tuple[float, float]:
    """The seconds and the peak MB of the command in a source tree."""
    with tempfile.TemporaryDirectory(dir=scan.parent) as out:
        arguments = ["reconstruct", str(scan), "--out", out, *options]
        code = f"import sys; sys.path.insert(0, {str(tree)!r}); from px3ctl.cli import run_app"
        start = time.perf_counter()
        peak_mb = peak_memory_mb(f"{code}; assert not run_app({arguments})")
        return time.perf_counter() - start, peak_mb


def view() -> Iterator[Row]:
    three = agents(50, 30, 80).replace(
        search={"voltage_kv": 90}, scan={"projections": 3, "time_budget_s": 40}
    )
    plain = three.replace(
        search={"elements": []}, scan={"time_budget_s": None}, acquisition={"flat_frames": 5}
    )
    plain = plain.replace(sample={"contrast": ["iodine", "barium"]})
    for label, experiment in (("three elements", three), ("attenuation and KES", plain)):
        with tempfile.TemporaryDirectory() as folder:
            scan = px3ctl.scan(experiment, folder, instrument={"simulator": {"counter_error_share": 0.004}})
            index = ScanIndex(scan)
            processor = processor_of(index)
            middle = index.turns[0].views[1]
            frame = scan.frames("sample")[0]
            ours, baseline = _least_cpu_s(
                lambda p=processor, v=middle: list(p.stream([v], 1)),
                lambda f=frame: median_filter(f, (1, 3, 3)),
            )
        frames = sum(len(take.slots) for take in middle.takes)
        work = f"Preparing a full-size view of {frames} frames, {label}"
        yield Row(
            work,
            f"{1000 * ours:.0f} ms",
            f"{1000 * baseline:.0f} ms",
            ours / baseline,
            "at most 2",
            ours <= 2 * baseline,
        )


def _least_cpu_s(*tasks: Callable[[], object]) -> list[float]:
    """Of all threads together, so that more cores do not flatter the preparation."""
    least = [float("inf")] * len(tasks)
    for _ in range(5):
        for number, task in enumerate(tasks):
            start = time.process_time()
            task()
            least[number] = min(least[number], time.process_time() - start)
    return least


def memory() -> Iterator[Row]:
    experiment = experiment_of(["I"], solid(4, "water"), iodine=solution(0.8, I=100)).replace(
        search={"voltage_kv": 60, "threshold_pairs": [(24, 33)]},
        scan={"time_budget_s": None},
        acquisition={"flat_frames": 10, "sample_frames": 1},
    )
    peaks = {}
    for views in (90, 720):
        with tempfile.TemporaryDirectory() as folder:
            scan = px3ctl.scan(experiment.replace(scan={"projections": views}), folder)
            peaks[views] = peak_memory_mb(
                f"import px3ctl; px3ctl.reconstruct({str(scan.file)!r}, {folder!r}, maps=['I'])"
            )
    most = peaks[720]
    growth = most / peaks[90]
    yield Row(
        "Full-size volumes from 720 views: memory",
        f"{most:.0f} MB",
        "2000 MB",
        most / 2000,
        "under 1",
        most < 2000,
    )
    yield Row(
        "The same against 90 views",
        f"{most:.0f} MB",
        f"{peaks[90]:.0f} MB",
        growth,
        "at most 1.1",
        growth <= 1.1,
    )
