"""Adding to a run file what should have followed its acquisition."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from pathlib import Path

from px3ctl.api.runs import Run, open_run
from px3ctl.config.calibration import Calibration
from px3ctl.errors import InputError
from px3ctl.procedures import job
from px3ctl.procedures.job import stored_job
from px3ctl.storage.output import write_text

log = logging.getLogger(__name__)


def finish(run: str | Path | Run, *, regions: Mapping[str, str] | None = None) -> Run:
    """Add the results and the report to an acquisition whose analysis or report failed.

    No device is touched, and nothing that exists is replaced.

    Args:
        run: A run file that has all its frames.
        regions: By material, as `"x=10:50,y=0:40"`, in place of the experiment's. The file keeps them.

    Returns:
        The finished `Run`.

    Raises:
        InputError: Frames are missing, or regions are given for a file that has its results.
    """
    result = Run(open_run(run).file)
    if result.state != "complete":
        job.finish(*stored_job(result, regions))
    elif regions:
        raise InputError(f"{result.file}: has its results; for other regions use `px3ctl analyze`")
    result = Run(result.file)
    write_missing_files(result, needs_report=True)
    return result


def write_missing_files(run: Run, *, needs_report: bool) -> None:
    """Write what belongs beside a complete file. Unless it is needed, a report that fails is a warning."""
    calibration_file = run.file.with_name("calibration.json")
    if run.procedure == "calibrate" and not calibration_file.exists():
        calibration = Calibration.model_validate(run.summary["calibration"])
        write_text(calibration_file, calibration.model_dump_json() + "\n")
    try:
        from px3ctl.report.document import write_report

        write_report(run)
    except Exception as error:
        if needs_report:
            raise
        log.warning(
            "the results are stored, but the report failed (%s); try `px3ctl finish %s`", error, run.file
        )
