"""Analysing the radiograph in a run file, or the first projection of a scan."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Experiment
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError
from px3ctl.processing.open_beam import DRIFT_WARNING
from px3ctl.radiography.analysis import ImageAnalysis, Pictures
from px3ctl.radiography.comparison import Comparison
from px3ctl.radiography.expectation import scope_of
from px3ctl.radiography.scope import Scope
from px3ctl.radiography.stacks import analyze_stacks, pictures_of_each
from px3ctl.storage.layout import POINT_SETTINGS
from px3ctl.storage.runfile import RunFile

_SETTINGS = [field.name for field in fields(Settings)]
_FRAMES = 3  # read of each series


@dataclass(frozen=True)
class Taken:
    """A radiograph in a run file."""

    settings: Settings
    """As read back."""
    flat_step: int
    sample_step: int
    flat_frames: int
    sample_frames: int


def first_radiograph(run: RunFile) -> Taken:
    """The first good sample step, with the flats at its settings that come last before it, or next."""
    if run.procedure not in ("run", "scan", "sequence"):
        raise InputError(f"{run.file}: holds the result of `{run.procedure}`, which has no radiograph")
    table = run.table
    samples = _good(run, table["good"] & (table["kind"] == "sample"), "sample frames")
    settings = Settings(**{name: table[name][samples[0]].item() for name in _SETTINGS})
    is_flat = table["good"] & (table["kind"] == "flat")
    flats = _good(
        run, is_flat & _matching(table, settings, _SETTINGS), "flat frames at the sample's settings"
    )
    earlier = flats[flats < samples[0]]
    flat_step = table["step"][earlier[-1] if earlier.size else flats[0]]
    sample_step = table["step"][samples[0]]
    return Taken(
        settings=settings,
        flat_step=int(flat_step),
        sample_step=int(sample_step),
        flat_frames=int((table["step"][flats] == flat_step).sum()),
        sample_frames=int((table["step"][samples] == sample_step).sum()),
    )


def _good(run: RunFile, rows: NDArray[np.bool_], what: str) -> NDArray[np.intp]:
    if not rows.any():
        raise InputError(
            f"{run.file}: holds no good {what} (it is {run.state}: {run.error or 'no error noted'})"
        )
    return np.flatnonzero(rows)


def _matching(table: dict[str, NDArray[Any]], settings: Settings, names: list[str]) -> NDArray[np.bool_]:
    return np.asarray(np.all([table[name] == getattr(settings, name) for name in names], axis=0))


def overflow_test(run: RunFile, settings: Settings) -> tuple[Any, float] | None:
    """The longest test frame at these settings, and its share of the full exposure."""
    table = run.table
    alike = _matching(table, settings, [name for name in _SETTINGS if name != "exposure_s"])
    tests = np.flatnonzero((table["kind"] == "test") & table["good"] & alike)
    if not tests.size:
        return None
    longest = tests[table["exposure_s"][tests].argmax()]
    (frame,) = run.read_slots(table["slot"][[longest]])
    return frame, float(table["exposure_s"][longest]) / settings.exposure_s


def analyze_run(run: RunFile, experiment: Experiment, **scope_changes: Any) -> ImageAnalysis:
    taken = first_radiograph(run)
    if run.instrument is None:
        raise InputError(f"{run.file}: describes no instrument")
    scope: Scope = replace(scope_of(experiment, run.instrument, taken.settings), **scope_changes)
    return analyze_stacks(
        run.iter_frames("flat", taken.flat_step),
        run.iter_frames("sample", taken.sample_step),
        scope,
        run.instrument,
        reject=experiment.analysis.reject_counter_errors,
        test=overflow_test(run, taken.settings),
    )


def series_of_run(
    run: RunFile, experiment: Experiment, whole: ImageAnalysis, **scope_changes: Any
) -> tuple[int, Iterator[Pictures]]:
    """How many there are, and the images: of each projection of a scan, or else of each sample frame.

    Only frames at the first radiograph's settings count, and all are corrected with its flats.
    """
    taken = first_radiograph(run)
    assert run.instrument is not None
    table = run.table
    is_sample = table["good"] & (table["kind"] == "sample")
    rows = np.flatnonzero(is_sample & _matching(table, taken.settings, _SETTINGS))
    starts = np.flatnonzero(np.diff(table["step"][rows])) + 1 if run.procedure == "scan" else rows.size
    groups = np.split(table["slot"][rows], starts)
    return len(groups), pictures_of_each(
        run.iter_frames("flat", taken.flat_step),
        (run.read_slots(slots) for slots in groups),
        replace(scope_of(experiment, run.instrument, taken.settings), **scope_changes),
        whole,
        reject=experiment.analysis.reject_counter_errors,
    )


def summarize(run: RunFile, experiment: Experiment, analysis: ImageAnalysis) -> dict[str, Any]:
    """The measured CNR beside the prediction for the settings as they really were."""
    radiograph = first_radiograph(run)
    if run.instrument is None or run.optimum is None:
        raise InputError(f"{run.file}: describes no instrument")
    taken = replace(
        run.optimum.best,
        **asdict(radiograph.settings),
        flat_frames=radiograph.flat_frames,
        sample_frames=radiograph.sample_frames,
    )
    comparison = Comparison(experiment, run.instrument, taken, analysis)
    predicted = comparison.predicted
    measured = analysis.cnr[taken.modality]
    changes = flat_changes(run)
    warnings = [
        *run.optimum.warnings,
        *analysis.warnings,
        *comparison.warnings(),
        *flat_drift_warnings(changes),
    ]
    return {
        "plan": asdict(run.optimum.best),
        "actual": {name: getattr(taken, name) for name in POINT_SETTINGS},
        "predicted_cnr": predicted[taken.modality],
        "measured_cnr": measured.value,
        "measured_cnr_uncertainty": measured.uncertainty,
        "predicted_by_modality": predicted,
        "analysis": analysis.to_dict(),
        "flat_changes": list(changes.values()),
        "simulated": run.simulated,
        "warnings": warnings,
    }


def flat_changes(run: RunFile) -> dict[int, float]:
    """By step, each later series' relative change against the first one at the same settings."""
    table = run.table
    rows_by_step = defaultdict(list)
    for row in np.flatnonzero(table["good"] & (table["kind"] == "flat")):
        rows_by_step[int(table["step"][row])].append(row)
    if len(rows_by_step) < 2:
        return {}
    first = {}
    changes = {}
    for step, rows in rows_by_step.items():
        settings = tuple(table[field.name][rows[0]] for field in fields(Settings))
        picked = np.unique(np.linspace(0, len(rows) - 1, _FRAMES).astype(int))
        counts = np.mean([frame.sum(axis=0) for frame in run.read_slots(table["slot"][rows][picked])], axis=0)
        if settings not in first:
            first[settings] = counts
            continue
        # Counter errors and unsteady pixels are at the ends of the differences.
        differences = counts - first[settings]
        low, high = np.percentile(differences, [10, 90])
        usual = (low <= differences) & (differences <= high)
        changes[step] = float(differences[usual].sum() / max(first[settings][usual].sum(), 1))
    return changes


def flat_drift_warnings(changes: dict[int, float]) -> list[str]:
    step = max(changes, key=lambda step: abs(changes[step]), default=None)
    if step is None or abs(changes[step]) <= DRIFT_WARNING:
        return []
    return [
        f"the source drifted: the flats of step {step} are {changes[step]:+.1%} against the first; "
        "scan.flats_every takes flats more often"
    ]
