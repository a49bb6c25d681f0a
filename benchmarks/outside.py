"""Calibration and screening on instruments whose detector the model did not invent.

Each has a Monte Carlo response and the pile-up of a pulse train, and is mis-set. The true CNR comes from
the simulator's noise-free counts and their covariance, with none of the model's statistics.
"""

from __future__ import annotations

import tempfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import px3ctl
from benchmarks import monte_carlo
from benchmarks.common import measured_data, print_table
from px3ctl.config.settings import SourceSettings
from px3ctl.physics.cache import cache_folder
from px3ctl.physics.grid import ENERGY_KEV, Floats
from px3ctl.planning.cnr.search import Searcher
from px3ctl_simulators.counting import Counting
from px3ctl_simulators.scene import quantise_kev
from px3ctl_simulators.truth import read_truth

GIVEN_TABLE = "response/cloud-11um.npz"


@dataclass(frozen=True)
class Case:
    element: str
    voltages_kv: tuple[int, ...]
    detector: monte_carlo.Detector | None
    """None for the table among the test data."""
    pile_up: str
    max_dead_fraction: float
    seed: int

    @property
    def label(self) -> list[str]:
        detector = self.detector
        return [
            self.element,
            ", ".join(map(str, self.voltages_kv)),
            f"{detector.cloud_um:g} µm, {detector.winner}" if detector else "11 µm, table",
            self.pile_up,
        ]

    def experiment(self) -> px3ctl.Experiment:
        """200 mg/mL of the element in 1 mm of water, against water."""
        water = {"thickness_mm": 1.0, "components_g_cm3": {"H2O": 1.0}}
        solution = {"thickness_mm": 1.0, "components_g_cm3": {"H2O": 0.95, self.element: 0.2}}
        sample = {"contrast": ["x", "water"], "materials": {"x": solution, "water": water}, "shape": "slabs"}
        # Any focus, so that the count rate binds.
        search = {"voltage_kv": self.voltages_kv, "exposure_s": 0.25, "max_spot_um": 50}
        return px3ctl.load_experiment(
            {"sample": sample, "search": search, "analysis": {"region_columns": 40}}
        )

    def instrument(self, rows: int = 100) -> dict[str, Any] | None:
        table = table_of(self.detector) if self.detector else measured_data(GIVEN_TABLE)
        if table is None:
            return None
        rng = np.random.default_rng(self.seed)
        aluminium_mm = rng.uniform(0, 0.3)
        flux = 2 ** rng.uniform(-0.7, 0.7)
        truth = {
            "response": str(table),
            "pile_up": self.pile_up,
            "flux_scale": flux,
            "extra_aluminium_mm": aluminium_mm,
            "threshold_offset_kev": rng.uniform(-1.5, 1.5),
            # Long enough that the count rate limits the current, in spite of the aluminium.
            "dead_time_s": rng.uniform(3e-6, 4e-6) / flux * self.max_dead_fraction / 0.1,
        }
        detector = {"rows": rows, "columns": 256, "max_dead_fraction": self.max_dead_fraction}
        return {"geometry": {"source_object_mm": 100.32}, "detector": detector, "simulator": truth}


_NARROW = monte_carlo.Detector(7, "pixel", resolution=0.85)
_WIDE = monte_carlo.Detector(20, "sum", resolution=1.2)
_WIDE_PIXEL = monte_carlo.Detector(16, "pixel", resolution=1.1)
_NARROW_SUM = monte_carlo.Detector(9, "sum")
CASES = [
    Case(*row, seed=seed)
    for seed, row in enumerate(
        [
            ("Ag", (50,), None, "paralysable", 0.1),
            ("Ag", (50, 70, 90), _NARROW, "non-paralysable", 0.2),
            ("Ag", (80,), _WIDE, "paralysable", 0.2),
            ("I", (50,), _WIDE_PIXEL, "non-paralysable", 0.1),
            ("I", (60, 80, 100), None, "paralysable", 0.2),
            ("I", (150,), _NARROW_SUM, "non-paralysable", 0.2),
            ("Ba", (50,), _NARROW, "paralysable", 0.2),
            ("Ba", (60, 90, 120), _WIDE, "non-paralysable", 0.1),
            ("Ba", (100,), None, "non-paralysable", 0.2),
            ("Gd", (70,), _NARROW_SUM, "paralysable", 0.1),
            ("Gd", (80, 110, 150), _WIDE_PIXEL, "paralysable", 0.2),
            ("Gd", (120,), _WIDE, "non-paralysable", 0.2),
            ("Yb", (90,), _WIDE_PIXEL, "non-paralysable", 0.2),
            ("Yb", (90, 120, 150), None, "non-paralysable", 0.1),
            ("Yb", (150,), _NARROW, "paralysable", 0.2),
        ]
    )
]


