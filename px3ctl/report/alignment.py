"""A preview and a centring check, as text and as a picture."""

from __future__ import annotations

import math
from pathlib import Path

from px3ctl.config.settings import Settings
from px3ctl.procedures.align import Centring
from px3ctl.radiography.live import IMAGES, Exposure, LiveImage
from px3ctl.report.table import Facts, number
from px3ctl.storage.output import whole_file


def exposure_facts(exposure: Exposure) -> Facts:
    return [
        ("Counter fill", number(exposure.counter_fill, ".1%")),
        ("Dead time", number(exposure.dead_time, ".1%")),
        ("Lowest transmission", number(exposure.lowest_transmission, ".1%")),
    ]


def centring_facts(centring: Centring) -> Facts:
    x_mm, y_mm = centring.sample_offset_mm
    facts = [
        ("Centre of rotation", _known(centring.axis_offset_px, "{:+z.1f} pixels from the centre column")),
        ("Tilt of the rotation axis", _known(centring.axis_tilt_deg, "{:+z.2f}°")),
        ("Sample off the axis", f"x {_known(x_mm, '{:+z.3f} mm')}, y {_known(y_mm, '{:+z.3f} mm')}"),
        ("Sample stays in view", _in_view(centring)),
    ]
    if centring.is_centred:
        return [*facts, ("Moves to centre it", "none; the sample is centred")]
    moves = ", ".join(f"{axis} by {move_mm:+z.3f} mm" for axis, move_mm in centring.moves_mm.items())
    by_hand = (
        "" if centring.targets_mm else " (by hand; at 0°, x is along rising columns and y along the beam)"
    )
    return [*facts, ("Moves to centre it", moves + by_hand if moves else "unknown")]


def write_preview(
    path: Path, view: LiveImage, settings: Settings, pixel_um: float, *, simulated: bool
) -> None:
    from px3ctl.report.page import style
    from px3ctl.report.plots import image_figure

    titles = {"low": "low bin, counts", "high": "high bin, counts"}
    images = {titles.get(name, name): view.image(name) for name in IMAGES}
    with style(), whole_file(path) as partial:
        figure = image_figure(images, {}, pixel_um)
        figure.suptitle(Settings.describe(settings) + (" (simulated)" if simulated else ""))
        figure.savefig(partial, format="png", metadata={"Software": None})


def _known(value: float, form: str) -> str:
    return form.format(value) if math.isfinite(value) else "unknown"


def _in_view(centring: Centring) -> str:
    if centring.stays_in_view:
        return "yes"
    if centring.fits_when_centred is None:
        return "no"
    return (
        "no, but it will once centred" if centring.fits_when_centred else "no, it is too wide for the field"
    )
