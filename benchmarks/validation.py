"""Holds the model, the screening and the calibration against measurements and simulations."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

import px3ctl
from benchmarks import outside
from benchmarks.common import PHANTOM, print_table
from benchmarks.real_slice import real_slice
from px3ctl.physics.modalities import MODALITIES
from px3ctl.physics.noise import NoiseLaw
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import predict_cnr
from px3ctl.planning.model import PhysicalModel

ELEMENTS = [
    "Ag",
    "Cd",
    "Sn",
    "I",
    "Cs",
    "Ba",
    "Ce",
    "Nd",
    "Gd",
    "Dy",
    "Er",
    "Yb",
    "Hf",
    "Ta",
    "W",
    "Pt",
    "Au",
]
WATER = {"thickness_mm": 1.0, "components_g_cm3": {"H2O": 1.0}}


def solution(thickness_mm: float = 1.0, **components: float) -> dict[str, Any]:
    return {"thickness_mm": thickness_mm, "components_g_cm3": {"H2O": 0.95, **components}}


def pair(x: dict[str, Any], y: dict[str, Any], **search: Any) -> px3ctl.Experiment:
    return px3ctl.load_experiment(
        {"sample": {"contrast": ["x", "y"], "materials": {"x": x, "y": y}}, "search": search}
    )


def measure(
    experiment: px3ctl.Experiment, plan: px3ctl.Plan, instrument: Any = "sim", seed: int = 0
) -> tuple[px3ctl.Analysis, px3ctl.Plan]:
    """The analysis of simulated frames taken at a plan, and the plan with the actual thresholds."""
    with px3ctl.connect(instrument, experiment, seed=seed) as session:
        actual = session.apply(plan)
        with session.beam():
            stacks = session.flats(plan.flat_frames), session.sample(plan.sample_frames)
    analysis = px3ctl.analyze_frames(*stacks, experiment=experiment, instrument=instrument, settings=actual)
    return analysis, replace(plan, **vars(actual))


def random_sample(seed: int) -> tuple[px3ctl.Experiment, px3ctl.Plan]:
    """A random pair and voltage, at the optimum of a random modality, with at least 20 counts in each bin."""
    rng = np.random.default_rng(seed)
    while True:
        first, second = rng.choice(ELEMENTS, 2, replace=False)
        materials = [
            solution(rng.uniform(0.6, 1.3), **{name: rng.uniform(0.05, 0.5)}) for name in (first, second)
        ]
        search = {
            "voltage_kv": int(rng.integers(40, 151)),
            "current_ua": int(rng.integers(10, 66)),
            "exposure_s": round(10 ** rng.uniform(-1, 0.5), 3),
            "modalities": str(rng.choice(list(MODALITIES))),
        }
        experiment = pair(materials[0], materials[1] if rng.random() < 0.5 else WATER, **search)
        experiment = experiment.replace(
            acquisition={"flat_frames": int(rng.integers(1, 11)), "sample_frames": int(rng.integers(1, 4))}
        )
        try:
            plan = px3ctl.optimize(experiment).best
        except px3ctl.InputError:
            continue
        model = PhysicalModel(experiment, px3ctl.load_instrument(), plan.count_mode)
        if model.counts_at(plan, list(experiment.sample.materials.values())).min() >= 20:
            return experiment, plan


def samples() -> None:
    count, errors, sigmas, weighted = 60, [], [], []
    for seed in range(count):
        experiment, plan = random_sample(seed)
        analysis, actual = measure(experiment, plan, seed=seed)
        predicted = predict_cnr(
            PhysicalModel(experiment, px3ctl.load_instrument(), "NPISUM"), Cases.nominal(experiment), actual
        )
        errors.append([analysis.cnr[name].value / predicted[name] - 1 for name in MODALITIES])
        sigmas.append(
            [
                (analysis.cnr[name].value - predicted[name]) / analysis.cnr[name].uncertainty
                for name in MODALITIES
            ]
        )
        measured = {name: cnr.value for name, cnr in analysis.cnr.items()}
        weighted.append([cnr["WEIGHTED"] / max(cnr["KES"], cnr["ABS"]) for cnr in (predicted, measured)])
    error, sigma = np.array(errors), np.array(sigmas)
    agree = (np.abs(error) <= 0.05) | (np.abs(sigma) <= 3)
    print_table(
        ["Modality", "Within 5 % or 3 errors", "Median difference", "RMS difference, in standard errors"],
        (
            [
                name,
                f"{agree[:, i].sum()} of {count}",
                f"{np.median(error[:, i]):+.1%}",
                f"{np.sqrt(np.mean(sigma[:, i] ** 2)):.2f}",
            ]
            for i, name in enumerate(MODALITIES)
        ),
    )
    for seed in np.flatnonzero(~agree.all(axis=1)):
        print(f"seed {seed} disagrees: {np.round(error[seed], 3)}, {np.round(sigma[seed], 1)} errors")
    print(
        "WEIGHTED over the better of KES and ABS, at least: {:.4f} predicted, {:.4f} measured".format(
            *np.min(weighted, axis=0)
        )
    )


def published_experiment() -> None:
    """What Granger et al. measured, beside the prediction. Nothing is fitted."""
    measured = {
        ("barium", "iodine"): (34, 40, 3.1),
        ("barium", "water"): (34, 39, 3.0),
        ("iodine", "water"): (29, 34, 0.9),
    }
    rows = []
    for contrast, (low, high, cnr) in measured.items():
        experiment = px3ctl.load_experiment(PHANTOM).replace(
            sample={"contrast": contrast}, search={"modalities": "KES"}
        )
        best = px3ctl.optimize(experiment).best
        settings = {"voltage_kv": 50, "current_ua": 14, "exposure_s": 1.0, "low_kev": low, "high_kev": high}
        there = px3ctl.optimize(experiment.replace(settings=settings)).best
        predicted = f"{best.low_kev:g}, {best.high_kev:g}; {best.cnr:.2f} ± {best.cnr_uncertainty:.2f}"
        rows.append([" against ".join(contrast), f"{low}, {high}; {cnr}", predicted, f"{there.cnr:.2f}"])
    print_table(["Materials", "Measured", "px3ctl", "px3ctl at the measured thresholds"], rows)


def noise() -> None:
    """The published noise law, alone and among counter errors of either kind."""
    faults = {
        "none": {},
        "0.4 % of counts": {"counter_error_share": 0.004},
        "3.8e-6 a count": {"counter_errors_per_count": 3.8e-6},
    }
    bright = px3ctl.load_experiment(PHANTOM).replace(
        search={"exposure_s": None, "current_ua": 200, "count_level": 10_000, "modalities": "KES"},
        analysis={"region_columns": 16},
        acquisition={"flat_frames": 20, "sample_frames": 20},
    )

    def rows() -> Iterator[list[str]]:
        for label, fault in faults.items():
            truth = {"excess_noise": True, "flux_scale": 0.8, "threshold_offset_kev": 1.0, **fault}
            instrument = {
                "geometry": {"source_object_mm": 100.32},
                "detector": {"columns": 256},
                "simulator": truth,
            }
            with tempfile.TemporaryDirectory() as out:
                px3ctl.calibrate(bright, out, instrument=instrument)
                config = px3ctl.load_instrument(instrument, calibration=Path(out) / "calibration.json")
                run = px3ctl.run(bright, out, instrument=config)
                found = config.calibration
                law = vars(found.noise.as_law())
                worst = max(abs(law[name] / value - 1) for name, value in vars(NoiseLaw()).items())
                yield [
                    label,
                    f"{found.counter_error_share:.2%} + {found.counter_errors_per_count:.1e}",
                    f"{found.flux_scale.value / 0.8 - 1:+.1%}",
                    f"{found.threshold_offset_kev.value - 1:+.2f}",
                    f"{worst:.1%}",
                    f"{run.predicted_cnr:.3f}",
                    f"{run.measured_cnr:.3f} ± {run.summary['measured_cnr_uncertainty']:.3f}",
                ]

    errors = ["Flux error", "Offset error, keV", "Worst error in the noise law"]
    print_table(["Counter errors", "Fitted odds", *errors, "Predicted CNR", "Measured"], rows())


def counter_errors() -> None:
    experiment = px3ctl.load_experiment(PHANTOM)
    plan, config = px3ctl.optimize(experiment).best, px3ctl.load_instrument()
    with px3ctl.connect(config, experiment) as session:
        actual = session.apply(plan)
        with session.beam():
            clean = [session.flats(50), session.sample(2)]
    # The same counts with and without the fault, so that only its effect is seen.
    rng = np.random.default_rng(0)
    faulty = [
        np.where(rng.random(s.shape) < 0.004, rng.integers(32767, size=s.shape, dtype=np.uint16), s)
        for s in clean
    ]
    rows = []
    for frames in (1, 2):
        good, bad = (
            px3ctl.analyze_frames(
                flats, sample[:frames], experiment=experiment, instrument=config, settings=actual
            )
            for flats, sample in (clean, faulty)
        )
        for name in ("KES", "ABS"):
            values = good.cnr_without_rejection, good.cnr, bad.cnr_without_rejection, bad.cnr
            rows.append([frames, name, *(f"{cnr[name].value:.3f}" for cnr in values)])
    print_table(
        [
            "Sample frames",
            "Modality",
            "Fault-free",
            "Fault-free, rejected",
            "0.4 % corrupted",
            "Corrupted, rejected",
        ],
        rows,
    )
    for name in experiment.sample.contrast:
        layer = experiment.sample.materials[name]
        print(
            f"{name}: {bad.density_g_cm2[name][name].value:.4f} g/cm², "
            f"truly {layer.density_g_cm3 * layer.thickness_mm / 10:.4f}"
        )


def plans() -> None:
    bone = {"thickness_mm": 1.0, "material": "bone"}
    cases = {
        "Barium and iodine capillaries": (solution(BaSO4=0.46, H2O=0.9), solution(KI=0.3, H2O=0.92)),
        "Iodine, 100 mg/mL, and bone": (solution(I=0.1), bone),
        "Gadolinium, 80 mg/mL, and iodine, 60 mg/mL": (solution(Gd=0.08), solution(I=0.06)),
        "Ceria and baria suspensions": (solution(CeO2=0.3), solution(BaO=0.3)),
        "Silver, 100 mg/mL, and bone": (solution(Ag=0.1), bone),
    }
    rows = []
    for name, materials in cases.items():
        common = {"max_power_w": 10, "voltage_kv": [40, 50, 60, 80, 100]}
        paper = px3ctl.optimize(pair(*materials, model="paper", **common)).best
        own = pair(*materials, modalities=list(MODALITIES), **common)
        best = px3ctl.optimize(own.replace(search={"time_budget_s": paper.beam_time_s})).best
        found = [paper, px3ctl.optimize(own).best, best]
        cnr = [measure(own, plan)[0].cnr[plan.modality].value for plan in found]
        where = [
            f"{plan.modality}, {plan.voltage_kv} kV, {plan.low_kev:g}–{plan.high_kev:g} keV"
            for plan in (paper, best)
        ]
        rows.append([name, where[0], f"{cnr[0]:.1f}", f"{cnr[1]:.1f}", where[1], f"{cnr[2]:.1f}"])
    print_table(
        ["Sample, 1 mm", "`paper` plan", "CNR", "px3ctl, same frames", "px3ctl's best plan", "CNR"], rows
    )


GROUPS = {
    "samples": samples,
    "real-slice": real_slice,
    "published": published_experiment,
    "calibration": outside.calibrations,
    "screening": outside.screenings,
    "noise": noise,
    "counter-errors": counter_errors,
    "plans": plans,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.validation", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    for group in parser.parse_args().only:
        GROUPS[group]()
        print(flush=True)
