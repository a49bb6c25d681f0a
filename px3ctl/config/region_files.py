"""Regions drawn elsewhere: mask images and ImageJ ROI files, read as runs of pixels."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.errors import InputError, suggest

if TYPE_CHECKING:
    from roifile import ImagejRoi

Boxes = list[tuple[int, int, int, int]]

_FILE = re.compile(r".+\.(tiff?|png|roi|zip(#.*)?)", re.IGNORECASE)
_MOST_RUNS = 100_000
_MOST_PIXELS = 2**26


def is_region_file(text: str) -> bool:
    return _FILE.fullmatch(text.strip()) is not None


def read_region_file(path: Path) -> tuple[Boxes, tuple[int, int] | None]:
    """The pixels as boxes, and for a mask image its size. `SET.zip#NAME` is one ROI of a set.

    Raises:
        InputError: The file cannot be read, or encloses no pixel.
    """
    in_set = re.fullmatch(r"(.+?\.zip)#(.*)", str(path), re.IGNORECASE)
    if in_set is None and path.suffix.lower() not in (".roi", ".zip"):
        mask = _read_mask(path)
        return _runs(mask, 0, 0, path), (mask.shape[0], mask.shape[1])
    rois = read_rois(Path(in_set[1]) if in_set else path)
    name = in_set[2] if in_set else next(iter(rois))
    if name not in rois:
        raise InputError(f"{path}: the set has no such ROI{suggest(name, rois) or f' ({_some(rois)})'}")
    if in_set is None and len(rois) > 1:
        raise InputError(f"{path}: holds {len(rois)} ROIs ({_some(rois)}); choose one as {path.name}#{name}")
    roi = rois[name]
    top = max(roi.top, 0)
    left = max(roi.left, 0)
    return _runs(_enclosed(roi, top, left, path), top, left, path), None


def _some(names: dict[str, Any]) -> str:
    return ", ".join(list(names)[:6]) + (", …" if len(names) > 6 else "")


def _read_mask(path: Path) -> NDArray[np.bool_]:
    """Pixels that are not zero belong to the region."""
    try:
        if path.suffix.lower() == ".png":
            from matplotlib.image import imread

            image = imread(path)
        else:
            import tifffile

            image = tifffile.imread(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except Exception:  # each decoder has errors of its own
        raise InputError(f"{path}: is not a readable image; save the mask again as TIFF or PNG") from None
    if image.ndim == 3 and image.shape[-1] in (3, 4):
        is_opaque = image[..., 3] > 0 if image.shape[-1] == 4 else True
        image = image[..., :3].max(axis=-1) * is_opaque
    if image.ndim != 2:
        raise InputError(f"{path}: has the shape {image.shape}, but a mask is a single image")
    values = np.unique(np.nan_to_num(image))
    if np.count_nonzero(values) > 1:
        raise InputError(f"{path}: has {values.size} different values, but a mask has 0 and one other")
    return np.asarray(np.nan_to_num(image) != 0)


def read_rois(path: Path) -> dict[str, ImagejRoi]:
    """The ROIs of an ImageJ file or set, by name."""
    from roifile import roiread

    try:
        found = roiread(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from None
    except Exception:
        raise InputError(f"{path}: is not an ImageJ ROI file, or a damaged one") from None
    listed = found if isinstance(found, list) else [found]
    rois = {roi.name or path.stem: roi for roi in listed}
    if not rois:
        raise InputError(f"{path}: holds no ROI")
    if len(rois) < len(listed):
        raise InputError(f"{path}: two of its ROIs have the same name; rename them in ImageJ's ROI Manager")
    return rois


def _enclosed(roi: ImagejRoi, top: int, left: int, path: Path) -> NDArray[np.bool_]:
    """From `top` and `left`, the pixels whose centres it encloses. ImageJ counts from a pixel's corner."""
    from matplotlib.path import Path as Outline
    from roifile import ROI_TYPE

    if (roi.bottom - top) * (roi.right - left) > _MOST_PIXELS:
        raise InputError(f"{path}: the ROI is larger than any image")
    y, x = np.mgrid[top : max(roi.bottom, top), left : max(roi.right, left)] + 0.5
    height = roi.bottom - roi.top
    width = roi.right - roi.left
    if roi.roitype in (ROI_TYPE.RECT, ROI_TYPE.OVAL) and not roi.composite:
        # An oval is a rectangle whose corners are rounded all the way.
        is_oval = roi.roitype == ROI_TYPE.OVAL
        across, down = (
            max(size if is_oval else min(roi.rounded_rect_arc_size, size), 1e-9) / 2
            for size in (width, height)
        )
        beyond_x = np.maximum(np.abs(x - roi.left - width / 2) - (width / 2 - across), 0)
        beyond_y = np.maximum(np.abs(y - roi.top - height / 2) - (height / 2 - down), 0)
        return np.asarray((beyond_x / across) ** 2 + (beyond_y / down) ** 2 <= 1)
    if not roi.composite and roi.roitype not in (ROI_TYPE.POLYGON, ROI_TYPE.FREEHAND, ROI_TYPE.TRACED):
        raise InputError(f"{path}: a {roi.roitype.name.lower()} ROI encloses no area")
    try:
        outlines = roi.coordinates(multi=True)
    except (RuntimeError, ValueError, IndexError):
        raise InputError(f"{path}: its outline cannot be read; save it as a mask") from None
    inside = np.zeros(x.shape, bool)
    centres = np.column_stack([x.ravel(), y.ravel()])
    for outline in outlines:  # one within another is a hole
        inside ^= Outline(outline).contains_points(centres).reshape(x.shape)
    return inside


def _runs(inside: NDArray[np.bool_], top: int, left: int, path: Path) -> Boxes:
    if not inside.any():
        raise InputError(f"{path}: marks no pixel")
    rows, columns = np.nonzero(np.diff(inside, axis=1, prepend=False, append=False))
    if rows.size > 2 * _MOST_RUNS:
        raise InputError(f"{path}: is scattered into more than {_MOST_RUNS} runs of pixels")
    boxes: Boxes = []
    runs = zip((rows[::2] + top).tolist(), *(columns.reshape(-1, 2).T + left).tolist(), strict=True)
    for row, start, stop in runs:
        if boxes and boxes[-1][1:] == (row, start, stop):
            boxes[-1] = boxes[-1][0], row + 1, start, stop
        else:
            boxes.append((row, row + 1, start, stop))
    return boxes
