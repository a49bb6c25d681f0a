"""From averaged frames to images, regions and measured CNR."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.region import Region
from px3ctl.physics.modalities import MODALITIES, Mix
from px3ctl.processing.averaging import Average, changed_share
from px3ctl.processing.bad_pixels import DEFECTIVE, Flag, Mask, flag
from px3ctl.processing.chain import Transmission
from px3ctl.processing.decomposition import DecomposedView, filled_warning
from px3ctl.processing.flat_field import FlatField
from px3ctl.processing.open_beam import drift_warnings
from px3ctl.processing.outliers import Image
from px3ctl.radiography.amounts import Zero, amount_maps, measure_amounts
from px3ctl.radiography.cnr import (
    NOT_MEASURED,
    Channels,
    Measured,
    Pixels,
    RegionStatistics,
    choose_mix,
    combine,
    count_channels,
    linear_channels,
    mean_of,
    measure_cnr,
)
from px3ctl.radiography.locate import Located, locate
from px3ctl.radiography.scope import BasisPair, Depth, Scope

ByRegion = dict[str, dict[str, Measured]]

_FEW_REJECTED = 3  # noise alone costs a single frame that many counts


@dataclass(frozen=True)
class ImageAnalysis:
    images: dict[str, Image] = field(repr=False)
    """By modality, NaN at masked pixels; corrected for drift, and with known settings for dead time."""
    mask: Mask = field(repr=False)
    contrast: tuple[str, str]
    regions: dict[str, Region]
    cnr: dict[str, Measured]
    """Of the counts as detected, which is what plans predict and screenings measure."""
    weights: dict[str, dict[str, float]]
    """Each modality's weights of the channels."""
    cnr_without_rejection: dict[str, Measured] = field(default_factory=dict)
    rejected_share: float | None = None
    """Of all counts, flat and sample; None where none was looked for."""
    drift: float | None = None
    """Relative change of the open beam from the flats to the sample frames, where some is in view."""
    density_maps: dict[str, Image] = field(default_factory=dict, repr=False)
    """Projected density of each contrast material, solvent included, in g/cm²."""
    density_g_cm2: ByRegion = field(default_factory=dict)
    """The maps' means, by region and then by material."""
    warnings: tuple[str, ...] = ()
    cnr_corrected: dict[str, Measured] = field(default_factory=dict)
    """In the corrected images; empty if they are not corrected."""
    amount_maps: dict[str, Image] = field(default_factory=dict, repr=False)
    """Projected amount of each element, in mg/cm²."""
    map_mean_mg_cm2: ByRegion = field(default_factory=dict)
    """Those maps' means, by region and then by element."""
    amount_mg_cm2: ByRegion = field(default_factory=dict)
    """The same, allowing for the other matter that the experiment describes in each region."""
    statistics: dict[str, list[RegionStatistics]] = field(default_factory=dict, repr=False)
    """By modality, what the CNR of the two regions is made of."""
    zero: Zero | None = None
    depths: dict[str, Depth] = field(default_factory=dict)
    left_out: dict[str, str] = field(default_factory=dict)
    """Why each of these results is not given."""
    pixel_um: float | None = None
    sample_frames: int = 1

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays to store. Materials go by position, as users' names may not suit HDF5."""
        arrays: dict[str, NDArray[Any]] = {f"images/{name}": image for name, image in self.images.items()}
        arrays |= {f"cnr/{name}": np.array([cnr.value, cnr.uncertainty]) for name, cnr in self.cnr.items()}
        if self.density_maps:
            arrays["density_g_cm2"] = np.array(list(self.density_maps.values()))
        if self.amount_maps:
            arrays["amount_mg_cm2"] = np.array(list(self.amount_maps.values()))
        return arrays | {"mask": self.mask}

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays, ready for JSON."""
        return {
            "contrast": self.contrast,
            "regions": {name: str(region) for name, region in self.regions.items()},
            "measured_cnr": {name: cnr.value for name, cnr in self.cnr.items()},
            "cnr_uncertainty": {name: cnr.uncertainty for name, cnr in self.cnr.items()},
            "cnr_without_rejection": {name: cnr.value for name, cnr in self.cnr_without_rejection.items()},
            "weights": self.weights,
            "rejected_share": self.rejected_share,
            "masked_pixels": {
                str(reason.name).lower(): int(np.count_nonzero(self.mask & reason)) for reason in Flag
            },
            "drift": self.drift,
            "density_materials": list(self.density_maps),
            "density_g_cm2": _plain(self.density_g_cm2),
            "cnr_corrected": {name: cnr.value for name, cnr in self.cnr_corrected.items()},
            "elements": list(self.amount_maps),
            "amount_mg_cm2": _plain(self.amount_mg_cm2),
            "map_mean_mg_cm2": _plain(self.map_mean_mg_cm2),
            "zero_region": self.zero.region if self.zero else None,
            "left_out": self.left_out,
            "pixel_um": self.pixel_um,
            "warnings": self.warnings,
        }


@dataclass(frozen=True, kw_only=True)
class Pictures:
    """What an `ImageAnalysis` has by the same names, for one frame or step of a series."""

    images: dict[str, Image]
    density_maps: dict[str, Image]
    amount_maps: dict[str, Image]


def analyze_counts(
    flat: FlatField, flats: Average, sample: Average, scope: Scope, reject: bool
) -> ImageAnalysis:
    """The images, regions, CNR and decomposition of a radiograph. `flat` is made from the `flats`."""
    counts = sample.mean
    located = locate(flat, counts, sample.frames, scope)
    transmission = located.transmission
    raw_flat = FlatField.masked(flats.raw_mean, flat.mask, flat.frames, screened=False)
    if not reject:  # it still served to find the defects and the regions
        flat = raw_flat
        counts = sample.raw_mean
        transmission = scope.chain.from_mean(counts, sample.frames, flat, seen=transmission.open_beam)
    mask = flat.mask.copy()
    usable = mask == 0
    channels = count_channels(flat.mean, counts)
    flag(mask, np.isnan(channels["low"] + channels["high"]) & (mask & DEFECTIVE == 0), Flag.NO_COUNTS)
    analysis = _measure(channels, mask, usable, scope.contrast, located.regions)

    def cnr_of(channels: Channels) -> dict[str, Measured]:
        return _cnr(channels, usable, scope.contrast, located.regions)[0]

    corrected = corrected_channels(flat, counts, transmission)
    if reject and flats.screened and sample.screened:
        share = np.average(
            [flats.rejected_share, sample.rejected_share], weights=[flats.frames, sample.frames]
        )
        unscreened = count_channels(raw_flat.mean, sample.raw_mean)
        analysis = replace(analysis, rejected_share=float(share), cnr_without_rejection=cnr_of(unscreened))
    drift = transmission.open_beam.drift
    analysis = replace(
        analysis,
        images=_images(corrected, analysis.weights),
        cnr_corrected=cnr_of(corrected) if transmission.dead_time else {},
        drift=drift,
        depths=located.depths,
        left_out=scope.left_out,
        pixel_um=scope.pixel_um,
        sample_frames=sample.frames,
        warnings=(
            *located.warnings,
            *_about_the_frames(flats, sample, reject),
            *drift_warnings(drift),
            *analysis.warnings,
        ),
    )
    return _with_decomposition(analysis, replace(located, transmission=transmission), flat, scope, usable)


def pictures_of(flat: FlatField, sample: Average, scope: Scope, whole: ImageAnalysis) -> Pictures:
    """One frame or step of a series, treated as the `whole` was."""
    transmission = scope.chain.from_mean(sample.mean, sample.frames, flat)
    of_materials, of_elements = _decomposed(transmission, flat, scope)
    density_maps = {}
    amounts = {}
    # These have no mask, so what was filled in is left blank.
    if scope.basis is not None and of_materials is not None:
        density_maps = dict(zip(scope.basis.names, of_materials.measured, strict=True))
    if scope.elements is not None and of_elements is not None:
        amounts = amount_maps(of_elements.measured, scope.elements, whole.zero)
    images = _images(corrected_channels(flat, sample.mean, transmission), whole.weights)
    return Pictures(images=images, density_maps=density_maps, amount_maps=amounts)


def corrected_channels(flat: FlatField, counts: Image, transmission: Transmission) -> Channels:
    """Of mean counts as a steady beam and a detector without dead time would give them; NaN at gaps."""
    open_gain = transmission.dead_time.open_gain if transmission.dead_time else np.ones(2)
    of_flat = (open_gain * transmission.open_beam.change).astype(np.float32)[:, None, None]
    of_sample = open_gain.astype(np.float32)[:, None, None] * transmission.gain
    return count_channels(flat.mean * of_flat, counts * of_sample)


def analyze_attenuation(
    images: Image, contrast: tuple[str, str], regions: dict[str, Region]
) -> ImageAnalysis:
    """For images (bin, row, column) that need no flats and no logarithm."""
    finite = np.isfinite(images)
    mask = np.where(finite.all(axis=0), 0, Flag.NO_COUNTS).astype(np.uint8)
    return _measure(linear_channels(np.where(finite, images, np.nan)), mask, mask == 0, contrast, regions)


def _about_the_frames(flat: Average, sample: Average, reject: bool) -> Iterator[str]:
    changed = changed_share(flat, sample)
    if changed:
        yield (
            f"the {sample.frames} sample frames differ by more than their noise in {changed:.1%} of the "
            "image, so their average blurs a change; `px3ctl analyze --per-frame` gives an image of each"
        )
    if reject and not (flat.screened and (sample.screened or changed)):
        yield "counter errors were not rejected: the noise is too far from Poisson's to tell them"
    rejected = int((sample.accepted == 0).any(axis=0).sum())
    # The flats show how many counter errors to expect.
    usual = 2 * flat.rejected_share * sample.accepted.size
    if reject and sample.frames == 1 and rejected > usual + 4 * np.sqrt(usual) + _FEW_REJECTED:
        yield (
            f"{rejected} pixels stand out from their neighbours and were left out as counter errors; in a "
            "single frame, real features of one or two pixels look the same, so take two or use --no-reject"
        )


def _decomposed(
    transmission: Transmission, flat: FlatField, scope: Scope
) -> tuple[DecomposedView | None, DecomposedView | None]:
    """Into the contrast materials, and into the elements' basis."""

    def into(basis: BasisPair) -> DecomposedView:
        view = basis.decomposer(flat).amounts([_in_container(transmission, basis)])
        view.values[:, flat.mask & DEFECTIVE > 0] = np.nan
        return view

    of_materials = into(scope.basis) if scope.basis else None
    if scope.elements is None:
        return of_materials, None
    return of_materials, of_materials if scope.elements.basis is scope.basis else into(scope.elements.basis)


