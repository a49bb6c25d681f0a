"""From averaged frames to images, regions and measured CNR."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.experiment import Region
from px3ctl.imaging.average import Average
from px3ctl.imaging.counter_errors import Image
from px3ctl.imaging.decompose import Basis, decompose
from px3ctl.imaging.defects import DEFECTIVE, Flag, Mask, find_defects, flag, unstable
from px3ctl.imaging.measure import (
    NOT_MEASURED,
    Channels,
    Measured,
    Pixels,
    choose_mix,
    combine,
    count_channels,
    linear_channels,
    measure_cnr,
)
from px3ctl.imaging.regions import Profile, RegionsNotFound, find_regions
from px3ctl.physics.grid import Floats
from px3ctl.physics.modalities import MODALITIES

DRIFT_WARNING = 0.02


@dataclass(frozen=True)
class Scope:
    """What to look for, and what the model expects to see."""

    contrast: tuple[str, str]
    materials: list[str]
    regions: dict[str, Region]
    """Empty where they are to be found."""
    region_columns: int = 10
    expected_absorbance: Floats | None = None
    """Shape (material, bin)."""
    basis: Basis | None = None


@dataclass(frozen=True)
class ImageAnalysis:
    images: dict[str, Image] = field(repr=False)
    """By modality, NaN at masked pixels."""
    mask: Mask = field(repr=False)
    contrast: tuple[str, str]
    regions: dict[str, Region]
    cnr: dict[str, Measured]
    weights: dict[str, dict[str, float]]
    """Each modality's weights of the channels."""
    cnr_without_rejection: dict[str, Measured] = field(default_factory=dict)
    rejected_share: float | None = None
    """Of all counts, flat and sample; None where none was looked for."""
    drift: float | None = None
    """Relative change of the open beam from the flats to the sample frames, where some is in view."""
    density_maps: dict[str, Image] = field(default_factory=dict, repr=False)
    """Projected density of each contrast material, solvent included, in g/cm²."""
    density_g_cm2: dict[str, dict[str, Measured]] = field(default_factory=dict)
    """The maps' means, by region and then by material."""
    warnings: tuple[str, ...] = ()

    def arrays(self) -> dict[str, NDArray[Any]]:
        """The arrays to store. Materials go by position, as users' names may not suit HDF5."""
        arrays: dict[str, NDArray[Any]] = {f"images/{name}": image for name, image in self.images.items()}
        arrays |= {f"cnr/{name}": np.array([cnr.value, cnr.uncertainty]) for name, cnr in self.cnr.items()}
        if self.density_maps:
            arrays["density_g_cm2"] = np.array(list(self.density_maps.values()))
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
            "density_g_cm2": {
                region: {name: asdict(density) for name, density in densities.items()}
                for region, densities in self.density_g_cm2.items()
            },
            "warnings": self.warnings,
        }


def locate(
    flat: Image, sample: Image, mask: Mask, scope: Scope
) -> tuple[dict[str, Region], Profile | None, list[str]]:
    """The regions, the profile that shows the open beam, and any doubts about them."""
    profile, regions, warnings = None, scope.regions, []
    try:
        profile = Profile.of(flat, sample, mask == 0)
        regions = regions or find_regions(
            profile, scope.materials, scope.expected_absorbance, scope.region_columns
        )
        if missing := [name for name in scope.contrast if name not in regions]:
            raise RegionsNotFound(f"no object looks like {missing[0]}")
    except RegionsNotFound as error:
        warnings.append(f"{error}; without regions there is no CNR, so give them (analysis.regions)")
    return regions, profile, [*warnings, *(_doubts(profile, regions, scope) if profile else ())]


def _doubts(profile: Profile, regions: dict[str, Region], scope: Scope) -> Iterator[str]:
    if not profile.open_columns.any():
        yield (
            f"the brightest columns transmit {profile.brightest:.0%}, "
            "so no open beam is in view and drift is "
            "unknown; or else the flats do not match the sample frames"
        )
    low, high = profile.sums.sum(axis=2).T
    if np.allclose(low, high, rtol=2e-3) or any(np.array_equal(*bins) for bins in profile.sums):
        yield "both bins have the same counts; is one bin given twice?"
    for name, region in ({} if scope.regions else regions).items():
        if (width := region.columns[1] - region.columns[0]) < scope.region_columns / 2:
            yield f"the region found for {name} is only {width} columns wide"
        if scope.expected_absorbance is not None:
            expected = scope.expected_absorbance[scope.materials.index(name)].mean()
            found = profile.absorbance(region.columns).mean()
            if abs(found - expected) > 0.4 * abs(expected) + 6 * profile.noise + 0.005:
                yield f"{name} has an absorbance of {found:.3f}, not {expected:.3f}; check its region"