def table_of(detector: monte_carlo.Detector) -> Path:
    """Computed once, and kept in the cache folder."""
    key = zlib.crc32(Path(monte_carlo.__file__).read_bytes() + repr(detector).encode())
    path = cache_folder() / f"monte-carlo-{key:08x}.npz"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(path, **monte_carlo.response_table(detector))
    return path


class TrueCnr:
    """Of the experiment's two materials, on the axis of the simulated instrument."""

    def __init__(self, experiment: px3ctl.Experiment, instrument: dict[str, Any]) -> None:
        config = px3ctl.load_instrument(instrument)
        self.counting = Counting(config, read_truth(config), experiment.beam.filters)
        self._ceiling = config.detector.max_count * config.detector.count_headroom
        self._frames = experiment.acquisition
        sample = experiment.sample
        walls = sample.container.absorbance_spectrum() if sample.container else 0
        absorbances = [sample.materials[name].absorbance_spectrum() + walls for name in sample.contrast]
        self._transmissions = np.exp(-np.array([np.zeros_like(ENERGY_KEV), *absorbances]))

    def at(self, plan: px3ctl.Plan, current_ua: int | None = None) -> float:
        beam = SourceSettings(plan.voltage_kv, current_ua or plan.current_ua)
        return float(self.maps(beam, plan.exposure_s, (plan.low_kev, plan.high_kev))[plan.modality][0])

    def maps(
        self, beam: SourceSettings, exposure_s: float, thresholds: tuple[float, ...]
    ) -> dict[str, Floats]:
        """KES and ABS for every pair of the thresholds; 0 where a counter would pass its headroom."""
        actual = np.array([quantise_kev(kev) for kev in thresholds])
        above = self.counting.above(beam, "NPISUM", actual, self._transmissions)[0] * exposure_s
        spacing = self.counting.spacing_s(beam, "NPISUM", actual, self._transmissions) / exposure_s
        i, j = np.triu_indices(actual.size, 1)
        total, high = above[:, i], above[:, j]
        low = total - high
        var_total = total - spacing[:, i, i] * total**2
        var_high = high - spacing[:, j, j] * high**2
        total_with_high = high - spacing[:, i, j] * total * high
        var_low = var_total + var_high - 2 * total_with_high
        frames = np.array([self._frames.flat_frames, *[self._frames.sample_frames] * 2])[:, None]

        with np.errstate(all="ignore"):
            relative = var_high / high**2 + var_low / low**2 - 2 * (total_with_high - var_high) / (low * high)
            kes = np.log(high / low) - (var_high / high**2 - var_low / low**2) / (2 * frames)
            kes_sigma = np.sqrt((relative / frames)[1:] + (relative / frames)[0])
            relative = var_total / total**2 / frames
            ratio = total[1:] / total[0]
            abs_sigma = ratio * np.sqrt(relative[1:] + relative[0])
            cnr = {
                "KES": np.abs(kes[1] - kes[2]) / kes_sigma.mean(axis=0),
                "ABS": np.abs(ratio[0] - ratio[1]) / abs_sigma.mean(axis=0),
            }
        allowed = (np.maximum(low, high)[0] <= 1.02 * self._ceiling) & (
            np.minimum(low, high).min(axis=0) >= 5
        )
        return {name: np.where(allowed, values, 0.0) for name, values in cnr.items()}


@dataclass(frozen=True)
class Outcome:
    """Each dictionary is by modality."""

    calibration: Any
    error_before: dict[str, float]
    error_after: dict[str, float]
    share_of_best: dict[str, float]
    over_uncalibrated: dict[str, float]
    dead_fraction: float
    """The truth, at the calibrated plan."""
    sigmas_before: float
    sigmas_after: float
    """The best plan's miss, over its stated uncertainty."""


