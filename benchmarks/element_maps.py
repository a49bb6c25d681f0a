"""Validates element maps on the simulator, and prints the tables of docs/validation.md."""

from __future__ import annotations

import argparse
import logging
import os
import tempfile
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion
from scipy.optimize import minimize

import px3ctl
from benchmarks.common import print_table
from px3ctl.config.settings import Settings
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.planning.basis_materials import Composition, edge_kev
from px3ctl.planning.elements.search import SpectralSearch
from px3ctl.planning.elements.time_budget import Spender
from px3ctl.planning.model import PhysicalModel
from px3ctl.planning.plan import SpectralPlan
from px3ctl.planning.planner import spectral_plan
from px3ctl.processing.chain import Chain
from px3ctl.processing.flat_field import FlatField
from px3ctl.reconstruction.basis_materials import Unknowns

EXAMPLES = Path(__file__).parents[1] / "examples"
_TRACERS = "Li", "Be", "B", "C", "N", "O", "F", "Ne"


def solution(thickness_mm: float, **mg_ml: float) -> dict[str, Any]:
    solutes = {name: value / 1000 for name, value in mg_ml.items()}
    return {"thickness_mm": thickness_mm, "components_g_cm3": {**solutes, "water": 1.0}}


def solid(thickness_mm: float, material: str) -> dict[str, Any]:
    return {"thickness_mm": thickness_mm, "material": material}


def experiment_of(elements: list[str], matrix: dict[str, Any], **materials: Any) -> px3ctl.Experiment:
    sample = {"matrix": matrix, "materials": materials}
    tables = {"sample": sample, "search": {"elements": elements}, "scan": {"time_budget_s": 3600}}
    return px3ctl.load_experiment(tables)


def agents(iodine: float, barium: float, gadolinium: float) -> px3ctl.Experiment:
    return experiment_of(
        ["I", "Ba", "Gd"],
        solid(4, "water"),
        iodine=solution(0.9, I=iodine),
        barium=solution(0.9, Ba=barium),
        gadolinium=solution(0.9, Gd=gadolinium),
        bone=solid(0.9, "bone"),
    )


def sandstone() -> px3ctl.Experiment:
    core = experiment_of(
        ["I"],
        {"thickness_mm": 4, "components_g_cm3": {"SiO2": 2.65}},
        brine={"thickness_mm": 0.8, "components_g_cm3": {"KI": 0.2, "water": 0.95}},
        oil={"thickness_mm": 0.8, "components_g_cm3": {"C10H22": 0.73}},
    )
    return core.replace(sample={"container": solid(0.6, "Al")})


def coarse(rows: int, columns: int, **truth: Any) -> dict[str, Any]:
    """The reference instrument's field of view, on fewer pixels."""
    widening = max(128 / columns, 1)  # the sample cannot go any nearer to the detector
    return {
        "geometry": {"source_object_mm": 25.08 * 1024 / columns / widening},
        "detector": {
            "rows": rows,
            "columns": columns,
            "module_columns": columns // 2,
            "pixel_um": 62 * widening,
        },
        "simulator": truth,
    }


def faulty() -> dict[str, Any]:
    """Both examples' faults together, and an axis that is off and tilted."""
    files = (tomllib.loads((EXAMPLES / name).read_text("utf-8")) for name in ("misset.toml", "unkind.toml"))
    truth = {key: value for file in files for key, value in file["simulator"].items()}
    return truth | {"dead_columns": [0, 75, 76], "axis_offset_px": 10, "axis_tilt_deg": 0.3}


def eroded(flags: np.ndarray, margin: int) -> np.ndarray:
    return binary_erosion(flags, iterations=margin, border_value=1) if margin else flags


