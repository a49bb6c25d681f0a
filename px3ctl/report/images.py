"""Report sections on a radiograph: its images, and its decomposition."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

from numpy.typing import NDArray

from px3ctl.physics.modalities import MODALITIES
from px3ctl.report import text
from px3ctl.report.page import Chapter
from px3ctl.report.plots import image_figure

Images = Mapping[str, NDArray[Any]]


def image_sections(
    analysis: dict[str, Any], images: Images, arrays: Images, pixel_um: float | None
) -> list[Chapter]:
    """`analysis` and `arrays` are as a run file stores them."""
    titled = {
        f"{name}: {MODALITIES[name].description}": images[name] for name in MODALITIES if name in images
    }
    figure = partial(image_figure, titled, analysis["regions"], pixel_um)
    sections = [Chapter("Images", _about_images(analysis), figures=[figure])]
    if analysis.get("elements"):
        titles = [f"{symbol}, mg/cm²" for symbol in analysis["elements"]]
        maps = dict(zip(titles, arrays["amount_mg_cm2"], strict=True))
        tables = [text.amount_table(analysis)] if analysis["regions"] else []
        figure = partial(image_figure, maps, {}, pixel_um)
        sections.append(Chapter("Elements", _about_amounts(analysis), tables=tables, figures=[figure]))
    if analysis["density_materials"]:
        titles = [f"{name[:40]}, g/cm²" for name in analysis["density_materials"]]
        maps = dict(zip(titles, arrays["density_g_cm2"], strict=True))
        note = (
            "The projected density of each contrast material, solvent included. "
            "Other matter appears as a mix of the two."
        )
        tables = [text.density_table(analysis)] if analysis["regions"] else []
        figure = partial(image_figure, maps, {}, pixel_um)
        sections.append(Chapter("Decomposition", note, tables=tables, figures=[figure]))
    return sections


def _about_images(analysis: dict[str, Any]) -> str:
    counts = analysis["masked_pixels"].items()
    masked = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in counts if count)
    sentences = [f"Masked pixels are red. Left out of the regions: {masked or 'no pixel'}."]
    if analysis.get("cnr_corrected"):
        sentences.append("The images are corrected for dead time and pile-up.")
    if weights := analysis["weights"].get("WEIGHTED"):
        terms = " ".join(f"{weight:+.3g} {channel}" for channel, weight in weights.items())
        sentences.append(f"WEIGHTED = {terms}.")
    if analysis["regions"]:
        # The browser can draw any script, which the plots' fonts may not.
        numbered = ", ".join(f"{number} {name}" for number, name in enumerate(analysis["regions"], 1))
        sentences.append(f"Regions: {numbered}.")
    return " ".join(sentences)


def _about_amounts(analysis: dict[str, Any]) -> str:
    zero = analysis["zero_region"]
    return (
        "The projected amount of each element. Two bins separate two materials, so any third one, such as a "
        "solvent in rock or bone in tissue, reads as a little of the element, of either sign. A region's "
        "amount allows for what the experiment describes there; the map cannot. "
        + (
            f"The map's zero is set in the region {zero}."
            if zero
            else "The map's zero rests on the model alone."
        )
    )
