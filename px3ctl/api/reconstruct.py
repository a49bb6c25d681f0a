"""From a scan to volumes."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from px3ctl.api.runs import Run, open_run
from px3ctl.config.instrument import load_instrument
from px3ctl.config.search import element_symbols
from px3ctl.errors import InputError
from px3ctl.monitor import Monitor, Progress
from px3ctl.report import scan_text
from px3ctl.report.table import as_text
from px3ctl.storage.output import check_output, whole_folder, write_text
from px3ctl.storage.volume import VolumeFile

log = logging.getLogger(__name__)

_REPORT = "volume.html"


class Volume(VolumeFile):
    """What `reconstruct` returns and `open_volume` reopens."""

    @property
    def report(self) -> Path:
        return self.file.with_suffix(".html")

    def __repr__(self) -> str:
        return f"<px3ctl.Volume {self.file}: {', '.join(self.units)}>"

    def __str__(self) -> str:
        return as_text(scan_text.volume_facts(self), *scan_text.region_tables(self))

    def _repr_html_(self, page: bool = False) -> str:
        from px3ctl.report.volume import volume_html

        return volume_html(self, page=page)


def open_volume(path: str | Path) -> Volume:
    """Reopen a reconstruction.

    Args:
        path: A volume.h5.

    Returns:
        The `Volume`. It never changes the file.

    Raises:
        InputError: It is no volume file, or one of a later release.
    """
    return Volume(path)


def reconstruct(
    scan: str | Path | Run,
    out: str | Path,
    *,
    binning: int | None = None,
    slices: str | tuple[int, int] | None = None,
    quick: bool = False,
    filter: str = "ramp",
    rings: str = "pixels",
    axis_offset_px: float | None = None,
    axis_tilt_deg: float | None = None,
    elements: Sequence[str] | None = None,
    maps: Sequence[str] | None = None,
    regions: Mapping[str, str] | None = None,
    calibration: str | Path | None = None,
    threads: int | None = None,
    progress: Callable[[Progress], None] | None = None,
    cancel: threading.Event | None = None,
) -> Volume:
    """Reconstruct a scan into a map of each element in mg/mL, and of attenuation and KES in 1/cm.

    It writes a TIFF for each map, volume.h5 and volume.html. If it is stopped or fails, it leaves nothing.

    Args:
        scan: The file of a scan, finished or not.
        out: The folder for the results. No file in it is replaced.
        binning: The detector's pixels along the side of a voxel. By default the experiment's `scan.binning`.
        slices: `"FIRST:STOP"` or both numbers: which of the binned slices to make, from 0, without the last.
        quick: Make the central slice alone.
        filter: `"ramp"`, or with less noise and more blur `"shepp-logan"`, `"cosine"` or `"hann"`.
        rings: `"pixels"`, `"stripes"` for whole faulty columns, or `"none"`.
        axis_offset_px: The rotation axis, in unbinned pixels from the centre towards rising columns. By
            default it is found from the data.
        axis_tilt_deg: Likewise; positive where the axis runs towards rising columns as the rows rise.
        elements: What to decompose into, in place of the experiment's `search.elements`.
        maps: Which maps to make: elements, `"KES"`, or a KES by its name. The attenuation is always made.
        regions: By name, as `"x=10:50,y=0:40"` or `"x=60,y=80,r=10"` in voxels, with `z=2:9` for some slices
            only; or the name of a mask image or an ImageJ ROI file. By default they are found.
        calibration: A calibration file to use in place of the scan's own.
        threads: By default, one for each core.
        progress: Is called with each `Progress`.
        cancel: A `threading.Event` that stops the reconstruction.

    Returns:
        The `Volume`.

    Raises:
        InputError: The file is no scan, an argument does not suit it, or a result exists already.
        StorageError: The results cannot be written.
        Cancelled: By `cancel`.
    """
    from px3ctl.reconstruction.pipeline import VOLUME_FILE, Reconstruction
    from px3ctl.reconstruction.request import Request
    from px3ctl.storage.scan_index import ScanIndex

    try:
        symbols = None if elements is None else element_symbols(_names(elements))
    except ValueError as error:
        raise InputError(f"elements: {error}") from None
    request = Request(
        binning=binning,
        slices=slices,
        quick=quick,
        filter=filter.lower(),
        rings=rings.lower(),
        axis_offset_px=axis_offset_px,
        axis_tilt_deg=axis_tilt_deg,
        elements=symbols,
        maps=None if maps is None else _names(maps),
        regions=dict(regions or {}),
        threads=threads,
    )
    run = open_run(scan)
    if run.procedure != "scan":
        raise InputError(f"{run.file}: holds the result of `{run.procedure}`, not a scan")
    index = ScanIndex(run)
    config = load_instrument(index.config, calibration=calibration)
    reconstruction = Reconstruction(index, config, request, Monitor(progress, cancel))
    folder = Path(out)
    check_output(folder, [*reconstruction.file_names, _REPORT], reconstruction.disk_bytes)
    with whole_folder(folder) as partial:
        reconstruction.write(partial)
    volume = Volume(folder / VOLUME_FILE)
    try:
        write_text(volume.report, volume._repr_html_(page=True))
    except Exception as error:
        log.warning("the volumes are stored, but their report failed (%s)", error)
    return volume


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given)