def judge(experiment: px3ctl.Experiment, instrument: dict[str, Any], seed: int = 0) -> Outcome:
    """Calibrate, and hold the plans against the truth.

    "Allowed" is within the calibrated current limits, and for KES element-specific where any pair is.
    """
    with tempfile.TemporaryDirectory() as out:
        px3ctl.calibrate(experiment, out, instrument=instrument, seed=seed)
        config = px3ctl.load_instrument(instrument, calibration=Path(out) / "calibration.json")
    before = px3ctl.optimize(experiment, instrument=instrument)
    after = px3ctl.optimize(experiment, instrument=config)
    truth = TrueCnr(experiment, instrument)

    searcher = Searcher(experiment, config)
    limit_ua = {kv: int(np.max(searcher.slice(kv, []).dose.current_ua)) for kv in searcher.voltages}
    maps = []
    specific = []
    for kv, highest in limit_ua.items():
        for share in (1.0, 0.8, 0.5):
            beam = SourceSettings(kv, round(share * highest))
            maps.append(truth.maps(beam, after.best.exposure_s, searcher.pairs.threshold_kev))
            specific.append(searcher.slice(kv, [], share).specific)
    if np.any(specific):
        maps = [part | {"KES": part["KES"] * pairs} for part, pairs in zip(maps, specific, strict=True)]
    reached = {name: truth.at(plan) for name, plan in after.by_modality.items()}

    def at_same_limits(plan: px3ctl.Plan) -> float:
        highest = limit_ua[plan.voltage_kv]
        return max(truth.at(plan, highest), truth.at(plan, min(plan.current_ua, highest)))

    def error(plan: px3ctl.Plan) -> float:
        """NaN for a plan that would overfill the counters."""
        return plan.cnr / (truth.at(plan) or np.nan) - 1

    def sigmas(plan: px3ctl.Plan) -> float:
        return (plan.cnr - truth.at(plan)) / (plan.cnr_uncertainty or np.nan)

    return Outcome(
        calibration=config.calibration,
        error_before={name: error(plan) for name, plan in before.by_modality.items()},
        error_after={name: plan.cnr / reached[name] - 1 for name, plan in after.by_modality.items()},
        share_of_best={name: cnr / max(part[name].max() for part in maps) for name, cnr in reached.items()},
        over_uncalibrated={
            name: reached[name] / at_same_limits(before.by_modality[name]) - 1 for name in reached
        },
        dead_fraction=truth.counting.dead_fraction(after.best.source, "NPISUM"),
        sigmas_before=sigmas(before.best),
        sigmas_after=sigmas(after.best),
    )


def calibrations() -> None:
    outcomes = []

    def both(values: dict[str, float], form: str) -> str:
        return ", ".join(format(values[name], form) for name in ("KES", "ABS")).replace("+nan%", "–")

    def rows() -> Iterator[list[str]]:
        for case in CASES:
            if instrument := case.instrument():
                outcome = judge(case.experiment(), instrument, case.seed)
                outcomes.append(outcome)
                check = outcome.calibration.check
                yield [
                    *case.label,
                    f"{outcome.dead_fraction:.0%} of {case.max_dead_fraction:.0%}",
                    both(outcome.error_before, "+.0%"),
                    both(outcome.error_after, "+.1%"),
                    f"{check.cnr_error['fit'].value:.1%}" if check else "–",
                    both(outcome.share_of_best, ".1%"),
                    both(outcome.over_uncalibrated, "+.1%"),
                ]

    titles = ["Dead time", "Error before", "Error after", "Self-check", "Share of best", "Gain"]
    print_table(["Element", "kV", "Cloud, winner", "Pile-up", *titles], rows())
    for when in ("before", "after"):
        misses = [getattr(outcome, f"sigmas_{when}") for outcome in outcomes]
        print(f"Miss over stated uncertainty {when}: RMS {np.sqrt(np.mean(np.square(misses))):.2f}", end=", ")
        print(f"largest {np.abs(misses).max():.2f}")
    print("Reduced chi-square:", " ".join(f"{o.calibration.reduced_chi_square:.1f}" for o in outcomes))
    print("Poor fits:", sum(outcome.calibration.is_poor for outcome in outcomes))


def screenings() -> None:
    """Uncalibrated and adaptive, for KES over 21 thresholds at the case's first voltage."""

    def rows() -> Iterator[list[str]]:
        for case in CASES:
            if instrument := case.instrument():
                experiment = case.experiment()
                edge_kev = round(experiment.sample.k_edges(20, 90)[0].energy_kev)
                thresholds = tuple(map(float, range(edge_kev - 12, edge_kev + 9)))
                search = {"voltage_kv": case.voltages_kv[0], "threshold_kev": thresholds, "modalities": "KES"}
                experiment = experiment.replace(search=search | {"exposure_s": 1.0, "current_ua": 40})
                with tempfile.TemporaryDirectory() as out:
                    run = px3ctl.screen(experiment, out, instrument=instrument, seed=case.seed)
                    summary, plan = run.summary, run.plan
                truth = TrueCnr(experiment, instrument)
                specific = (
                    Searcher(experiment, px3ctl.load_instrument(instrument))
                    .slice(plan.voltage_kv, [])
                    .specific
                )
                eligible = specific | ~specific.any()
                best = (truth.maps(plan.source, plan.exposure_s, thresholds)["KES"] * eligible).max()
                time = summary["exhaustive_beam_time_s"] / summary["beam_time_s"]
                label = case.label
                yield [
                    label[0],
                    str(plan.voltage_kv),
                    *label[2:],
                    f"{truth.at(plan) / best:.1%}",
                    f"1/{time:.1f}",
                ]

    print_table(["Element", "kV", "Cloud, winner", "Pile-up", "Share of best CNR", "Beam time"], rows())