def interiors(
    experiment: px3ctl.Experiment, instrument: Any, volume: px3ctl.Volume, margin: int = 2
) -> dict[str, np.ndarray]:
    """Where the simulator put each material and the matrix, less some voxels at their rims."""
    layers = experiment.sample.layers
    tracer_of = dict(zip(layers, _TRACERS, strict=False))
    marked = {
        name: {"thickness_mm": layer.thickness_mm, "components_g_cm3": {tracer_of[name]: 1}}
        for name, layer in layers.items()
    }
    matrix = marked.pop("matrix")
    twin = experiment.replace(sample={"materials": marked, "matrix": matrix})
    with px3ctl.connect(instrument, twin) as session:
        scene = session.instrument.detector.scene
        shares = scene.concentrations_mg_ml(
            tracer_of.values(), volume.summary["shape"], volume.summary["voxel_um"], 1
        )
    return {name: eroded(shares[tracer] > 999, margin) for name, tracer in tracer_of.items()}


def mapped(experiment: px3ctl.Experiment, instrument: Any, folder: Path, seed: int = 0) -> px3ctl.Volume:
    scan = px3ctl.scan(experiment, folder, instrument=instrument, seed=seed)
    return px3ctl.reconstruct(scan, folder, maps=experiment.search.elements, threads=1)


def calibrated(experiment: px3ctl.Experiment, instrument: dict[str, Any], folder: Path) -> Any:
    px3ctl.calibrate(experiment, folder, instrument=instrument)
    return px3ctl.load_instrument(instrument, calibration=folder / "calibration.json")


def errors_mg_ml(experiment: px3ctl.Experiment, instrument: Any, volume: px3ctl.Volume) -> dict[str, Any]:
    """By element: its true and its measured concentration, and its worst false signal with the material."""
    composition = Composition(experiment.sample, experiment.search.elements)
    places = interiors(experiment, instrument, volume)
    found = {}
    for index, element in enumerate(composition.elements):
        values = volume.read(element)
        means = {name: float(values[place].mean()) for name, place in places.items()}
        own = composition.features[index]
        measured = means.pop(own)
        worst = max(means, key=lambda name: abs(means[name]))
        found[element] = composition.mg_ml[own][index], measured, means[worst], worst
    return found


def accuracy() -> None:
    instruments = {"perfect": {}, "faulty, calibrated": faulty()}
    table = Path(os.environ.get("PX3CTL_TEST_DATA", "")) / "response" / "cloud-11um.npz"
    if table.exists():
        outside = {"response": str(table.absolute()), "pile_up": "paralysable", "resolution_sigma_kev": None}
        truth = {key: value for key, value in (faulty() | outside).items() if value is not None}
        instruments["the same with a Monte Carlo response"] = truth
    samples = {"agents": agents(20, 100, 50), "sandstone": sandstone()}

    def rows() -> Iterator[list[str]]:
        for (label, truth), (name, sample) in product(instruments.items(), samples.items()):
            with tempfile.TemporaryDirectory() as folder:
                experiment = sample.replace(scan={"time_budget_s": 1200, "projections": 180})
                instrument = coarse(40, 256, **truth)
                if truth:
                    instrument = calibrated(experiment, instrument, Path(folder) / "calibration")
                volume = mapped(experiment, instrument, Path(folder))
                found = errors_mg_ml(experiment, instrument, volume)
            summary = volume.summary
            yield [
                label,
                name,
                "; ".join(
                    f"{element} {value:.1f} of {true:.0f}" for element, (true, value, *_) in found.items()
                ),
                "; ".join(
                    f"{element} {false:+.1f} in {where}" for element, (*_, false, where) in found.items()
                ),
                f"{summary['axis_offset_px']:.2f} px, {summary['axis_tilt_deg']:.2f}°",
            ]

    print_table(["Instrument", "Sample", "mg/mL", "Worst false signal, mg/mL", "Axis found"], rows())


