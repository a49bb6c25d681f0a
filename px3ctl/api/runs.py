"""Run files as results."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from pathlib import Path

from px3ctl.monitor import Monitor, Progress
from px3ctl.report import text
from px3ctl.report.table import as_text
from px3ctl.storage.runfile import RunFile


class Run(RunFile):
    """What `run`, `scan`, `screen`, `calibrate` and `record` return and `open_run` reopens."""

    @property
    def report(self) -> Path:
        return self.file.with_suffix(".html")

    @property
    def measured_cnr(self) -> float:
        """For the plan's modality; of a screening, at its best point. NaN where there is none."""
        summary = self.summary
        return _number(summary["best"]["cnr"] if "best" in summary else summary.get("measured_cnr"))

    @property
    def predicted_cnr(self) -> float:
        """At the actual settings; of a screening, at the model's optimum. NaN where there is none."""
        summary = self.summary
        return _number(
            summary["predicted"]["cnr"] if summary.get("predicted") else summary.get("predicted_cnr")
        )

    def __repr__(self) -> str:
        return f"<px3ctl.Run {self.file}: {self.procedure}, {self.state}>"

    def __str__(self) -> str:
        return self._as_text(("File", str(self.file)))

    def _as_text(self, *more_facts: tuple[str, str]) -> str:
        facts, tables = text.run_facts(self)
        return as_text([*facts, *more_facts], *tables)

    def _repr_html_(self) -> str:
        from px3ctl.report.document import run_html

        return run_html(self, page=False)


def _number(value: float | None) -> float:
    return math.nan if value is None else value


def open_run(path: str | Path | Run) -> Run:
    """Reopen a run file, even an unfinished one, or one that is being written.

    Args:
        path: A file that px3ctl wrote, in this release or an earlier one.

    Returns:
        The `Run`. It never changes the file, and holds it open only while reading.

    Raises:
        InputError: It is no run file, or one of a later release.
    """
    return path if isinstance(path, Run) else Run(path)


def export(
    run: str | Path | Run,
    out: str | Path,
    format: str = "tiff",
    *,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> list[Path]:
    """Write a run's images, or a scan's projections, for other programs.

    Args:
        run: A run file.
        out: The folder. No file in it is replaced.
        format: `"tiff"`, or for a scan `"nxtomo"`.
        progress: Is called with each `Progress`.
        cancel: A `threading.Event` that stops the export.

    Returns:
        The files written.

    Raises:
        InputError: The file has nothing to export in this format.
        StorageError: The files cannot be written.
    """
    from px3ctl.exports.images import export_run

    return export_run(open_run(run), Path(out), format.lower(), Monitor(progress, cancel))
