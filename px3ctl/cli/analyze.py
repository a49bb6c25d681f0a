"""Commands for data already taken."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Annotated, Any

import typer

import px3ctl
from px3ctl import pixirad
from px3ctl.cli.common import (
    JsonOption,
    OutOption,
    ReportOption,
    app,
    progress_bars,
    show,
    show_run,
)
from px3ctl.errors import InputError

RunArgument = Annotated[
    Path, typer.Argument(metavar="RUN_FILE", help="A file that px3ctl wrote, such as run.h5.")
]
RegionsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--roi",
        metavar="NAME=REGION",
        help="A box, as in rock=x=10:50,y=0:40, or a circle, as in rod=x=60,y=80,r=10; x is the column and y "
        "the row, from 0. Give two or more. REGION may also be a mask image, an ImageJ ROI file, R0:R1,C0:C1 "
        "or circle:ROW,COLUMN,RADIUS. An ImageJ file without NAME= gives its regions under their own names.",
    ),
]


def _files(what: str) -> Any:
    return typer.Option(metavar="FILES", help=f"{what} Repeat it, or quote a pattern.")


def _regions(options: list[str] | None) -> dict[str, str]:
    from px3ctl.config.region import regions_by_name

    return regions_by_name(options or [])


@app.command()
def analyze(
    run: Annotated[
        Path | None, typer.Argument(metavar="[RUN_FILE]", help="A file written by run, scan or screen.")
    ] = None,
    low: Annotated[list[str] | None, _files("Sample images of the low bin.")] = None,
    high: Annotated[list[str] | None, _files("Sample images of the high bin.")] = None,
    frames: Annotated[list[str] | None, _files("Sample images of both bins in turn.")] = None,
    flat_low: Annotated[list[str] | None, _files("Flat field images of the low bin.")] = None,
    flat_high: Annotated[list[str] | None, _files("Flat field images of the high bin.")] = None,
    flats: Annotated[list[str] | None, _files("Flat field images of both bins in turn.")] = None,
    linear: Annotated[
        bool, typer.Option("--linear", help="The images are attenuation: no flat field, no logarithm.")
    ] = False,
    roi: RegionsOption = None,
    contrast: Annotated[
        tuple[str, str] | None, typer.Option(metavar="NAME NAME", help="The two regions to compare.")
    ] = None,
    reject: Annotated[
        bool | None,
        typer.Option("--reject/--no-reject", help="Reject counter errors as outliers, or keep them."),
    ] = None,
    experiment: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Names and regions for imported images.")
    ] = None,
    raw_shape: Annotated[
        tuple[int, int], typer.Option(metavar="LINES VALUES", help="The shape of a raw image.")
    ] = pixirad.RAW_SHAPE,
    raw_header: Annotated[
        int | None, typer.Option(metavar="BYTES", help="The bytes before each raw image; 0 or 24 by default.")
    ] = None,
    dataset: Annotated[
        str, typer.Option(metavar="PATH", help="Where HDF5 files hold the images; or write FILE::PATH.")
    ] = "",
    bin_order: Annotated[
        str | None, typer.Option(metavar="ORDER", help="low-first or high-first, for --frames and --flats.")
    ] = None,
    pixel_um: Annotated[
        float | None, typer.Option(help="Pixel size of imported images, for the TIFF files.")
    ] = None,
    per_frame: Annotated[
        bool, typer.Option("--per-frame", help="Also write the images of each frame or projection.")
    ] = False,
    out: ReportOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compute images and CNR from a run file or images.

    Corrects for the flat field, and measures the contrast-to-noise ratio (CNR) between regions. The images
    of a run are also decomposed into basis materials.
    """
    groups = {
        "low": low,
        "high": high,
        "frames": frames,
        "flat_low": flat_low,
        "flat_high": flat_high,
        "flats": flats,
    }
    shared: dict[str, Any] = {
        "regions": _regions(roi),
        "contrast": contrast,
        "reject_counter_errors": reject,
        "out": out,
        "per_frame": per_frame,
    }
    if run is None:
        shared |= {name: patterns or [] for name, patterns in groups.items()}
        shared |= {"dataset": dataset, "bin_order": bin_order}
        result = px3ctl.analyze_files(
            linear=linear,
            experiment=experiment,
            raw_shape=raw_shape,
            raw_header=raw_header,
            pixel_um=pixel_um,
            **shared,
        )
    elif any(groups.values()) or linear or experiment or pixel_um or dataset or bin_order:
        raise InputError(
            f"{run}: a run file takes no options for imported images; quote patterns with a * in them"
        )
    elif px3ctl.open_run(run).procedure == "screen":
        if contrast or per_frame or reject is not None:
            raise InputError(f"{run}: a screening keeps only mean frames, and takes --roi alone")
        _analyze_screening(run, _regions(roi), out, as_json)
        return
    else:
        result = px3ctl.analyze(run, **shared)
    data = result.to_dict() | {"simulated": result.simulated}
    if out is not None:
        data["file"] = str(out / "analyze.h5")
    show(data, str(result), as_json, result.warnings, out and out / "analyze.html")