def random_sample(seed: int) -> px3ctl.Experiment:
    rng = np.random.default_rng(seed)
    elements = rng.choice(["Ag", "I", "Ba", "Gd", "Yb"], rng.integers(1, 4), replace=False).tolist()
    matrix = solid(rng.uniform(3, 4.6), rng.choice(["water", "muscle", "pmma", "silica", "Al"]))
    materials = {
        element: solution(rng.uniform(0.8, 1), **{element: rng.uniform(10, 150)}) for element in elements
    }
    if rng.random() < 0.5:
        materials["bone"] = solid(0.8, "bone")
    scan = {
        "time_budget_s": rng.uniform(200, 900),
        "range_deg": rng.choice([360, 360, 200]),
        "binning": 1 + seed % 2,
    }
    return experiment_of(elements, matrix, **materials).replace(scan=scan)


def precision() -> None:
    planned = []
    reported = []
    for seed in range(20):
        experiment = random_sample(seed)
        binning = experiment.scan.binning
        instrument = coarse(16 * binning, 128 * binning)
        with tempfile.TemporaryDirectory() as folder:
            volume = mapped(experiment, instrument, Path(folder), seed)
            plan = px3ctl.open_run(Path(folder) / "scan.h5").optimum.spectral
            places = interiors(experiment, instrument, volume)
            for element, sigma in plan.sigma_mg_ml.items():
                measured = float(volume.read(element)[places[element]].std())
                planned.append(sigma / measured)
                reported.append(volume.summary["sigma_mg_ml"][element] / measured)
    rows = [
        [name, len(ratios), *(f"{figure(ratios):.3f}" for figure in (np.min, np.mean, np.max))]
        for name, ratios in (("The plan's", planned), ("The reconstruction's", reported))
    ]
    print_table(["Voxel error over the measured one", "Maps", "Lowest", "Mean", "Highest"], rows)


class Ray:
    """The full model's counts on an element's mean ray, and their information by plain differences."""

    def __init__(self, experiment: px3ctl.Experiment, bases: tuple[str, ...], element: int) -> None:
        self.model = PhysicalModel(experiment, px3ctl.load_instrument("sim"), "NPISUM")
        composition = Composition(experiment.sample, experiment.search.elements)
        self.attenuation = composition.attenuation(bases)
        self.unknowns = Unknowns(self.model, composition, bases, ())
        self.absorbance = composition.ray(composition.features[element])

    def per_s(self, settings: Settings, absorbance: np.ndarray) -> np.ndarray:
        photons = self.model.photons(settings.voltage_kv) * settings.current_ua
        return self.model.counter(settings).bin_rates(photons * np.exp(-absorbance))

    def decomposed(
        self, settings: list[Settings], seconds: np.ndarray, counts: np.ndarray, flat: np.ndarray
    ) -> np.ndarray:
        """The elements' amounts from counts (bin, row, column), under a noiseless flat (bin)."""
        timed = [replace(each, exposure_s=time) for each, time in zip(settings, seconds, strict=True)]
        mask = np.zeros(counts.shape[1:], np.uint8)
        means = np.broadcast_to(flat[:, None, None], counts.shape).astype(np.float32)
        flats = [FlatField.masked(pair, mask, np.inf, True) for pair in np.split(means, len(timed))]
        pairs = zip(np.split(counts, len(timed)), flats, strict=True)
        view = [
            Chain().from_mean(pair, 1, own, covered=np.ones(counts.shape[2], bool)) for pair, own in pairs
        ]
        return self.unknowns.decomposer(timed, flats, 1).amounts(view).values

    def information(self, settings: Settings) -> np.ndarray:
        """Of one second."""
        step = 1e-6
        nudges = step * np.vstack([np.zeros_like(ENERGY_KEV), self.attenuation, -self.attenuation])
        rates, *nudged = self.per_s(settings, self.absorbance + nudges)
        more, less = np.split(np.array(nudged), 2)
        slopes = (more - less) / (2 * step)
        return slopes / rates @ slopes.T