def _in_container(transmission: Transmission, basis: BasisPair) -> Transmission:
    """The model has a container everywhere. A pixel that absorbs less than that is given the rest."""
    if not basis.container.any():
        return transmission
    whole = basis.logs_behind(basis.container[None])[0].astype(np.float32)
    logs = np.log(np.maximum(transmission.level, 1e-9))
    missing = np.clip(1 - logs.sum(axis=0) / min(whole.sum(), -1e-9), 0, 1)
    missing[:, transmission.open_beam.columns] = 1
    return replace(transmission, counted=transmission.counted * np.exp(whole[:, None, None] * missing))


def _with_decomposition(
    analysis: ImageAnalysis, located: Located, flat: FlatField, scope: Scope, usable: NDArray[np.bool_]
) -> ImageAnalysis:
    of_materials, of_elements = _decomposed(located.transmission, flat, scope)
    is_filled = np.any([view.is_filled.any(axis=0) for view in (of_materials, of_elements) if view], axis=0)
    if is_filled.any():
        flag(analysis.mask, is_filled, Flag.NOT_DECOMPOSED)
        warning = filled_warning("every amount", int(is_filled.sum()), is_filled.size)
        analysis = replace(analysis, warnings=(*analysis.warnings, warning))
    if scope.basis is not None and of_materials is not None:
        measured = dict(zip(scope.basis.names, of_materials.measured, strict=True))
        means = {
            name: {
                material: mean_of(image[region.index][usable[region.index]])
                for material, image in measured.items()
            }
            for name, region in analysis.regions.items()
        }
        maps = dict(zip(measured, of_materials.values, strict=True))
        analysis = replace(analysis, density_maps=maps, density_g_cm2=means)
    if scope.elements is None or scope.described is None or of_elements is None:
        return analysis
    usable = usable & ~of_elements.is_filled.any(axis=0)
    amounts = measure_amounts(of_elements.values, scope.elements, scope.described, located, usable)
    return replace(
        analysis,
        amount_maps=amounts.maps,
        map_mean_mg_cm2=amounts.in_map,
        amount_mg_cm2=amounts.in_region,
        zero=amounts.zero,
        warnings=(*analysis.warnings, *amounts.warnings),
    )


