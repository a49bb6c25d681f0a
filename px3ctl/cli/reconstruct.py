"""The command that turns a scan into volumes."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import px3ctl
from px3ctl.cli.common import JsonOption, app, interruptible, progress_bars
from px3ctl.cli.results import OutOption, present


@app.command()
def reconstruct(
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan's file, scan.h5.")],
    out: OutOption,
    binning: Annotated[
        int | None, typer.Option("--bin", metavar="N", help="Pixels along a voxel's side; else scan.binning.")
    ] = None,
    slices: Annotated[
        str | None, typer.Option(metavar="FIRST:STOP", help="Only these slices, from 0, without the last.")
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Only the central slice.")] = False,
    window: Annotated[
        str, typer.Option("--filter", metavar="NAME", help="ramp, shepp-logan, cosine or hann.")
    ] = "ramp",
    rings: Annotated[
        str, typer.Option(metavar="NAME", help="Ring suppression: pixels, stripes or none.")
    ] = "pixels",
    axis_offset: Annotated[
        float | None,
        typer.Option(metavar="PX", help="The axis, in unbinned pixels from the centre; else found."),
    ] = None,
    axis_tilt: Annotated[
        float | None, typer.Option(metavar="DEG", help="The axis's tilt; else found.")
    ] = None,
    elements: Annotated[
        str | None, typer.Option(metavar="I,Ba", help="What to decompose into; else search.elements.")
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
    threads: Annotated[int | None, typer.Option(metavar="N", help="By default, one for each core.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Reconstruct a scan into element maps, attenuation and KES."""
    from px3ctl.config.region import regions_by_name

    with interruptible(), progress_bars() as progress:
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
            regions=regions_by_name(roi or []),
            calibration=calibration,
            threads=threads,
            progress=progress,
        )
    summary = volume.summary
    report = volume.report if volume.report.exists() else None
    present(summary | {"file": str(volume.file)}, str(volume), summary["warnings"], report, as_json)


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else text.replace(",", " ").split()
