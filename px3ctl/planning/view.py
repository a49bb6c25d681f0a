"""What the detector sees of the sample: the field of view, the pixel size and the blur."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

from px3ctl.config.experiment import Experiment
from px3ctl.config.instrument import InstrumentConfig
from px3ctl.config.settings import Focus

_FILL = 0.95  # of the width, at a recommended distance, so that open beam remains on both sides
_CLEARANCE_MM = 1.0
_BLURS_IN_FEATURE = 3  # a feature of fewer loses contrast


@dataclass(frozen=True, kw_only=True)
class View:
    """In the plane of the rotation axis."""

    source_object_mm: float
    width_mm: float
    height_mm: float
    pixel_um: float
    blur_um: float
    """The focal spot's, at half maximum."""

    @classmethod
    def of(cls, config: InstrumentConfig, focus: Focus) -> View:
        pixel_um = config.sample_pixel_um
        return cls(
            source_object_mm=config.geometry.source_object_mm,
            width_mm=config.detector.columns * pixel_um / 1000,
            height_mm=config.detector.rows * pixel_um / 1000,
            pixel_um=pixel_um,
            blur_um=config.source.spot_um[focus] * (1 - 1 / config.geometry.magnification),
        )


def is_sharp(experiment: Experiment, config: InstrumentConfig, focus: Focus) -> bool:
    """Whether a focus blurs neither the pixel nor the smallest feature. The finest always passes."""
    view = View.of(config, focus)
    is_finest = config.source.spot_um[focus] == min(config.source.spot_um.values())
    return is_finest or view.blur_um <= min(view.pixel_um, _feature_um(experiment) / _BLURS_IN_FEATURE)


def view_warnings(experiment: Experiment, config: InstrumentConfig, focus: Focus) -> Iterator[str]:
    view = View.of(config, focus)
    is_asked_for = experiment.search.focus or experiment.search.max_spot_um
    if not (is_asked_for or is_sharp(experiment, config, focus)) and view.blur_um > view.pixel_um:
        yield (
            f"the {focus} focus, which this plan needs, blurs by {view.blur_um:.3g} µm where a pixel is "
            f"{view.pixel_um:.3g} µm"
        )
    feature_um = _feature_um(experiment)
    if feature_um < _BLURS_IN_FEATURE * math.hypot(view.pixel_um, view.blur_um):
        yield (
            f"a feature of {feature_um:.3g} µm is barely resolved by pixels of {view.pixel_um:.3g} µm and a "
            f"blur of {view.blur_um:.3g} µm, so its CNR will fall short of the prediction"
        )
    yield from _about_room(experiment, config, view)


def _feature_um(experiment: Experiment) -> float:
    """The smallest one in a matrix. The thickness of a plate or a stripe is no size in the image."""
    sample = experiment.sample
    if sample.matrix is None or sample.shape == "slabs":
        return math.inf
    return 1000 * min(layer.thickness_mm for layer in sample.materials.values())


def _about_room(experiment: Experiment, config: InstrumentConfig, view: View) -> Iterator[str]:
    """The sample is taken to be as wide as it is thick, unless it is said to be a plate."""
    sample = experiment.sample
    geometry = config.geometry
    radius_mm = sample.width_mm / 2
    half_angle = math.atan(view.width_mm / 2 / view.source_object_mm)
    turns_from_mm = config.source.focus_to_window_mm + radius_mm + _CLEARANCE_MM
    turns_up_to_mm = geometry.source_detector_mm - radius_mm - _CLEARANCE_MM
    is_plate = sample.shape == "slabs"
    faults = []
    if not is_plate and radius_mm > view.source_object_mm * math.sin(half_angle):
        faults.append(f"does not fit the field of view of {view.width_mm:.3g} mm")
    if not turns_from_mm - _CLEARANCE_MM <= view.source_object_mm <= turns_up_to_mm + _CLEARANCE_MM:
        obstacle = "the tube" if view.source_object_mm < turns_from_mm else "the detector"
        faults.append(f"cannot stand or turn without touching {obstacle}")
    if not faults:
        return
    fits_from_mm = 0.0 if is_plate else radius_mm / math.sin(_FILL * half_angle)
    distance_mm = math.ceil(max(fits_from_mm, turns_from_mm))
    if distance_mm <= turns_up_to_mm:
        remedy = f"it would at geometry.source_object_mm = {distance_mm}"
    elif turns_from_mm <= turns_up_to_mm:
        remedy = (
            f"it fits at no distance, but turns from geometry.source_object_mm = {math.ceil(turns_from_mm)}"
        )
    else:
        remedy = "there is no room for it between the two"
    yield (
        f"{view.source_object_mm:g} mm from the source, a sample {sample.width_mm:g} mm across "
        f"{' and '.join(faults)}; {remedy}"
    )