def analyze_counts(flat: Average, sample: Average, scope: Scope, known: Mask, reject: bool) -> ImageAnalysis:
    mask = known | find_defects(flat)
    flag(mask, unstable(sample), Flag.UNSTABLE)
    regions, profile, warnings = locate(flat.mean, sample.mean, mask, scope)
    if not reject:  # it still served to find the defects and the regions
        flat, sample = (replace(frames, mean=frames.raw_mean, screened=False) for frames in (flat, sample))
    blank = np.where(mask & DEFECTIVE, np.float32(np.nan), np.float32(1))
    usable = mask == 0
    channels = count_channels(flat.mean * blank, sample.mean)
    flag(mask, np.isnan(channels["low"] + channels["high"]) & (mask & DEFECTIVE == 0), Flag.NO_COUNTS)
    analysis = _measure(channels, mask, usable, scope.contrast, regions)

    if flat.screened and sample.screened:
        shares = np.average(
            [flat.rejected_share, sample.rejected_share], weights=[flat.frames, sample.frames]
        )
        raw = _measure(
            count_channels(flat.raw_mean * blank, sample.raw_mean), mask, usable, scope.contrast, regions
        )
        analysis = replace(analysis, rejected_share=float(shares), cnr_without_rejection=raw.cnr)
    elif reject:
        warnings.append("counter errors were not rejected: the noise is too far from Poisson's to tell them")
    drift = profile.drift if profile else None
    if drift is not None and abs(drift) > DRIFT_WARNING:
        warnings.append(f"the open beam changed by {drift:+.1%} between the flats and the sample frames")
    if scope.basis is not None and profile is not None:
        maps = decompose(scope.basis, flat.mean * blank, sample.mean, profile.open_columns, drift or 0.0)
        density_maps = dict(zip(scope.basis.names, maps, strict=True))
        means = {
            name: {
                material: _mean(image[region.index][usable[region.index]])
                for material, image in density_maps.items()
            }
            for name, region in regions.items()
        }
        analysis = replace(analysis, density_maps=density_maps, density_g_cm2=means)
    return replace(analysis, drift=drift, warnings=(*warnings, *analysis.warnings))


def analyze_attenuation(
    images: Image, contrast: tuple[str, str], regions: dict[str, Region]
) -> ImageAnalysis:
    """For images (bin, row, column) that need no flats and no logarithm."""
    finite = np.isfinite(images)
    mask = np.where(finite.all(axis=0), 0, Flag.NO_COUNTS).astype(np.uint8)
    return _measure(linear_channels(np.where(finite, images, np.nan)), mask, mask == 0, contrast, regions)


def _measure(
    channels: Channels,
    mask: Mask,
    usable: NDArray[np.bool_],
    contrast: tuple[str, str],
    regions: dict[str, Region],
) -> ImageAnalysis:
    nowhere, located = (slice(0), slice(0)), set(contrast) <= regions.keys()
    indices = [regions[name].index if name in regions else nowhere for name in contrast]
    x, y = (
        Pixels({key: image[index][usable[index]] for key, image in channels.items()}) for index in indices
    )
    mixes = {
        name: choose_mix(name, x, y)
        for name, modality in MODALITIES.items()
        if located or not modality.adaptive
    }
    cnr = {name: measure_cnr(mixes[name], x, y) if name in mixes else NOT_MEASURED for name in MODALITIES}
    failed = [name for name, measured in cnr.items() if located and measured is NOT_MEASURED]
    return ImageAnalysis(
        {name: combine(channels, mix) for name, mix in mixes.items()},
        mask,
        contrast,
        regions,
        cnr,
        {
            name: {str(channel): float(weight) for channel, weight in mix.items()}
            for name, mix in mixes.items()
        },
        warnings=(f"no CNR for {', '.join(failed)}: a region has too few usable pixels, or no noise",)
        if failed
        else (),
    )


def _mean(values: Image) -> Measured:
    values = values[np.isfinite(values)]
    if values.size < 2:
        return NOT_MEASURED
    return Measured(float(values.mean(dtype=float)), float(values.std(dtype=float) / np.sqrt(values.size)))
