"""Exporting a run file's images and a scan's projections."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from px3ctl.acquisition.monitor import Monitor
from px3ctl.errors import InputError, suggest
from px3ctl.imaging.average import Average, average
from px3ctl.imaging.counter_errors import Image
from px3ctl.imaging.defects import DEFECTIVE, find_defects, known_defects
from px3ctl.procedures.radiograph.analysis import first_radiograph
from px3ctl.storage.exporters import BINS, Series, write_nxtomo, write_tiff
from px3ctl.storage.output import check_output, write_csv
from px3ctl.storage.runfile import RunFile

log = logging.getLogger(__name__)

FORMATS = ("tiff", "nxtomo")


def export_run(run: RunFile, out: Path, kind: str, monitor: Monitor) -> list[Path]:
    if kind not in FORMATS:
        raise InputError(f"format: {kind!r} is not one of {', '.join(FORMATS)}{suggest(kind, FORMATS)}")
    if run.procedure == "scan":
        return _export_scan(run, out, kind, monitor)
    if kind == "nxtomo":
        raise InputError(f"{run.file}: only a scan can be exported as NXtomo")
    images = dict(run.images)
    if not images:
        raise InputError(f"{run.file}: holds no images (it is a {run.procedure} file, {run.state})")
    images |= {
        f"density_{index}": image for index, image in enumerate(run.arrays().get("density_g_cm2", []), 1)
    }
    paths = [out / f"{name}.tif" for name in images]
    check_output(out, [path.name for path in paths])
    pixel_um = run.instrument.sample_pixel_um if run.instrument else run.summary.get("pixel_um")
    for path, image in zip(paths, images.values(), strict=True):
        write_tiff(path, [image], image.shape, pixel_um, _note(run))
    return paths


def _note(run: RunFile) -> str:
    return f"px3ctl: {run.title}" + (" (simulated)" if run.simulated else "")


def _export_scan(run: RunFile, out: Path, kind: str, monitor: Monitor) -> list[Path]:
    settings = first_radiograph(run).settings
    config = run.instrument
    if config is None:
        raise InputError(f"{run.file}: describes no instrument")
    series = _series(run, monitor)
    if run.state != "complete":
        log.warning("%s: the scan is unfinished; it has %d projections", run.file, (~series.is_flat).sum())
    shape = config.detector.frame_shape[1:]
    stacks = [
        (f"{name}_{what}.tif", index, what)
        for index, name in enumerate(BINS)
        for what in ("projections", "flats")
    ]
    names = ["scan.nx"] if kind == "nxtomo" else [*(name for name, _, _ in stacks), "angles.csv"]
    check_output(out, names, 8 * series.is_flat.size * shape[0] * shape[1])
    if kind == "nxtomo":
        write_nxtomo(out / names[0], series, run.title, run.started, config, settings)
    else:
        for name, index, what in stacks:
            wanted = np.flatnonzero(series.is_flat == (what == "flats")).tolist()
            images = (image[index] for image in series.images(wanted))
            write_tiff(out / name, images, (len(wanted), *shape), config.sample_pixel_um, _note(run))
        write_csv(out / names[-1], ["projection", "angle_deg"], enumerate(series.angle_deg[~series.is_flat]))
    return [out / name for name in names]


def _series(run: RunFile, monitor: Monitor) -> Series:
    """Counter errors are left out and defects filled in, since reconstruction tolerates neither."""
    table = run.table
    rows = np.flatnonzero(table["good"] & (table["kind"] != "test"))
    steps = np.split(rows, np.flatnonzero(np.diff(table["step"][rows])) + 1)
    first_rows = [step[0] for step in steps]
    is_flat = table["kind"][first_rows] == "flat"
    reject = run.experiment is None or run.experiment.analysis.reject_counter_errors

    def mean_of(index: int, flat: Average | None) -> Average:
        frames = run.read_slots(table["slot"][steps[index]])
        return average(frames, reject) if flat is None else average(frames, flat.screened, flat.mean)

    flat = mean_of(int(is_flat.argmax()), None)
    mask = run.arrays().get("mask")
    if mask is None:  # an unfinished scan has no results
        mask = known_defects(flat.mean.shape, run.instrument) | find_defects(flat)

    def images(wanted: Sequence[int]) -> Iterator[Image]:
        for done, index in enumerate(wanted, 1):
            mean = mean_of(index, None if is_flat[index] else flat).mean
            yield _filled(np.where(mask & DEFECTIVE, np.nan, mean))
            monitor.report("steps", done, len(wanted))

    # Flats take the angle of the projection nearest them.
    projections = np.flatnonzero(~is_flat)
    nearest = projections[
        np.minimum(np.searchsorted(projections, np.arange(len(steps))), projections.size - 1)
    ]
    return Series(is_flat, table["angle_deg"][first_rows][nearest], images, mask)


def _filled(image: Image) -> Image:
    """Interpolate over NaN along each row."""
    columns = np.arange(image.shape[-1])
    for line in image.reshape(-1, columns.size):
        missing = np.isnan(line)
        if missing.any():
            line[missing] = (
                0 if missing.all() else np.interp(columns[missing], columns[~missing], line[~missing])
            )
    return image
