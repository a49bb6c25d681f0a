"""Planning, which needs no device."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from px3ctl.config.experiment import Experiment, ExperimentLike, elements_mg_ml, load_experiment
from px3ctl.config.instrument import InstrumentLike, load_instrument
from px3ctl.config.tables import pack_response
from px3ctl.errors import InputError, not_one_of
from px3ctl.monitor import Monitor, Progress
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV
from px3ctl.physics.modalities import MODALITIES
from px3ctl.physics.response import CountsTable
from px3ctl.pixirad import COUNT_MODES, DEFAULT_COUNT_MODE
from px3ctl.planning.calibrated import Parameters, fit_holds
from px3ctl.planning.cnr.sweep import SweptPlans, run_sweep
from px3ctl.planning.plan import Plans
from px3ctl.planning.planner import plan_experiment
from px3ctl.report import scan_text, text
from px3ctl.report.table import as_text
from px3ctl.storage.output import check_output, whole_file, write_csv, write_text

_THRESHOLD_KEV = np.arange(0.5, MAX_KEV + 10.1, 0.25)


@dataclass(frozen=True)
class Optimum(Plans):
    """The best plan, the best of each modality, and the full CNR maps.

    `spectral` is the scan for `search.elements`; `scan` is that, or the scan for `scan.time_budget_s` alone.
    """

    experiment: Experiment = field(kw_only=True, repr=False)

    def __str__(self) -> str:
        facts = [*text.optimum_facts(self), *text.element_facts(self.experiment)]
        radiograph = as_text(facts, text.plans_table(self))
        if self.scan is None:
            return radiograph
        elements = text.element_facts(self.experiment) if self.spectral else []
        scan = as_text([*scan_text.plan_facts(self.scan), *elements], *scan_text.plan_tables(self.scan))
        return scan if self.spectral else f"{radiograph}\n\n{scan}"

    def to_dict(self) -> dict[str, Any]:
        """Everything but the maps, ready for JSON."""
        return super().to_dict() | {"elements_mg_ml": elements_mg_ml(self.experiment)}

    def _repr_html_(self, page: bool = False) -> str:
        from px3ctl.report.page import render
        from px3ctl.report.planning import optimum_sections, plan_sections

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
        return as_text(*text.sweep_facts(self))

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
    loaded = load_experiment(experiment)
    config = load_instrument(instrument)
    monitor = Monitor(progress, cancel)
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
    loaded = load_experiment(experiment)
    config = load_instrument(instrument)
    monitor = Monitor(progress, cancel)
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


def write_response(
    out: str | Path, *, instrument: InstrumentLike = "sim", count_mode: str | None = None
) -> Path:
    """Write the response that the `physical` model uses, at low rate, as a response table.

    It is the instrument's own table or else the computed response, with what a good calibration fitted.

    Args:
        out: A new `.npz` file.
        instrument: An instrument file, its keys as a dictionary, or `sim`.
        count_mode: By default that of the instrument's table or calibration, or else NPISUM.

    Returns:
        The file's path.

    Raises:
        InputError: If the file exists, or the instrument has no response for the count mode.
        StorageError: If the file cannot be written.
    """
    path = Path(out)
    if path.suffix != ".npz":
        raise InputError(f"{path}: a response table's name must end in .npz")
    config = load_instrument(instrument)
    calibration = config.calibration
    table = config.detector.response
    usual = (table and table.count_mode) or (calibration and calibration.conditions.count_mode)
    wanted = count_mode or usual or DEFAULT_COUNT_MODE
    mode = next((mode for mode in COUNT_MODES if mode.casefold() == wanted.casefold()), None)
    if mode is None:
        raise InputError(f"count_mode: {not_one_of(wanted, COUNT_MODES)}")
    check_output(path.parent, [path.name])

    parameters = Parameters.of(calibration, mode) if calibration and fit_holds(config) else Parameters()
    counts = parameters.response(config.detector, mode).kernel(_THRESHOLD_KEV)
    # Beyond a table's last energy nothing is known, and the new table must not pretend otherwise.
    known = (table.table.incident_kev[-1] if table else MAX_KEV) >= ENERGY_KEV
    written = CountsTable(ENERGY_KEV[known].round(2), _THRESHOLD_KEV, counts[known].round(6))
    with whole_file(path) as partial:
        partial.write_bytes(pack_response(written, mode))
    return path
