"""Exporting a run file's images and a scan's projections."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from px3ctl.acquisition.monitor import Monitor
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, suggest
from px3ctl.imaging.average import Average, average
from px3ctl.imaging.counter_errors import Image
from px3ctl.imaging.defects import DEFECTIVE, Mask, find_defects, known_defects
from px3ctl.physics.modalities import MODALITIES
from px3ctl.procedures.radiograph.analysis import first_radiograph
from px3ctl.storage.exporters import DIMENSIONLESS, write_tiff
from px3ctl.storage.nxtomo import TomoEntry, nxtomo_file
from px3ctl.storage.output import check_output, to_json, write_csv, write_text
from px3ctl.storage.runfile import RunFile

log = logging.getLogger(__name__)

FORMATS = ("tiff", "nxtomo")
BINS: tuple[Literal["low", "high"], ...] = ("low", "high")

_QUANTITIES = {
    "KES": "ln(high bin's transmission) - ln(low bin's transmission)",
    "ABS": "transmission of both bins together",
    "LOW": "transmission of the low bin",
    "HIGH": "transmission of the high bin",
}
_LINEAR_QUANTITIES = {
    "KES": "low bin's attenuation - high bin's attenuation",
    "ABS": "mean attenuation of the two bins",
    "LOW": "attenuation in the low bin",
    "HIGH": "attenuation in the high bin",
}


@dataclass(frozen=True)
class Series:
    """A scan's steps in order."""

    is_flat: NDArray[np.bool_]
    angle_deg: NDArray[np.float64]
    images: Callable[[Sequence[int]], Iterator[Image]]
    """Reads the given steps, averaging each to one image (bin, row, column)."""
    mask: Mask


@dataclass(frozen=True)
class _Picture:
    image: Image
    quantity: str
    unit: str


def export_run(run: RunFile, out: Path, kind: str, monitor: Monitor) -> list[Path]:
    if kind not in FORMATS:
        raise InputError(f"format: {kind!r} is not one of {', '.join(FORMATS)}{suggest(kind, FORMATS)}")
    if run.procedure == "scan":
        return _export_scan(run, out, kind, monitor)
    if kind == "nxtomo":
        raise InputError(f"{run.file}: only a scan can be exported as NXtomo")
    return _export_images(run, out)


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


def _export_images(run: RunFile, out: Path) -> list[Path]:
    pictures = {out / f"{name}.tif": picture for name, picture in _pictures(run).items()}
    if not pictures:
        raise InputError(f"{run.file}: holds no images (it is a {run.procedure} file, {run.state})")
    check_output(out, [path.name for path in pictures])
    pixel_um = run.instrument.sample_pixel_um if run.instrument else run.summary.get("pixel_um")
    facts = export_facts(run, _image_settings(run))
    for path, picture in pictures.items():
        image = picture.image
        write_tiff(path, [image], image.shape, pixel_um, picture.quantity, unit=picture.unit, facts=facts)
    return list(pictures)


def _pictures(run: RunFile) -> dict[str, _Picture]:
    summary = run.summary
    analysis = summary.get("analysis", {})
    is_linear = summary.get("linear", False)
    quantities = _LINEAR_QUANTITIES if is_linear else _QUANTITIES
    unit = "that of the input images" if is_linear else DIMENSIONLESS
    pictures = {}
    for name, image in run.images.items():
        weights = analysis.get("weights", {}).get(name, {})
        terms = " ".join(f"{weight:+.4g} * {channel}" for channel, weight in weights.items() if weight)
        quantity = quantities.get(name) or f"{MODALITIES[name].description} {terms}".strip()
        pictures[name] = _Picture(image, f"{name}: {quantity}", unit)
    maps = zip(analysis.get("density_materials", []), run.arrays().get("density_g_cm2", []), strict=False)
    for number, (material, image) in enumerate(maps, 1):
        pictures[f"density_{number}"] = _Picture(image, f"projected density of {material}", "g/cm2")
    return pictures


def _image_settings(run: RunFile) -> dict[str, Any]:
    """The settings at which the images were taken, as far as the file knows them."""
    if run.procedure in ("run", "sequence"):
        return asdict(first_radiograph(run).settings)
    summary = run.summary
    known = summary.get("best") or summary.get("plan", {}) | summary.get("actual", {})
    return {field.name: known[field.name] for field in fields(Settings) if field.name in known}


def _export_scan(run: RunFile, out: Path, kind: str, monitor: Monitor) -> list[Path]:
    settings = first_radiograph(run).settings
    config = run.instrument
    if config is None:
        raise InputError(f"{run.file}: describes no instrument")
    series = _series(run, monitor)
    if run.state != "complete":
        log.warning("%s: the scan is unfinished; it has %d projections", run.file, (~series.is_flat).sum())
    size = 8 * series.is_flat.size * config.detector.rows * config.detector.columns
    write = _write_nxtomo if kind == "nxtomo" else _write_stacks
    return write(run, config, settings, series, out, size)


def _write_nxtomo(
    run: RunFile, config: InstrumentConfig, settings: Settings, series: Series, out: Path, size: int
) -> list[Path]:
    path = out / "scan.nx"
    check_output(out, [path.name], size)
    with nxtomo_file(path, config, title=run.title, started=run.started) as file:
        stacks = []
        for name in BINS:
            entry = TomoEntry(
                name=name,
                quantity=f"{name} bin",
                unit="counts",
                is_flat=series.is_flat,
                angle_deg=series.angle_deg,
                settings=settings,
                bin=name,
                mask=series.mask,
            )
            stacks.append(file.add(entry))
        for index, frame in enumerate(series.images(range(series.is_flat.size))):
            for stack, image in zip(stacks, frame, strict=True):
                stack.write(index, image)
    return [path]


def _write_stacks(
    run: RunFile, config: InstrumentConfig, settings: Settings, series: Series, out: Path, size: int
) -> list[Path]:
    stacks = {out / f"{name}_{what}.tif": (name, what) for name in BINS for what in ("projections", "flats")}
    angles_path = out / "angles.csv"
    facts_path = out / "settings.json"
    paths = [*stacks, angles_path, facts_path]
    check_output(out, [path.name for path in paths], size)
    facts = export_facts(run, asdict(settings))
    for path, (name, what) in stacks.items():
        wanted = np.flatnonzero(series.is_flat == (what == "flats")).tolist()
        index = BINS.index(name)
        write_tiff(
            path,
            (frame[index] for frame in series.images(wanted)),
            (len(wanted), *config.detector.frame_shape[1:]),
            config.sample_pixel_um,
            f"{what}, mean counts of one frame in the {name} bin",
            unit="counts",
            facts=facts,
        )
    write_csv(angles_path, ["projection", "angle_deg"], enumerate(series.angle_deg[~series.is_flat]))
    write_text(facts_path, to_json(facts, indent=2) + "\n")
    return paths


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
