"""Experiments as users would write them, each run with default settings and found regions.

The simulator's own geometry says where each material really is, and how much of the element lies there.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import px3ctl
from benchmarks.common import PHANTOM, print_table
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.region import Region
from px3ctl.hal import Context
from px3ctl_simulators.scene import Scene

ELEMENTS = "Ag Cd In Sn I Cs Ba La Ce Nd Sm Eu Gd Dy Ho Er Yb Lu Hf Ta W Pt Au Pb Bi".split()  # noqa: SIM905
HOSTS: dict[str, tuple[dict[str, Any], float] | None] = {
    "alone": None,
    "water": ({"material": "water"}, 12),
    "tissue": ({"material": "soft tissue"}, 12),
    "rock": ({"components_g_cm3": {"SiO2": 2.2, "CaCO3": 0.4}}, 8),
    "aluminium": ({"material": "Al"}, 6),
}
"""What each matrix is made of, and its greatest thickness in mm."""
LEAST_CNR = 0.2


@dataclass(frozen=True)
class Drawn:
    seed: int
    element: str
    mg_ml: float
    host: str
    experiment: dict[str, Any]


@dataclass(kw_only=True)
class Outcome:
    drawn: Drawn
    instrument: str
    plan: px3ctl.Plan | None = None
    predicted: float = math.nan
    measured: float = math.nan
    uncertainty: float = math.nan
    cause: str = ""
    """What px3ctl said of a refusal, a missing CNR or a disagreement."""
    misplaced: list[str] = field(default_factory=list)
    opposite_signs: bool | None = None
    amount_error: tuple[float, float] | None = None
    """Of the element in its region, and its standard error, both over the truth."""

    @property
    def counts(self) -> bool:
        return self.predicted >= LEAST_CNR

    @property
    def is_kes(self) -> bool:
        return self.counts and self.plan is not None and self.plan.modality == "KES"

    def agrees_with(self, cnr: float) -> bool:
        return not self.misplaced and abs(self.measured - cnr) <= max(0.05 * cnr, 3 * self.uncertainty)

    @property
    def agrees(self) -> bool:
        return self.agrees_with(self.predicted)

    @property
    def amount_is_right(self) -> bool:
        return self.amount_error is not None and abs(self.amount_error[0]) <= max(
            0.03, 3 * self.amount_error[1]
        )

    @property
    def is_silently_wrong(self) -> bool:
        return bool(self.misplaced) or not (self.agrees or self.cause)

    def __str__(self) -> str:
        drawn = self.drawn
        parts = [
            f"{drawn.seed}: {drawn.mg_ml:g} mg/mL {drawn.element}, {drawn.host}, {self.instrument}",
            self.plan.describe() if self.plan else "no plan",
            f"CNR {self.measured:.3f} ± {self.uncertainty:.3f} against {self.predicted:.3f}",
            "amount {:+.1%} ± {:.1%}".format(*self.amount_error) if self.amount_error else "",
            "wrong signs" if self.opposite_signs is False else "",
            f"misplaced: {', '.join(self.misplaced)}" if self.misplaced else "",
            self.cause,
        ]
        return "; ".join(filter(None, parts))


def draw(seed: int) -> Drawn:
    """A solution of one element against water, with bone beside them. Half of them ask for KES."""
    rng = np.random.default_rng(seed)
    element = str(rng.choice(ELEMENTS))
    mg_ml = float(round(math.exp(rng.uniform(math.log(5), math.log(400)))))
    host = str(rng.choice(list(HOSTS)))
    size_mm = float(rng.choice([0.5, 1, 1, 2, 3]))
    materials = {
        "agent": {"thickness_mm": size_mm, "components_g_cm3": {element: f"{mg_ml:g} mg/mL", "water": 1.0}},
        "water": {"thickness_mm": size_mm, "material": "water"},
        "bone": {"thickness_mm": size_mm, "material": "bone"},
    }
    order = rng.permutation(list(materials))
    sample: dict[str, Any] = {
        "contrast": ["agent", "water"],
        "materials": {str(n): materials[n] for n in order},
    }
    if (matrix := HOSTS[host]) is not None:
        keys, thickest_mm = matrix
        sample["matrix"] = {**keys, "thickness_mm": round(rng.uniform(size_mm + 1, thickest_mm), 1)}
        sample["shape"] = "slabs"
    search = {"modalities": ["KES"]} if rng.random() < 0.5 else {}
    return Drawn(seed, element, mg_ml, host, {"sample": sample, "search": search})


def instruments(rows: int, folder: Path) -> dict[str, InstrumentConfig]:
    """The faulty one is calibrated once, on the reference phantom, as a laboratory would."""
    detector = {"rows": rows}
    faulty = tomllib.loads(PHANTOM.with_name("unkind.toml").read_text("utf-8")) | {"detector": detector}
    phantom = px3ctl.load_experiment(PHANTOM).replace(search={"voltage_kv": 100, "current_ua": None})
    if not (folder / "calibration.json").exists():
        px3ctl.calibrate(phantom, folder, instrument=faulty)
    return {
        "perfect": px3ctl.load_instrument({"detector": detector, "simulator": {}}),
        "faulty": px3ctl.load_instrument(faulty, calibration=folder / "calibration.json"),
    }


def carry_out(drawn: Drawn, name: str, config: InstrumentConfig) -> Outcome:
    outcome = Outcome(drawn=drawn, instrument=name)
    with tempfile.TemporaryDirectory() as folder:
        try:
            run = px3ctl.run(drawn.experiment, folder, instrument=config, seed=drawn.seed)
        except px3ctl.Px3Error as error:
            outcome.cause = str(error)
            return outcome
        summary = run.summary
        kes = run.images["KES"]
        outcome.plan = run.plan
        outcome.predicted = run.predicted_cnr
        outcome.measured = run.measured_cnr
    outcome.uncertainty = summary["measured_cnr_uncertainty"] or math.nan
    outcome.cause = next(
        (text for text in summary["warnings"] if "off the prediction" in text or "no CNR" in text), ""
    )

    scene = Scene(Context(config, experiment=px3ctl.load_experiment(drawn.experiment)))
    paths = scene.paths_mm()
    analysis = summary["analysis"]
    regions = {name: Region.model_validate(text) for name, text in analysis["regions"].items()}
    stands_in = any("stands in" in text for text in summary["warnings"])
    for material, region in regions.items():
        if material == "matrix" or (material == "water" and stands_in):
            is_there = not (paths["agent"] + paths["bone"])[region.index].any()
        else:
            is_there = paths[material][region.index].min() > 0.9 * paths[material].max()
        if not is_there:
            outcome.misplaced.append(material)
    if outcome.is_kes:
        agent, water, bone = (
            np.nanmean(kes[paths[n] > 0.7 * paths[n].max()]) for n in ("agent", "water", "bone")
        )
        outcome.opposite_signs = bool(agent < water < bone)
        if amount := analysis["amount_mg_cm2"].get("agent", {}).get(drawn.element):
            truth = drawn.mg_ml * paths["agent"][regions["agent"].index].mean() / 10
            outcome.amount_error = amount["value"] / truth - 1, amount["uncertainty"] / truth
    return outcome


def print_summary(outcomes: list[Outcome]) -> None:
    counted: dict[str, Callable[[Outcome], object]] = {
        "Experiments": lambda o: True,
        f"With a predicted CNR of {LEAST_CNR} or more": lambda o: o.counts,
        "Of those, agree with the run's prediction": lambda o: o.counts and o.agrees,
        "Of those, agree with the plan's own figure": lambda o: (
            o.counts and o.plan and o.agrees_with(o.plan.cnr)
        ),
        "Disagree, have no CNR or are refused, and say why": lambda o: not o.agrees and o.cause,
        "Silently wrong, or a region in the wrong place": lambda o: o.is_silently_wrong,
        f"KES plans with a predicted CNR of {LEAST_CNR} or more": lambda o: o.is_kes,
        "Of those, element and bone have opposite signs": lambda o: o.opposite_signs,
        "Of those, the amount is right": lambda o: o.amount_is_right,
    }
    groups = {name: [o for o in outcomes if o.instrument == name] for name in ("perfect", "faulty")}
    groups["both"] = outcomes
    print_table(
        ["", *(name.capitalize() for name in groups)],
        (
            [title, *(sum(bool(test(o)) for o in group) for group in groups.values())]
            for title, test in counted.items()
        ),
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.samples", description=__doc__)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument(
        "--first", type=int, default=0, help="The first seed. Odd ones run on the faulty instrument."
    )
    parser.add_argument(
        "--rows", type=int, default=100, help="Of the detector; all 402 take three times as long."
    )
    parser.add_argument("--calibration", type=Path, help="A folder to keep the calibration in.")
    parser.add_argument(
        "--verbose", action="store_true", help="Print every experiment, not only the failures."
    )
    options = parser.parse_args()
    outcomes = []
    # Drawing the reports would take longer than all the rest.
    with tempfile.TemporaryDirectory() as folder, mock.patch("px3ctl.report.document.write_report"):
        configs = instruments(options.rows, options.calibration or Path(folder))
        for seed in range(options.first, options.first + options.count):
            name = "faulty" if seed % 2 else "perfect"
            outcome = carry_out(draw(seed), name, configs[name])
            outcomes.append(outcome)
            is_wrong = outcome.is_kes and not (outcome.opposite_signs and outcome.amount_is_right)
            if options.verbose or is_wrong or not outcome.agrees:
                print(outcome, flush=True)
    print_summary(outcomes)


if __name__ == "__main__":
    main()