def _measure(
    channels: Channels,
    mask: Mask,
    usable: NDArray[np.bool_],
    contrast: tuple[str, str],
    regions: dict[str, Region],
) -> ImageAnalysis:
    cnr, mixes = _cnr(channels, usable, contrast, regions)
    weights = {name: {str(key): float(weight) for key, weight in mix.items()} for name, mix in mixes.items()}
    warnings = []
    failed = [name for name, measured in cnr.items() if measured is NOT_MEASURED]
    if failed and set(contrast) <= regions.keys():
        warnings.append(f"no CNR for {', '.join(failed)}: a region has too few usable pixels, or no noise")
    images = _images(channels, weights)
    compared = [regions[name] for name in contrast if name in regions]
    return ImageAnalysis(
        images=images,
        statistics={
            name: [_statistics(image, region, usable) for region in compared]
            for name, image in images.items()
        },
        mask=mask,
        contrast=contrast,
        regions=regions,
        cnr=cnr,
        weights=weights,
        warnings=tuple(warnings),
    )


def _cnr(
    channels: Channels, usable: NDArray[np.bool_], contrast: tuple[str, str], regions: dict[str, Region]
) -> tuple[dict[str, Measured], dict[str, Mix]]:
    """Each modality's CNR, and the mixes of those that can be formed."""
    is_located = set(contrast) <= regions.keys()
    indices = [regions[name].index if name in regions else (slice(0), slice(0)) for name in contrast]
    x, y = (
        Pixels({key: image[index][usable[index]] for key, image in channels.items()}) for index in indices
    )
    mixes = {
        name: choose_mix(name, x, y)
        for name, modality in MODALITIES.items()
        if is_located or not modality.adaptive
    }
    cnr = {name: measure_cnr(mixes[name], x, y) if name in mixes else NOT_MEASURED for name in MODALITIES}
    return cnr, mixes


def _statistics(image: Image, region: Region, usable: NDArray[np.bool_]) -> RegionStatistics:
    inside = region.inside() & usable[region.bounds]
    return RegionStatistics.of(np.where(inside, image[region.bounds], np.float32(np.nan)))


def _images(channels: Channels, weights: dict[str, Any]) -> dict[str, Image]:
    return {name: combine(channels, mix) for name, mix in weights.items()}


def _plain(by_region: ByRegion) -> dict[str, dict[str, dict[str, float]]]:
    return {
        region: {name: asdict(mean) for name, mean in means.items()} for region, means in by_region.items()
    }
