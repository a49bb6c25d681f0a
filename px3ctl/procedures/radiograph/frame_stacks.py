"""Writing the images of each frame of a series as TIFF stacks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path

from px3ctl.imaging.analysis import Pictures
from px3ctl.imaging.counter_errors import Image
from px3ctl.physics.modalities import MODALITIES
from px3ctl.storage.exporters import DIMENSIONLESS, TiffStack, tiff_stack
from px3ctl.storage.output import check_output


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
