"""Planning, which needs no device."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from px3ctl.config.contents import elements_mg_ml
from px3ctl.config.experiment import Experiment, ExperimentLike, load_experiment
from px3ctl.config.instrument import InstrumentLike, load_instrument
from px3ctl.monitor import Monitor, Progress
from px3ctl.physics.modalities import MODALITIES
from px3ctl.planning.cnr.sweep import SweptPlans, run_sweep
from px3ctl.planning.plan import Plans
from px3ctl.planning.planner import plan_experiment
from px3ctl.report import scan_text, text
from px3ctl.storage.output import check_output, write_csv, write_text


@dataclass(frozen=True)
class Optimum(Plans):
    """The best plan, the best of each modality, and the full CNR maps.

    `spectral` is the scan for `search.elements`; `scan` is that, or the scan for `scan.time_budget_s` alone.
    """

    experiment: Experiment = field(kw_only=True, repr=False)

    def __str__(self) -> str:
        facts = [*text.optimum_facts(self), *text.element_facts(self.experiment)]
        radiograph = text.as_text(facts, text.plans_table(self))
        if self.scan is None:
            return radiograph
        elements = text.element_facts(self.experiment) if self.spectral else []
        scan = text.as_text([*scan_text.plan_facts(self.scan), *elements], *scan_text.plan_tables(self.scan))
        return scan if self.spectral else f"{radiograph}\n\n{scan}"

    def to_dict(self) -> dict[str, Any]:
        """Everything but the maps, ready for JSON."""
        return super().to_dict() | {"elements_mg_ml": elements_mg_ml(self.experiment)}

    def _repr_html_(self, page: bool = False) -> str:
        from px3ctl.report.page import render
        from px3ctl.report.planning import optimum_sections
        from px3ctl.report.scan import plan_sections

        sections = plan_sections(self.scan, self.experiment) if self.scan else []
        if self.spectral is None:
            sections += optimum_sections(self, self.experiment)
        return render(f"Plan: {self.experiment.sample.name}", sections, self.warnings, page=page)


@dataclass(frozen=True)
class Sweep(SweptPlans):
    """The best plans as one quantity varies."""

    def to_dict(self) -> dict[str, Any]:
        return {
            "vary": self.quantity,
            "values": self.values,
            "cnr": {name: self.cnr(name) for name in MODALITIES},
            "best": [best and asdict(best) for best in self.best],
            "crossovers": [asdict(crossover) for crossover in self.crossovers],
        }

    def __str__(self) -> str:
        return text.as_text(*text.sweep_facts(self))

    def _repr_html_(self, page: bool = False) -> str:
        from px3ctl.report.page import render
        from px3ctl.report.planning import sweep_sections

        return render(f"Sweep: {self.experiment.sample.name}", sweep_sections(self), page=page)


def optimize(
    experiment: ExperimentLike,
    *,
    instrument: InstrumentLike = "sim",
    out: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> Optimum:
    """Find the settings with the best CNR. No device is touched.

    Args:
        experiment: A file name, a dictionary with the file's keys, or an `Experiment`.
        instrument: A file name, a dictionary, or `"sim"`. Only its limits and calibration are used.
        out: A folder for optimize.html. No file in it is replaced.
        progress: Is called with each `Progress`.
        cancel: A `threading.Event` that stops the search.

    Returns:
        The `Optimum`.

    Raises:
        InputError: A file is wrong, or no settings within the limits give a CNR.
    """
    loaded, config, monitor = (
        load_experiment(experiment),
        load_instrument(instrument),
        Monitor(progress, cancel),
    )
    if out is not None:
        check_output(Path(out), ["optimize.html"])
    found = plan_experiment(loaded, config, lambda done, total: monitor.report("voltages", done, total))
    optimum = Optimum(**vars(found), experiment=loaded)
    if out is not None:
        write_text(Path(out) / "optimize.html", optimum._repr_html_(page=True))
    return optimum


def sweep(
    experiment: ExperimentLike,
    vary: str,
    values: Sequence[float],
    *,
    instrument: InstrumentLike = "sim",
    out: str | Path | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> Sweep:
    """Optimise at each value of a density or a thickness. No device is touched.

    Args:
        experiment: A file name, a dictionary with the file's keys, or an `Experiment`.
        vary: `"MATERIAL.COMPONENT"`, in g/cm³, or `"MATERIAL.thickness_mm"`.
        values: The values that it takes.
        instrument: A file name, a dictionary, or `"sim"`. Only its limits and calibration are used.
        out: A folder for sweep.html and sweep.csv. No file in it is replaced.
        progress: Is called with each `Progress`.
        cancel: A `threading.Event` that stops the search.

    Returns:
        The `Sweep`.

    Raises:
        InputError: A file is wrong, or no settings within the limits give a CNR.
    """
    loaded, config, monitor = (
        load_experiment(experiment),
        load_instrument(instrument),
        Monitor(progress, cancel),
    )
    if out is not None:
        check_output(Path(out), ["sweep.html", "sweep.csv"])
    found = run_sweep(loaded, config, vary, values, lambda done, total: monitor.report("values", done, total))
    result = Sweep(**vars(found))
    if out is not None:
        columns = ["modality", "voltage_kv", "current_ua", "exposure_s", "low_kev", "high_kev", "cnr"]
        rows = (
            [value, *(getattr(best, column) for column in columns)]
            for value, plans in zip(result.values, result.plans, strict=True)
            for best in plans.values()
        )
        write_csv(Path(out) / "sweep.csv", ["value", *columns], rows)
        write_text(Path(out) / "sweep.html", result._repr_html_(page=True))
    return result