def noise_over_bound(
    experiment: px3ctl.Experiment, plan: SpectralPlan, counts: float, shape: tuple[int, int] = (402, 1024)
) -> tuple[float, ...]:
    """The worst element's noise over the bound, and its bias ± error in mg/cm², at these counts a bin."""
    ratios = []
    biases = []
    for element in range(len(plan.sigma_mg_ml)):
        ray = Ray(experiment, plan.bases, element)
        seconds = np.array([exposure.exposure_s for exposure in plan.exposures])
        rates = np.array(
            [ray.per_s(each, np.array([0 * ENERGY_KEV, ray.absorbance])) for each in plan.settings]
        )
        seconds *= counts / (rates[:, 1] * seconds[:, None]).mean()
        flat, behind = (rates * seconds[:, None, None]).transpose(1, 0, 2).reshape(2, -1)
        fisher = sum(ray.information(each) * time for each, time in zip(plan.settings, seconds, strict=True))
        drawn = np.random.default_rng(element).poisson(behind[:, None, None], (behind.size, *shape))
        amounts = ray.decomposed(plan.settings, seconds, drawn.astype(np.float32), flat)[element]
        band = ENERGY_KEV > 20
        true = np.linalg.lstsq(ray.attenuation[:, band].T, ray.absorbance[band], rcond=None)[0][element]
        ratios.append(amounts.std() / np.sqrt(np.linalg.inv(fisher)[element, element]))
        biases.append((1000 * (amounts.mean() - true), 1000 * amounts.std() / amounts.size**0.5))
    return float(max(ratios)), *max(biases, key=lambda bias: abs(bias[0]))


def bound() -> None:
    def rows() -> Iterator[list[str]]:
        for name, experiment in (("agents", agents(20, 100, 50)), ("sandstone", sandstone())):
            plan = spectral_plan(experiment, px3ctl.load_instrument("sim"))
            found = [noise_over_bound(experiment, plan, counts) for counts in (5, 50, 500, 5000)]
            yield [name, *(f"{ratio:.3f}; {bias:+.2f} ± {error:.2f}" for ratio, bias, error in found)]

    print_table(["Noise over the bound; bias, mg/cm²", "5 counts", "50", "500", "5000"], rows())


def brute_force(experiment: px3ctl.Experiment, bases: tuple[str, ...], current_ua: int, count: int) -> float:
    """The least worst variance over every set of `count` pairs, at the experiment's one voltage."""
    search = experiment.search
    source = {"voltage_kv": search.voltage_kv[0], "current_ua": current_ua, "exposure_s": 1}
    pairs = [
        Settings(**source, low_kev=low, high_kev=high) for low, high in combinations(search.threshold_kev, 2)
    ]
    rays = [Ray(experiment, bases, element) for element in range(len(search.elements))]
    information = np.array([[ray.information(settings) for ray in rays] for settings in pairs])

    def worst(chosen: np.ndarray, shares: np.ndarray) -> np.ndarray:
        fisher = np.einsum("p,...prij->...rij", shares / shares.sum(), chosen)
        inverse = np.linalg.inv(fisher + 1e-10 * fisher * np.eye(fisher.shape[-1]))
        return np.max([inverse[..., ray, ray, ray] for ray in range(len(rays))], axis=0)

    sets = information[np.array(list(combinations(range(len(pairs)), count)))]
    grid = [np.array(shares, float) for shares in product(range(1, 9), repeat=count) if sum(shares) == 8]
    rough = np.min([worst(sets, shares) for shares in grid], axis=0)
    return min(
        float(
            np.exp(
                minimize(
                    lambda x, s=chosen: np.log(worst(s, np.exp(x))), np.zeros(count), method="Nelder-Mead"
                ).fun
            )
        )
        for chosen in sets[np.argsort(rough)[:20]]
    )


def over_brute_force(experiment: px3ctl.Experiment, most_pairs: int) -> dict[int, float]:
    """The search's error over the best possible, by the number of pairs."""
    choices = SpectralSearch(experiment, px3ctl.load_instrument("sim")).choices()
    return {
        count: (choice.variance / brute_force(experiment, choice.bases, choice.current_ua, count)) ** 0.5
        for choice in choices
        if (count := len(choice.pairs_kev)) <= most_pairs
    }


