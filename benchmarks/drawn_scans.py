"""Scans drawn samples with default plans on the perfect simulator, and judges their maps by its geometry.

Prints the table of docs/validation.md, after a line for each sample that misses.
"""

from __future__ import annotations

import argparse
import logging
import math
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import xraylib

import px3ctl
from benchmarks.common import print_table
from benchmarks.element_maps import eroded, interiors, solid, solution
from px3ctl.planning.basis_materials import Composition
from px3ctl.reconstruction.regions import Zone, measure

ELEMENTS = [z for z in range(47, 84) if xraylib.AtomicNumberToSymbol(z) not in ("Xe", "Pm")]
MATRICES = (
    ("PMMA", "PEEK", "polyethylene", "PTFE"),
    ("water",),
    ("muscle", "adipose"),
    ("quartz", "calcite", "dolomite"),
    ("Al", "Mg"),
)
DENSE = "bone", "bone", "pyrite", "hematite"
PURE_SHARE = 0.2  # of the features


def drawn(seed: int) -> tuple[px3ctl.Experiment, dict[str, Any]]:
    """An experiment that leaves all it can to the plan, and an instrument on which its sample fits."""
    rng = np.random.default_rng([19, seed])
    count = rng.integers(1, 4)
    # The manual says that neighbours in the periodic table cannot be told apart.
    while np.diff(numbers := np.sort(rng.choice(ELEMENTS, count, replace=False))).min(initial=2) < 2:
        pass
    symbols = [xraylib.AtomicNumberToSymbol(int(z)) for z in numbers]
    is_pure = rng.random(count) < PURE_SHARE
    # Grains are a tenth of their sample, and from 0.05 to 0.5 mm.
    width_mm = round(0.5 * 9.6 ** rng.random() if is_pure.any() else rng.uniform(2, 4.8), 2)
    materials = {}
    for symbol, pure in zip(symbols, is_pure, strict=True):
        if pure:
            materials[f"{symbol} grain"] = solid(round(width_mm * rng.uniform(0.09, 0.12), 3), symbol)
        else:
            mg_ml = round(10 ** rng.uniform(1, 3))
            size_mm = round(width_mm * rng.uniform(0.12, 0.22), 2)
            materials[f"{symbol} solution"] = solution(size_mm, **{symbol: mg_ml})
    if rng.random() < 0.5:
        dense = str(rng.choice(DENSE))
        materials[dense] = solid(round(width_mm * rng.uniform(0.12, 0.22), 2), dense)
    sample = {
        "matrix": solid(width_mm, str(rng.choice(MATRICES[rng.integers(len(MATRICES))]))),
        "materials": materials,
        **({"shape": "spheres", "sphere_count": 1} if rng.random() < 0.5 else {}),
    }
    binning = int(rng.integers(1, 3))
    scan = {"time_budget_s": int(rng.choice([600, 1200, 1800, 3600])), "binning": binning}
    experiment = px3ctl.load_experiment({"sample": sample, "search": {"elements": symbols}, "scan": scan})
    columns = 128 * binning
    distance_mm = round(281.12 * 1.25 * width_mm / (columns * 0.062), 1)
    detector = {"rows": 24 * binning, "columns": columns, "module_columns": columns // 2}
    return experiment, {"geometry": {"source_object_mm": distance_mm}, "detector": detector, "simulator": {}}


@dataclass(frozen=True)
class Reading:
    """One element in one material, in mg/mL."""

    material: str
    element: str
    true: float
    mean: float
    error: float

    @property
    def miss(self) -> float:
        """In units of what is allowed: 5 %, 2 mg/mL or three standard errors."""
        return abs(self.mean - self.true) / max(0.05 * self.true, 2, 3 * self.error)

    def __str__(self) -> str:
        return f"{self.element} in {self.material}: {self.mean:.1f} ± {self.error:.1f} for {self.true:.0f}"


@dataclass
class Outcome:
    seed: int
    has_grain: bool
    refusal: str = ""
    readings: list[Reading] = field(default_factory=list)
    noise_over_plan: dict[str, float] = field(default_factory=dict)
    filled_rays: int = 0

    @property
    def wrong(self) -> list[Reading]:
        return [reading for reading in self.readings if not reading.miss <= 1]

    @property
    def off_plan(self) -> dict[str, float]:
        return {name: ratio for name, ratio in self.noise_over_plan.items() if not abs(ratio - 1) <= 0.15}


def voxel_noise(values: np.ndarray, place: np.ndarray) -> float:
    """The simulator's samples are mirrored in the middle slice, so no artefact counts as noise."""
    return math.sqrt(np.mean((values - values[::-1])[place & place[::-1]] ** 2) / 2)


def scanned(seed: int, folder: Path) -> px3ctl.Run:
    experiment, instrument = drawn(seed)
    with mock.patch("px3ctl.report.document.run_html", return_value=""):
        return px3ctl.scan(experiment, folder, instrument=instrument, seed=seed)


def judge(outcome: Outcome, scan: px3ctl.Run, folder: Path) -> None:
    """In the true interiors. The error is px3ctl's own, and no less than the voxels' noise allows."""
    experiment, instrument = drawn(outcome.seed)
    composition = Composition(experiment.sample, experiment.search.elements)
    with mock.patch("px3ctl.report.volume.volume_html", return_value=""):
        volume = px3ctl.reconstruct(scan, folder, maps=composition.elements, threads=1)
    maps = {element: volume.read(element) for element in composition.elements}
    wholes = interiors(experiment, instrument, volume, margin=0)
    zones = [Zone(name=name, flags=eroded(whole, 2), start=(0, 0, 0)) for name, whole in wholes.items()]
    slices = ({name: values[z] for name, values in maps.items()} for z in range(volume.summary["shape"][0]))
    for zone, found in zip(zones, measure(zones, slices), strict=True):
        for element, true in zip(composition.elements, composition.mg_ml[zone.name], strict=True):
            least = voxel_noise(maps[element], wholes[zone.name]) / math.sqrt(found["voxels"])
            error = max(found["error"][element], least)
            outcome.readings.append(Reading(zone.name, element, true, found["mean"][element], error))
    planned = scan.optimum.spectral.sigma_mg_ml
    for element, feature in zip(composition.elements, composition.features, strict=True):
        outcome.noise_over_plan[element] = voxel_noise(maps[element], wholes[feature]) / planned[element]
    outcome.filled_rays = max(volume.summary["filled_rays"].values())


def tried(seed: int) -> Outcome:
    outcome = Outcome(seed, has_grain=any("grain" in name for name in drawn(seed)[0].sample.materials))
    with tempfile.TemporaryDirectory() as folder:
        try:
            scan = scanned(seed, Path(folder))
        except px3ctl.InputError as error:
            if any(Path(folder).iterdir()):  # it was not refused at planning
                raise
            outcome.refusal = str(error)
        else:
            judge(outcome, scan, Path(folder))
    return outcome


def _row(label: str, outcomes: list[Outcome]) -> list[object]:
    taken = [outcome for outcome in outcomes if not outcome.refusal]
    readings = [reading for outcome in taken for reading in outcome.readings]
    ratios = [ratio for outcome in taken for ratio in outcome.noise_over_plan.values()]
    return [
        label,
        len(outcomes),
        len(outcomes) - len(taken),
        sum(not outcome.wrong for outcome in taken),
        f"{sum(reading.miss <= 1 for reading in readings)} of {len(readings)}",
        sum(not outcome.off_plan for outcome in taken),
        "{:.2f}, {:.2f}, {:.2f}".format(*np.percentile(ratios or [np.nan], [0, 50, 100])),
    ]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.drawn_scans", description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=2)
    options = parser.parse_args()
    outcomes = []
    with ProcessPoolExecutor(options.jobs, initializer=logging.disable) as pool:
        for outcome in pool.map(tried, range(options.first, options.first + options.count)):
            outcomes.append(outcome)
            noises = [
                f"noise of {name} {ratio:.2f} of the plan's" for name, ratio in outcome.off_plan.items()
            ]
            if misses := [*filter(None, [outcome.refusal]), *map(str, outcome.wrong), *noises]:
                print(
                    f"Seed {outcome.seed}, {outcome.filled_rays} rays filled:", "; ".join(misses), flush=True
                )
    print_table(
        [
            "Samples",
            "Drawn",
            "Refused",
            "Right",
            "Readings right",
            "Noise as planned",
            "Noise over the plan's",
        ],
        [
            _row("Without a pure grain", [outcome for outcome in outcomes if not outcome.has_grain]),
            _row("With one or more", [outcome for outcome in outcomes if outcome.has_grain]),
            _row("All", outcomes),
        ],
    )


if __name__ == "__main__":
    main()