def _analyze_screening(run: Path, regions: dict[str, str], out: Path | None, as_json: bool) -> None:
    if out is not None:
        show_run(px3ctl.analyze_screening(run, out, regions=regions), as_json)
        return
    with tempfile.TemporaryDirectory() as folder:
        result = px3ctl.analyze_screening(run, folder, regions=regions)
        summary = result.summary
        show(summary, result._as_text(), as_json, summary["warnings"])


@app.command()
def finish(run: RunArgument, roi: RegionsOption = None, as_json: JsonOption = False) -> None:
    """Add missing results and the report to a run file."""
    show_run(px3ctl.finish(run, regions=_regions(roi)), as_json)


@app.command()
def export(
    run: RunArgument,
    out: OutOption,
    kind: Annotated[
        str, typer.Option("--format", metavar="NAME", help="tiff, or for a scan nxtomo.")
    ] = "tiff",
    as_json: JsonOption = False,
) -> None:
    """Write images as TIFF, or a scan as NXtomo."""
    with progress_bars() as progress:
        paths = [str(path) for path in px3ctl.export(run, out, kind, progress=progress)]
    show({"files": paths}, "\n".join(paths), as_json)


@app.command()
def reconstruct(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan's file, scan.h5.")],
    out: OutOption,
    binning: Annotated[
        int | None,
        typer.Option(
            "--bin", metavar="N", help="Detector pixels along a voxel's side. By default scan.binning."
        ),
    ] = None,
    slices: Annotated[
        str | None, typer.Option(metavar="FIRST:STOP", help="Only these slices, from 0, without the last.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only the central slice.")] = False,
    window: Annotated[
        str,
        typer.Option("--filter", metavar="NAME", help="The FDK filter: ramp, shepp-logan, cosine or hann."),
    ] = "ramp",
    rings: Annotated[
        str, typer.Option(metavar="NAME", help="Ring artefact suppression: pixels, stripes or none.")
    ] = "pixels",
    axis_offset: Annotated[
        float | None,
        typer.Option(
            metavar="PX",
            help="The centre of rotation, in unbinned pixels from the centre column. By default it is found.",
        ),
    ] = None,
    axis_tilt: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="The tilt of the rotation axis. By default it is found."),
    ] = None,
    elements: Annotated[
        str | None,
        typer.Option(
            metavar="I,Ba",
            help="The elements to map, by default search.elements. The other basis materials come "
            "from the sample.",
        ),
    ] = None,
    maps: Annotated[
        str | None, typer.Option(metavar="I,KES", help="Only these maps, and the attenuation.")
    ] = None,
    roi: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=REGION",
            help="A box, as in rock=x=10:50,y=0:40, or a circle, as in rod=x=60,y=80,r=10; x is the column "
            "and y the row, in voxels from 0. Add z=2:9 for some slices only. REGION may also be a mask "
            "image, an ImageJ ROI file or X,Y,RADIUS[,Z0:Z1]. By default regions are found.",
        ),
    ] = None,
    calibration: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use this calibration, not the scan's own.")
    ] = None,
    threads: Annotated[
        int | None, typer.Option(metavar="N", help="How many threads. By default one for each core.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Reconstruct a scan into element maps.

    Corrects the projections for the flat field, decomposes them into basis materials, finds the centre of
    rotation, and reconstructs by FDK. It also makes volumes of the attenuation and of K-edge subtraction.
    """
    with progress_bars() as progress:
        volume = px3ctl.reconstruct(
            scan,
            out,
            binning=binning,
            slices=slices,
            quick=quick,
            filter=window,
            rings=rings,
            axis_offset_px=axis_offset,
            axis_tilt_deg=axis_tilt,
            elements=_listed(elements),
            maps=_listed(maps),
            regions=_regions(roi),
            calibration=calibration,
            threads=threads,
            progress=progress,
        )
    summary = volume.summary
    show(summary | {"file": str(volume.file)}, str(volume), as_json, summary["warnings"], volume.report)


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else text.replace(",", " ").split()
