"""The million-point search, with spectra cached and from an empty cache."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import px3ctl
from benchmarks.common import PHANTOM, Row, fastest, peak_memory_mb
from px3ctl.config.beam import IncidentBeam
from px3ctl.physics.grid import ENERGY_KEV, STEP_KEV, smooth
from px3ctl.planning.cnr.search import Searcher

VOLTAGES = range(40, 151)
THRESHOLDS = np.arange(15, 90.1, 0.5)
POINTS = len(VOLTAGES) * len(THRESHOLDS) * (len(THRESHOLDS) - 1) // 2


def experiment(model: str) -> px3ctl.Experiment:
    search = {
        "model": model,
        "voltage_kv": list(VOLTAGES),
        "threshold_kev": THRESHOLDS.tolist(),
        "current_ua": None,
    }
    return px3ctl.load_experiment(PHANTOM).replace(search=search)


def plain_loop(points: list[tuple[int, float, float]]) -> float:
    """Seconds per point of the published algorithm: integrate each bin, then apply the formulas."""
    loaded, beam = experiment("paper"), IncidentBeam(px3ctl.load_instrument())
    layers = [loaded.sample.materials[name] for name in loaded.sample.contrast]
    absorbances = [smooth(layer.absorbance_spectrum(), 1.8) for layer in layers]
    spectra = {kv: beam.photons(kv, interpolate=True) * 200 / STEP_KEV for kv, _, _ in points}

    def loop() -> None:
        for kv, low, high in points:
            bins = [(low <= ENERGY_KEV) & (high > ENERGY_KEV), (high <= ENERGY_KEV) & (kv > ENERGY_KEV)]
            flats = [np.trapezoid(spectra[kv][inside], ENERGY_KEV[inside]) for inside in bins]
            moments = []
            for absorbance in absorbances:
                counts, r, logs = [], [], []
                for inside, flat, width in zip(bins, flats, (high - low, np.inf), strict=True):
                    count = np.trapezoid(
                        spectra[kv][inside] * np.exp(-absorbance[inside]), ENERGY_KEV[inside]
                    )
                    gamma = (36.9 + 18.8 * np.exp(-width / 2.28)) * (
                        1 - np.exp(-count / (544 if width <= 10 else 147))
                    )
                    counts.append(count)
                    r.append(gamma**2 / count)
                    logs.append(np.log(count / flat) - r[-1] / 2)
                abs_sigma = np.sqrt(r[0] * counts[0] ** 2 + r[1] * counts[1] ** 2) / sum(flats)
                kes_sigma = np.sqrt(r[0] - r[0] ** 2 / 4 + r[1] - r[1] ** 2 / 4)
                moments.append((sum(counts) / sum(flats), abs_sigma, logs[1] - logs[0], kes_sigma))
            x, y = moments
            max(2 * abs(x[0] - y[0]) / (x[1] + y[1]), 2 * abs(x[2] - y[2]) / (x[3] + y[3]))

    with np.errstate(all="ignore"):
        return fastest(loop, repeats=3)[0] / len(points)


def warm_search() -> list[Row]:
    rng, config = np.random.default_rng(0), px3ctl.load_instrument()
    points = [
        (int(rng.choice(VOLTAGES)), *np.sort(rng.choice(THRESHOLDS, 2, replace=False))) for _ in range(3000)
    ]
    baseline = plain_loop(points)
    rows = []
    for model in ("paper", "physical"):
        loaded = experiment(model)
        tasks = {"KES and ABS": lambda e=loaded: Searcher(e, config).run(["KES", "ABS"])}
        tasks["whole `optimize`, five modalities"] = lambda e=loaded: px3ctl.optimize(e)
        for name, seconds in zip(tasks, fastest(*tasks.values(), repeats=5), strict=True):
            ratio = baseline * POINTS / seconds
            per_point = f"{seconds / POINTS * 1e6:.2f} µs a point", f"{baseline * 1e6:.0f} µs"
            rows.append(
                Row(f"Search, {model} model, {name}", *per_point, ratio, "100 × faster", ratio >= 100)
            )
    memory = peak_memory_mb(
        "import px3ctl, benchmarks.search as s; px3ctl.optimize(s.experiment('physical'))"
    )
    return [
        *rows,
        Row("Search, peak memory", f"{memory:.0f} MB", "500 MB", memory / 500, "under 1", memory < 500),
    ]


def _timed(exact: bool) -> None:
    """Runs in a process of its own, with an empty cache."""
    start = time.perf_counter()
    searcher = Searcher(experiment("physical"), px3ctl.load_instrument())
    searcher.model.interpolate = not exact
    cnr = {name: plan.cnr for name, plan in searcher.run(["KES", "ABS"])[0].items()}
    print(json.dumps([time.perf_counter() - start, cnr]))


def _readme_command_s(cache: Path) -> float:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "px3ctl", "run", str(PHANTOM), "--out", out]
        start = time.perf_counter()
        subprocess.run(
            command, env={**os.environ, "PX3CTL_CACHE": str(cache)}, check=True, capture_output=True
        )
        return time.perf_counter() - start


def _cold_readme_command() -> Row:
    """From an empty cache, against the same with only the detector's response cached."""
    cold = []
    given = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            cold.append(_readme_command_s(Path(cache)))
            for spectrum in Path(cache).glob("spekpy-*"):
                spectrum.unlink()
            given.append(_readme_command_s(Path(cache)))
    ratio = min(cold) / min(given)
    times = f"{min(cold):.1f} s", f"{min(given):.1f} s"
    return Row("The README's command from an empty cache", *times, ratio, "at most 1.2", ratio <= 1.2)


def cold_search() -> list[Row]:
    results = []
    for exact in (False, True):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", f"import benchmarks.search as s; s._timed({exact})"]
            results.append(
                json.loads(subprocess.check_output(command, env={**os.environ, "PX3CTL_CACHE": cache}))
            )
    (seconds, cnr), (baseline, exact_cnr) = results
    error = max(abs(cnr[name] / exact_cnr[name] - 1) for name in cnr)
    return [
        Row(
            "Search from an empty cache",
            f"{seconds:.1f} s",
            f"{baseline:.0f} s",
            baseline / seconds,
            "5 × faster",
            baseline / seconds >= 5,
        ),
        Row(
            "Its optimum's KES CNR",
            f"{cnr['KES']:.4f}",
            f"{exact_cnr['KES']:.4f}",
            1 + error,
            "within 0.5 %, ABS too",
            error <= 0.005,
        ),
        _cold_readme_command(),
    ]
