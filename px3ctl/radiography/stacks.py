"""From stacks of raw frames to their analysis, as one average or one by one."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.region import check_regions
from px3ctl.errors import InputError
from px3ctl.processing.averaging import average
from px3ctl.processing.bad_pixels import DEFECTIVE, known_defects
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.outliers import Counts
from px3ctl.radiography.analysis import ImageAnalysis, Pictures, analyze_counts, pictures_of
from px3ctl.radiography.scope import Scope


def analyze_stacks(
    flats: Iterable[Counts],
    samples: Iterable[Counts],
    scope: Scope,
    config: InstrumentConfig | None,
    *,
    reject: bool,
    test: tuple[Counts, float] | None = None,
) -> ImageAnalysis:
    """Analyse raw frames. `test` is a short flat and its share of the exposure, to find pixels that wrap."""
    averaged = average(_checked(flats))
    shape = averaged.mean.shape
    check_regions(scope.regions, shape, "regions")
    flat = FlatField.of(averaged, known_defects(shape, config, test))
    sample = average(_checked(samples, shape), flat.screened, flat.mean)
    return analyze_counts(flat, averaged, sample, scope, reject)


def pictures_of_each(
    flats: Iterable[Counts],
    groups: Iterable[Iterable[Counts]],
    scope: Scope,
    whole: ImageAnalysis,
    *,
    reject: bool,
) -> Iterator[Pictures]:
    """The images of each group of sample frames, with the mask and the weights of the `whole` analysis."""
    averaged = average(_checked(flats), reject)
    flat = FlatField.masked(
        averaged.mean, whole.mask & np.uint8(DEFECTIVE), averaged.poisson_frames, averaged.screened
    )
    for frames in groups:
        sample = average(_checked(frames, flat.mean.shape), flat.screened, flat.mean)
        yield pictures_of(flat, sample, scope, whole)


def _checked(frames: Iterable[Counts], shape: tuple[int, ...] | None = None) -> Iterator[Counts]:
    for frame in frames:
        if frame.ndim != 3 or len(frame) != 2 or frame.dtype.kind not in "uif":
            raise InputError(f"a frame must be numbers (2, rows, columns), not {frame.dtype} {frame.shape}")
        if frame.shape != (shape := shape or frame.shape):
            raise InputError(f"a frame has {frame.shape[1:]} pixels, but the first flat has {shape[1:]}")
        is_raw = frame.dtype == np.uint16
        if not is_raw and not (np.isfinite(frame).all() and frame.min() >= 0):
            raise InputError("a frame has negative or missing values, so it holds no counts (see --linear)")
        is_raw = is_raw or (frame.max() <= 65535 and not (frame % 1).any())
        yield np.ascontiguousarray(frame, np.uint16 if is_raw else np.float32)
