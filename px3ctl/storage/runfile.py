"""Reading a run file."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from px3ctl.config import version1
from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.schema import validate
from px3ctl.errors import InputError
from px3ctl.planning.plan import Maps, Plan, Plans, plan_from_dict
from px3ctl.storage import layout
from px3ctl.storage.hdf5 import open_unshared


class RunFile:
    """A file that px3ctl wrote, finished or not. It is opened for each access and never changed."""

    def __init__(self, path: str | Path) -> None:
        self.file = Path(path)
        with open_unshared(self.file) as file:
            if file.attrs.get("format") != layout.FORMAT:
                raise InputError(f"{self.file}: not a px3ctl run file")
            self.format_version = int(file.attrs["format_version"])
            if self.format_version not in layout.READABLE_VERSIONS:
                raise InputError(
                    f"{self.file}: format version {self.format_version} is "
                    "not known to this px3ctl; upgrade it"
                )
            self.title: str = file["entry/title"][()].decode()
            self.started: str = file["entry/start_time"][()].decode()
            record = file["entry/px3ctl"]
            self.procedure: str = record["procedure"][()].decode()
            self.simulated = bool(record["simulated"][()])
            self.seed = int(record["seed"][()])
            self.versions: dict[str, str] = json.loads(record["versions"][()])
            self.options: dict[str, Any] = json.loads(record["options"][()])
            resumptions = json.loads(record["resumptions"][()]) if "resumptions" in record else []
            self.resumptions = tuple(layout.Resumption(**entry) for entry in resumptions)

    @property
    def state(self) -> str:
        """complete; acquired, with all frames but no results; failed; interrupted; or acquiring.

        A killed acquisition also says acquiring.
        """
        with open_unshared(self.file) as file:
            state = str(file["entry/px3ctl/state"][()].decode(errors="replace"))
            # A program that had the file open for writing can put it back as it found it.
            is_undone = state == "complete" and "entry/results/summary" not in file
        return "acquired" if is_undone else state

    @property
    def times(self) -> dict[str, float]:
        """`beam_time_s` and `duration_s` so far, on the instrument's clock."""
        with open_unshared(self.file) as file:
            return {name: float(file["entry/px3ctl"][name][()]) for name in layout.TIMES}

    @property
    def error(self) -> str:
        return self._text("px3ctl/error")

    @cached_property
    def experiment(self) -> Experiment | None:
        data = self._described("px3ctl/experiment")
        return validate(Experiment, data, str(self.file)) if data else None

    @cached_property
    def instrument(self) -> InstrumentConfig | None:
        data = self._described("px3ctl/instrument")
        return validate(InstrumentConfig, data, str(self.file)) if data else None

    @cached_property
    def optimum(self) -> Plans | None:
        """What the optimiser found before the acquisition, maps included."""
        data = json.loads(self._text("px3ctl/optimum"))
        if not data:
            return None
        maps = None
        if axes := self._group("prediction"):
            maps = Maps(
                axes["voltage_kv"], axes["threshold_kev"], self._group("prediction/cnr"), axes["verdict"]
            )
        return Plans.from_dict(data, maps)

    @property
    def summary(self) -> dict[str, Any]:
        """The results, as the command's --json prints them; empty unless the state is complete."""
        return dict(self._described("results/summary")) if self.state == "complete" else {}

    @property
    def plan(self) -> Plan | None:
        """The plan carried out; of a screening, the best one measured.

        A scan for element maps has none: its several exposures are in `optimum.spectral`.
        """
        if self.procedure == "scan" and self.optimum and self.optimum.spectral:
            return None
        data = self.summary.get("best")
        if data:
            return plan_from_dict(data)
        return self.optimum.best if self.optimum else None

    @property
    def images(self) -> dict[str, NDArray[np.float32]]:
        return self.arrays("images")

    def arrays(self, group: str = "") -> dict[str, NDArray[Any]]:
        """The arrays in /entry/results, or in one of its groups."""
        return self._group(f"results/{group}") if self.state == "complete" else {}

    @property
    def table(self) -> dict[str, NDArray[Any]]:
        """One row for each stored frame: its slot, kind, whether it is good, and the actual settings."""
        with open_unshared(self.file) as file:
            stored = file["entry"].get("frames", {})
            # The marks first: during an acquisition they are written last.
            names = [name for name in reversed(layout.COLUMNS) if name in stored]
            columns = {name: stored[name][()] for name in names}
        filled = np.flatnonzero(columns.get("kind", []))
        table: dict[str, NDArray[Any]] = {"slot": filled}
        for name in layout.COLUMNS:
            values = columns[name][filled] if name in columns else self._absent_column(name, filled.size)
            table[name] = np.array(layout.CODES[name])[values] if name in layout.CODES else values
        table["good"] = table["good"] > 0
        return table

    def _absent_column(self, name: str, rows: int) -> NDArray[Any]:
        """Version 1 has no time of day or further motors, and has the focus and count mode in its plan."""
        if rows and self.optimum and name in layout.CODES:
            return np.full(rows, layout.CODES[name].index(getattr(self.optimum.best, name)))
        return np.full(rows, math.nan) if rows else np.empty(0, int)

    def frames(self, kind: str, step: int | None = None) -> NDArray[np.uint16]:
        """The good frames of a kind (flat, sample, dark or test), as (frame, bin, row, column)."""
        frames = list(self.iter_frames(kind, step))
        shape = self.instrument.detector.frame_shape if self.instrument else (2, 0, 0)
        return np.stack(frames) if frames else np.empty((0, *shape), np.uint16)

    def iter_frames(self, kind: str, step: int | None = None) -> Iterator[NDArray[np.uint16]]:
        """The same one at a time, for files larger than memory."""
        if kind not in layout.KINDS[1:]:
            raise InputError(f"{kind!r} is not a kind of frame ({', '.join(layout.KINDS[1:])})")
        table = self.table
        wanted = (table["kind"] == kind) & table["good"] & (step is None or table["step"] == step)
        return self.read_slots(table["slot"][wanted])

    def read_slots(self, slots: NDArray[np.intp]) -> Iterator[NDArray[np.uint16]]:
        """The frames in the given slots of `table`, good or not."""
        with open_unshared(self.file) as file:
            frames = file[layout.DATA]
            for slot in slots:
                yield frames[slot]

    def _described(self, name: str) -> Any:
        """Stored JSON that may name substances."""
        data = json.loads(self._text(name))
        return version1.upgraded(data) if self.format_version == 1 else data

    def _text(self, name: str) -> str:
        with open_unshared(self.file) as file:
            return str(file["entry"][name][()].decode(errors="replace"))

    def _group(self, name: str) -> dict[str, NDArray[Any]]:
        with open_unshared(self.file) as file:
            items = file["entry"].get(name, {}).items()
            return {k: v[()] for k, v in items if isinstance(v, h5py.Dataset) and v.dtype.kind in "fiub"}


def export_facts(run: RunFile, settings: dict[str, Any]) -> dict[str, Any]:
    """What an exported file says of its origin: the sample, these settings and the geometry."""
    facts = {"sample": run.title, "started": run.started, "simulated": run.simulated, **settings}
    config = run.instrument
    if config is not None:
        facts["filters"] = ", ".join(layer.label for layer in config.source.filters) or "none"
        facts["source_object_mm"] = config.geometry.source_object_mm
        facts["source_detector_mm"] = config.geometry.source_detector_mm
        facts["detector_pixel_um"] = config.detector.pixel_um
        facts["sample_pixel_um"] = config.sample_pixel_um
    return facts
