"""Exporting a run file's images and a scan's projections."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any, NamedTuple

from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, not_one_of
from px3ctl.exports.projections import ScanExport
from px3ctl.monitor import Monitor
from px3ctl.physics.modalities import MODALITIES
from px3ctl.processing.outliers import Image
from px3ctl.radiography.analysis import Pictures
from px3ctl.radiography.run_analysis import first_radiograph
from px3ctl.reconstruction.projections import series_images, times_s
from px3ctl.storage.output import check_output, write_csv
from px3ctl.storage.runfile import RunFile, export_facts
from px3ctl.storage.scan_index import ScanIndex
from px3ctl.storage.tiff import DIMENSIONLESS, Metadata, TiffStack, tiff_stack

FORMATS = ("tiff", "nxtomo")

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


class _Picture(NamedTuple):
    image: Image
    quantity: str
    unit: str = DIMENSIONLESS


def export_run(run: RunFile, out: Path, kind: str, monitor: Monitor) -> list[Path]:
    if kind not in FORMATS:
        raise InputError(f"format: {not_one_of(kind, FORMATS)}")
    if run.procedure == "scan":
        export = ScanExport(ScanIndex(run), monitor)
        return export.write_nxtomo(out) if kind == "nxtomo" else export.write_tiffs(out)
    if kind == "nxtomo":
        raise InputError(f"{run.file}: only a scan can be exported as NXtomo")
    if run.procedure == "run" and run.experiment and run.experiment.series.count > 1:
        return _export_series(run, out, monitor)
    return _export_images(run, out)


def _export_images(run: RunFile, out: Path) -> list[Path]:
    pictures = _pictures(run)
    if not pictures:
        raise InputError(f"{run.file}: holds no images (it is a {run.procedure} file, {run.state})")
    pixel_um = run.instrument.sample_pixel_um if run.instrument else run.summary.get("pixel_um")
    return _write_stacks(out, "", [pictures], (), pixel_um, export_facts(run, _image_settings(run)))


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
    arrays = run.arrays()
    amounts = zip(analysis.get("elements", []), arrays.get("amount_mg_cm2", []), strict=False)
    densities = zip(analysis.get("density_materials", []), arrays.get("density_g_cm2", []), strict=False)
    return pictures | _maps(dict(amounts), dict(densities))


def _maps(amounts: Mapping[str, Image], densities: Mapping[str, Image]) -> dict[str, _Picture]:
    """The maps of the elements and of the basis materials, by the stems of their files."""
    pictures = {}
    for symbol, image in amounts.items():
        pictures[f"{symbol}_mg_cm2"] = _Picture(image, f"projected amount of {symbol}", "mg/cm2")
    for number, (material, image) in enumerate(densities.items(), 1):
        pictures[f"density_{number}"] = _Picture(image, f"projected density of {material}", "g/cm2")
    return pictures


def _image_settings(run: RunFile) -> dict[str, Any]:
    """The settings at which the images were taken, as far as the file knows them."""
    if run.procedure in ("run", "sequence"):
        return asdict(first_radiograph(run).settings)
    summary = run.summary
    known = summary.get("best") or summary.get("plan", {}) | summary.get("actual", {})
    return {field.name: known[field.name] for field in fields(Settings) if field.name in known}


def _export_series(run: RunFile, out: Path, monitor: Monitor) -> list[Path]:
    """The first radiograph's images, and a stack of ABS and of KES through time."""
    index = ScanIndex(run)
    count = len(index.turns)
    size = 8 * count * math.prod(index.config.detector.frame_shape[1:])
    check_output(out, ["ABS_series.tif", "KES_series.tif", "times.csv"], size)
    first = _export_images(run, out) if run.images else []

    def series() -> Iterator[dict[str, _Picture]]:
        for number, (images, _) in enumerate(series_images(index), 1):
            yield {name: _Picture(images[name], _QUANTITIES[name]) for name in ("ABS", "KES")}
            monitor.report("steps", number, count)

    facts = export_facts(run, asdict(index.settings[0]))
    stacks = _write_stacks(out, "_series", series(), (count,), index.config.sample_pixel_um, facts)
    write_csv(out / "times.csv", ["image", "time_s"], enumerate(times_s(index)))
    return [*first, *stacks, out / "times.csv"]


def write_frame_stacks(out: Path, series: Iterable[Pictures], count: int, pixel_um: float | None) -> None:
    """`KES_frames.tif` and so on, with `count` pages each. Only one frame is in memory at a time."""

    def pages(frame: Pictures) -> dict[str, _Picture]:
        images = {
            name: _Picture(image, f"{name}: {MODALITIES[name].description}")
            for name, image in frame.images.items()
        }
        return images | _maps(frame.amount_maps, frame.density_maps)

    _write_stacks(out, "_frames", map(pages, series), (count,), pixel_um, {})


def _write_stacks(
    out: Path,
    suffix: str,
    series: Iterable[dict[str, _Picture]],
    pages: tuple[int, ...],
    pixel_um: float | None,
    facts: Metadata,
) -> list[Path]:
    """A TIFF for each name, with a page for each item of the series. `pages` is (count,), or () for one."""
    paths: dict[str, Path] = {}
    stacks: dict[str, TiffStack] = {}
    with ExitStack() as files:
        for number, pictures in enumerate(series):
            if number == 0:
                paths = {name: out / f"{name}{suffix}.tif" for name in pictures}
                size = math.prod(pages) * sum(picture.image.nbytes for picture in pictures.values())
                check_output(out, [path.name for path in paths.values()], size)
                for name, (image, quantity, unit) in pictures.items():
                    shape = *pages, *image.shape
                    stack = tiff_stack(paths[name], shape, pixel_um, quantity, unit=unit, facts=facts)
                    stacks[name] = files.enter_context(stack)
            for name, picture in pictures.items():
                stacks[name].write(number, picture.image)
    return list(paths.values())