def five_samples() -> dict[str, px3ctl.Experiment]:
    return {
        "Iodine in soft tissue": experiment_of(["I"], solid(4, "muscle"), stain=solution(0.8, I=20)),
        "KI brine and oil in sandstone": sandstone(),
        "Gadolinium beside bone": experiment_of(
            ["Gd"], solid(4, "water"), agent=solution(0.8, Gd=30), bone=solid(0.8, "bone")
        ),
        "Iodine and barium in water": experiment_of(
            ["I", "Ba"], solid(4, "water"), iodine=solution(0.8, I=50), barium=solution(0.8, Ba=50)
        ),
        "Iodine, barium and gadolinium beside bone": agents(50, 30, 80),
    }


def search() -> None:
    grids = (
        (60, [22, 25, 28, 31, 33, 35, 37, 40, 44, 48, 51, 55]),
        (90, [20, 26, 30, 34, 36, 38, 42, 46, 50, 52, 58]),
    )

    def rows() -> Iterator[list[str]]:
        for name, experiment in five_samples().items():
            found = [
                over_brute_force(
                    experiment.replace(search={"voltage_kv": kv, "threshold_kev": thresholds}), 3
                )
                for kv, thresholds in grids
            ]
            yield [name, *(", ".join(f"{ratio:.3f} ({n})" for n, ratio in each.items()) for each in found)]

    print_table(["Error over brute force's (pairs)", *(f"{kv} kV" for kv, _ in grids)], rows())


def at_edges(elements: tuple[str, ...]) -> list[list[tuple[int, int]]]:
    """Two usual practices: a 5 keV window that ends on each edge, or bins that reach from edge to edge.

    Each comes also with a further pair that starts on the last edge, as it may make too few bins.
    """
    edges = sorted(round(edge_kev(element)) for element in elements)
    more = [(edges[-1], edges[-1] + 5)]
    windows = [(edge - 5, edge) for edge in edges]
    steps = list(pairwise([edges[0] - 10, *edges]))
    return [windows, windows + more, steps, steps + more]


def beam_time() -> None:
    def rows() -> Iterator[list[str]]:
        config = px3ctl.load_instrument("sim")
        for name, experiment in five_samples().items():
            timed = experiment.replace(scan={"time_budget_s": None, "target_sigma_mg_ml": 2, "binning": 8})
            plan = spectral_plan(timed, config)
            practices = at_edges(experiment.search.elements)
            plans = [
                equal_exposures(timed.replace(search={"threshold_pairs": pairs}), plan.bases)
                for pairs in practices
            ]
            usual = min(filter(None, plans), key=lambda each: each.duration_s)
            yield [name, *map(_described, (usual, plan)), f"{usual.duration_s / plan.duration_s:.2f}"]

    print_table(["Sample", "At the edges", "Planned", "Time saved, times"], rows())


def equal_exposures(experiment: px3ctl.Experiment, bases: tuple[str, ...]) -> SpectralPlan | None:
    """Its threshold pairs with equal shares, at their best voltage; None if they separate nothing."""
    search = SpectralSearch(experiment, px3ctl.load_instrument("sim"))
    plans = []
    for choice in search.ranked(bases):
        with suppress(px3ctl.InputError):
            equal = np.full(choice.shares.size, 1 / choice.shares.size)
            plans.append(Spender(search, replace(choice, shares=equal)).plan())
    return min(plans, key=lambda plan: plan.duration_s, default=None)


def _described(plan: SpectralPlan) -> str:
    pairs = ", ".join(f"{exposure.low_kev:g}/{exposure.high_kev:g}" for exposure in plan.exposures)
    return f"{plan.duration_s / 60:.1f} min: {plan.voltage_kv} kV, {pairs} keV"


GROUPS = {
    "accuracy": accuracy,
    "precision": precision,
    "bound": bound,
    "search": search,
    "beam-time": beam_time,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.element_maps", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    logging.disable(logging.WARNING)
    for group in parser.parse_args().only:
        GROUPS[group]()
        print()
