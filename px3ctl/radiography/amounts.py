"""Each element's projected amount in mg/cm², from the two densities of a decomposition."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from px3ctl.config.region import Region
from px3ctl.config.sample import MATRIX
from px3ctl.processing.outliers import Image
from px3ctl.radiography.cnr import Measured, mean_of
from px3ctl.radiography.locate import Located
from px3ctl.radiography.scope import Depth, Described, Elements

_MG_PER_G = 1000
_LIKE_THE_HOST = 0.2  # of the described amount: the most that a reference may read by the model
_DOUBT_OF_OTHER_MATTER = 0.2  # of what a material without the element is modelled to read as
_LARGE_SHIFT = 0.5  # of the described amount


@dataclass(frozen=True, kw_only=True)
class Zero:
    """What the element's map read where there is none of it, for each g/cm² of the matter around."""

    region: str
    mg_per_g: Measured


@dataclass(frozen=True, kw_only=True)
class Amounts:
    maps: dict[str, Image]
    in_map: dict[str, dict[str, Measured]] = field(default_factory=dict)
    """The maps' means, by region and then by element."""
    in_region: dict[str, dict[str, Measured]] = field(default_factory=dict)
    """The same, less what the model says that the region's other matter reads as."""
    zero: Zero | None = None
    warnings: list[str] = field(default_factory=list)


def amount_maps(densities: Image, elements: Elements, zero: Zero | None) -> dict[str, Image]:
    maps = {}
    for symbol, fractions in elements.fractions.items():
        weights = _MG_PER_G * fractions - np.array([0, zero.mg_per_g.value if zero else 0])
        maps[symbol] = np.tensordot(weights.astype(np.float32), densities, 1)
    return maps


def measure_amounts(
    densities: Image, elements: Elements, described: Described, located: Located, usable: NDArray[np.bool_]
) -> Amounts:
    """`densities` (2, row, column) are those of the elements' basis."""
    regions = located.regions

    def mean_in(image: Image, region: Region) -> Measured:
        return mean_of(image[region.index][usable[region.index]])

    false = _false_readings(
        elements, described, {name: located.depths.get(name, Depth()) for name in regions}
    )
    around = {name: mean_in(densities[1], region).value for name, region in regions.items()}
    zero = None
    warnings = []
    if elements.cancels_matrix and (reference := _reference(elements, false, around)):
        ((symbol, image),) = amount_maps(densities, elements, None).items()
        area = (located.wide_matrix if reference == MATRIX else None) or regions[reference]
        reading = mean_in(image, area)
        host_g_cm2 = mean_in(densities[1], area).value
        shift = reading.value - false[reference][symbol]
        if math.isfinite(shift):
            per_g = Measured(shift / host_g_cm2, reading.uncertainty / host_g_cm2)
            zero = Zero(region=reference, mg_per_g=per_g)
        most = max(elements.described_mg_cm2[symbol].values())
        if abs(shift) > _LARGE_SHIFT * most + 5 * reading.uncertainty:
            warnings.append(
                f"the model alone reads {shift:+.3g} mg/cm² of {symbol} in {reference}, which is taken as "
                "the map's zero; if it holds none, run `px3ctl calibrate` or check its description"
            )

    maps = amount_maps(densities, elements, zero)
    amounts = Amounts(maps=maps, zero=zero, warnings=warnings)
    for name in regions:
        doubt = zero.mg_per_g.uncertainty * around[name] if zero and name != zero.region else 0.0
        amounts.in_map[name] = {}
        amounts.in_region[name] = {}
        for symbol, image in maps.items():
            mean = mean_in(image, regions[name])
            uncertainty = math.hypot(mean.uncertainty, doubt)
            amounts.in_map[name][symbol] = Measured(mean.value, uncertainty)
            other = false.get(name, {}).get(symbol, 0.0)
            if not elements.described_mg_cm2[symbol].get(name):
                uncertainty = math.hypot(uncertainty, _DOUBT_OF_OTHER_MATTER * other)
            amounts.in_region[name][symbol] = Measured(mean.value - other, uncertainty)
    return amounts


def _false_readings(
    elements: Elements, described: Described, depths: dict[str, Depth]
) -> dict[str, dict[str, float]]:
    """By material and element, what its described path reads beyond the amount that it holds.

    Two bins separate two materials, so a solvent in rock, or bone in tissue, reads as some of both.
    """
    names = [name for name in depths if name in described.paths]
    if not names:
        return {}
    paths = np.array([described.absorbance(name, depths[name]) for name in names])
    densities = elements.basis.densities_behind(paths)
    return {
        name: {
            symbol: float(_MG_PER_G * fractions @ pair)
            - elements.described_mg_cm2[symbol][name] * depths[name].obliquity
            for symbol, fractions in elements.fractions.items()
        }
        for name, pair in zip(names, densities, strict=True)
    }


def _reference(
    elements: Elements, false: dict[str, dict[str, float]], around: dict[str, float]
) -> str | None:
    """A region free of the element that is much like the matter around it, and about as thick."""
    ((symbol, described),) = elements.described_mg_cm2.items()
    holder = max(described, key=lambda name: described[name])
    thickness = around.get(holder, max(around.values(), default=0.0))
    free = [name for name in false if not described[name] and around[name] > max(0.4 * thickness, 0)]
    if MATRIX in free:
        return MATRIX
    alike = [name for name in free if abs(false[name][symbol]) < _LIKE_THE_HOST * described[holder]]
    return min(alike, key=lambda name: abs(false[name][symbol]), default=None)
