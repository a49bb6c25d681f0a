"""What an analysis looks for, and what the model expects it to see."""

from __future__ import annotations

from dataclasses import dataclass, field

from px3ctl.config.region import Region
from px3ctl.physics.grid import Floats
from px3ctl.processing.dead_time import RateCorrection
from px3ctl.radiography.decompose import Basis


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
class Elements:
    """How the two projected densities of a basis give the amounts of elements."""

    basis: Basis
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
    basis: Basis | None = None
    """The two contrast materials."""
    elements: Elements | None = None
    described: Described | None = None
    """On the energies of the two bases."""
    body: Body | None = None
    correction: RateCorrection | None = None
    surroundings_absorbance: tuple[float, ...] = ()
    """As counted, of the container, and of the matrix within it: either may fill the field."""
    matter_hardening: float = 0.0
    """As counted behind thin, light matter: the low bin's loss less the high bin's, over their mean."""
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
