"""Writing the detector response as a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from px3ctl.config.instrument import InstrumentLike, load_instrument
from px3ctl.config.response_table import pack
from px3ctl.errors import InputError, suggest
from px3ctl.physics.grid import ENERGY_KEV, MAX_KEV
from px3ctl.physics.response import CountsTable
from px3ctl.pixirad import COUNT_MODES, DEFAULT_COUNT_MODE
from px3ctl.planning.calibrated import Parameters, fit_holds
from px3ctl.storage.output import check_output, whole_file

_THRESHOLD_KEV = np.arange(0.5, MAX_KEV + 10.1, 0.25)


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
        hint = suggest(wanted, COUNT_MODES)
        raise InputError(f"count_mode: {wanted!r} is not one of {', '.join(COUNT_MODES)}{hint}")
    check_output(path.parent, [path.name])

    parameters = Parameters.of(calibration, mode) if calibration and fit_holds(config) else Parameters()
    counts = parameters.response(config.detector, mode).kernel(_THRESHOLD_KEV)
    # Beyond a table's last energy nothing is known, and the new table must not pretend otherwise.
    known = (table.table.incident_kev[-1] if table else MAX_KEV) >= ENERGY_KEV
    written = CountsTable(ENERGY_KEV[known].round(2), _THRESHOLD_KEV, counts[known].round(6))
    with whole_file(path) as partial:
        partial.write_bytes(pack(written, mode))
    return path
