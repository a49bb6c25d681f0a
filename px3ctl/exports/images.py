"""Exporting a run file's images and a scan's projections."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

from px3ctl.config.settings import Settings
from px3ctl.errors import InputError, suggest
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
from px3ctl.storage.tiff import DIMENSIONLESS, TiffStack, tiff_stack, write_tiff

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


@dataclass(frozen=True)
class _Picture:
    image: Image
    quantity: str
    unit: str


def export_run(run: RunFile, out: Path, kind: str, monitor: Monitor) -> list[Path]:
    if kind not in FORMATS:
        raise InputError(f"format: {kind!r} is not one of {', '.join(FORMATS)}{suggest(kind, FORMATS)}")
    if run.procedure == "scan":
        export = ScanExport(ScanIndex(run), monitor)
        return export.write_nxtomo(out) if kind == "nxtomo" else export.write_tiffs(out)
    if kind == "nxtomo":
        raise InputError(f"{run.file}: only a scan can be exported as NXtomo")
    if run.procedure == "run" and run.experiment and run.experiment.series.count > 1:
        return _export_series(run, out, monitor)
    return _export_images(run, out)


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
    arrays = run.arrays()
    for element, image in zip(analysis.get("elements", []), arrays.get("amount_mg_cm2", []), strict=False):
        pictures[f"{element}_mg_cm2"] = _Picture(image, f"projected amount of {element}", "mg/cm2")
    maps = zip(analysis.get("density_materials", []), arrays.get("density_g_cm2", []), strict=False)
    for number, (material, image) in enumerate(maps, 1):
        pictures[f"density_{number}"] = _Picture(image, f"projected density of {material}", "g/cm2")
    amounts = zip(analysis.get("elements", []), run.arrays().get("amount_mg_cm2", []), strict=False)
    for symbol, image in amounts:
        pictures[f"{symbol}_mg_cm2"] = _Picture(image, f"projected amount of {symbol}", "mg/cm2")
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
    paths = {name: out / f"{name}_series.tif" for name in ("ABS", "KES")}
    times_path = out / "times.csv"
    shape = len(index.turns), *index.config.detector.frame_shape[1:]
    check_output(out, [path.name for path in (*paths.values(), times_path)], 8 * math.prod(shape))
    first = _export_images(run, out) if run.images else []
    facts = export_facts(run, asdict(index.settings[0]))
    pixel_um = index.config.sample_pixel_um
    with ExitStack() as files:
        stacks = {
            name: files.enter_context(tiff_stack(path, shape, pixel_um, _QUANTITIES[name], facts=facts))
            for name, path in paths.items()
        }
        for number, images in enumerate(series_images(index)):
            for name, stack in stacks.items():
                stack.write(number, images[name])
            monitor.report("steps", number + 1, shape[0])
    write_csv(times_path, ["image", "time_s"], enumerate(times_s(index)))
    return [*first, *paths.values(), times_path]


def write_frame_stacks(out: Path, series: Iterable[Pictures], count: int, pixel_um: float | None) -> None:
    """`KES_frames.tif` and so on, with `count` pages each. Only one frame is in memory at a time."""
    stacks: dict[str, TiffStack] = {}
    with ExitStack() as files:
        for index, pictures in enumerate(series):
            pages = list(_pages(pictures))
            if not index:
                size = count * sum(image.nbytes for *_, image in pages)
                check_output(out, [name for name, *_ in pages], size)
            for name, quantity, unit, image in pages:
                if name not in stacks:
                    stack = tiff_stack(out / name, (count, *image.shape), pixel_um, quantity, unit=unit)
                    stacks[name] = files.enter_context(stack)
                stacks[name].write(index, image)


def _pages(pictures: Pictures) -> Iterator[tuple[str, str, str, Image]]:
    """Each image with its file's name, its quantity and its unit."""
    for name, image in pictures.images.items():
        yield f"{name}_frames.tif", f"{name}: {MODALITIES[name].description}", DIMENSIONLESS, image
    for number, (material, image) in enumerate(pictures.density_maps.items(), 1):
        yield f"density_{number}_frames.tif", f"projected density of {material}", "g/cm2", image
    for symbol, image in pictures.amount_maps.items():
        yield f"{symbol}_mg_cm2_frames.tif", f"projected amount of {symbol}", "mg/cm2", image
