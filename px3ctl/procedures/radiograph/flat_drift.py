"""Comparing all the series of flats in a run file."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import fields

import numpy as np

from px3ctl.config.settings import Settings
from px3ctl.imaging.open_beam import DRIFT_WARNING
from px3ctl.storage.runfile import RunFile

_FRAMES = 3  # read of each series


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
