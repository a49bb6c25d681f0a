"""What an analysis looks for, and what the model expects it to see."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from px3ctl.config.region import Region
from px3ctl.config.settings import Settings
from px3ctl.physics.counter import Counter
from px3ctl.physics.forward_model import ForwardModel
from px3ctl.physics.grid import Floats
from px3ctl.processing.chain import Chain
from px3ctl.processing.decomposition import DENSEST_G_CM3, Decomposer, solve
from px3ctl.processing.flat_field import FlatField

_MIN_INDEPENDENCE = 0.01  # sine of the angle between two materials' signatures


@dataclass(frozen=True, kw_only=True)
class Depth:
    """How much lies along the rays through a region, over what the experiment describes."""

    matrix: float = 1.0
    container: float = 1.0
    obliquity: float = 1.0
    """Lengthens the whole path."""


@dataclass(frozen=True, kw_only=True)
class Described:
    """Absorbances over energy."""

    paths: dict[str, Floats]
    """Through the middle of each material, with the matrix and the container."""
    matrix: Floats
    container: Floats

    def absorbance(self, name: str, depth: Depth) -> Floats:
        more = (depth.matrix - 1) * self.matrix + (depth.container - 1) * self.container
        return (self.paths[name] + more) * depth.obliquity


@dataclass(frozen=True, kw_only=True)
class Body:
    """A matrix as described. Sizes are in pixels at the sample."""

    diameter_px: float
    wall_px: float
    """One wall of the container."""
    feature_px: dict[str, float]
    blur_px: float
    """Full width at half maximum."""
    is_plate: bool
    has_particles: bool
    """These two say what to try first, or to assume where the image cannot tell."""


@dataclass(frozen=True, kw_only=True)
class BasisPair:
    """Two basis materials in a beam. Arrays are over energy."""

    names: tuple[str, str]
    attenuation_cm2_g: Floats
    """Shape (material, energy)."""
    described: Floats
    """Likewise, the absorbance of a ray through what holds each."""
    container: Floats
    """The absorbance of what lies around both, outside the open beam."""
    width_mm: float
    """Of the sample."""
    settings: Settings
    energy_kev: Floats
    photons: Floats
    """Of the open beam, per second."""
    counter: Counter

    def logs_behind(self, absorbance: Floats) -> Floats:
        return self.counter.logs_behind(self.photons, absorbance)

    def mean_attenuation(self, absorbance: Floats) -> Floats:
        """Of each material in each bin (bin, material), behind an absorbance."""
        counts = (np.exp(-absorbance) * self.photons) * self.counter.bin_kernel.T
        return np.asarray(counts @ self.attenuation_cm2_g.T / np.maximum(counts.sum(axis=1), 1e-300)[:, None])

    @property
    def separable(self) -> bool:
        slopes = self.mean_attenuation(self.container)
        lengths = np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
        return bool(abs(np.linalg.det(slopes / lengths)) > _MIN_INDEPENDENCE)

    def decomposer(self, flat: FlatField) -> Decomposer:
        """Into projected densities, in g/cm²."""
        return Decomposer(self._model, [self.settings], [flat], self.logs_behind(self.described), self._most)

    def densities_behind(self, absorbance: Floats) -> Floats:
        """What rays with these absorbances (n, energy) would read as: shape (n, material)."""
        return solve(self._model, self.logs_behind(absorbance), self._most)[0]

    @property
    def _most(self) -> Floats:
        return np.full(2, DENSEST_G_CM3 * self.width_mm / 10)

    @cached_property
    def _model(self) -> ForwardModel:
        return ForwardModel(
            self.energy_kev, self.photons, [self.counter], self.attenuation_cm2_g, self.container
        )


@dataclass(frozen=True, kw_only=True)
class Elements:
    """How the two projected densities of a basis give the amounts of elements."""

    basis: BasisPair
    fractions: dict[str, Floats]
    """By symbol, the element's share of each of the two densities."""
    described_mg_cm2: dict[str, dict[str, float]]
    """By symbol and then by material."""
    cancels_matrix: bool
    """Whether the basis is one element and the matter around it, rather than two materials."""


@dataclass(frozen=True)
class Scope:
    contrast: tuple[str, str]
    materials: list[str]
    """With the matrix last, if there is one."""
    regions: dict[str, Region]
    """Empty where they are to be found."""
    region_columns: int = 10
    expected_absorbance: Floats | None = None
    """Shape (material, bin), as the corrected images should show it."""
    basis: BasisPair | None = None
    """The two contrast materials."""
    elements: Elements | None = None
    described: Described | None = None
    """On the energies of the two bases."""
    body: Body | None = None
    chain: Chain = field(default_factory=Chain)
    pixel_angle: float = 0.0
    """The pixel's pitch over its distance from the source; 0 where that is unknown."""
    pixel_um: float | None = None
    """At the sample."""
    left_out: dict[str, str] = field(default_factory=dict)
    """Why each of these results cannot be given."""

    def expected(self, name: str) -> Floats:
        assert self.expected_absorbance is not None
        return self.expected_absorbance[self.materials.index(name)]  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Found:
    """What a search for regions returns."""

    regions: dict[str, Region]
    depths: dict[str, Depth] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    covered: list[tuple[int, int]] = field(default_factory=list)
    """The spans of columns that objects lie in."""
    wide_matrix: Region | None = None
    """The matrix's region and the bare matrix around it: too uneven for a CNR, but a surer zero for maps."""


class RegionsNotFound(Exception):
    pass
