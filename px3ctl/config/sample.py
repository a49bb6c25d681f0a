"""The [sample] table: materials side by side in air, or features inside a matrix."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from px3ctl.config.layers import Layer
from px3ctl.config.schema import (
    Count,
    Name,
    Positive,
    Section,
    Whole,
    as_key_fault,
    one_of,
    resolve,
    validate,
)
from px3ctl.config.tables import AbsorbanceTable
from px3ctl.errors import not_one_of, suggest
from px3ctl.physics.attenuation import KEdge, k_edges
from px3ctl.physics.grid import ENERGY_KEV

MAX_MATERIALS = 12
MATRIX = "matrix"
CONTAINER = "container"

ShapeName = Literal["auto", "capillaries", "slabs", "rods", "spheres"]


class LabelledVolume(Section):
    """A TIFF stack (z, y, x) whose numbers stand for materials. Only a simulator reads it."""

    file: str
    voxel_um: Positive
    labels: dict[str, Annotated[Whole, Field(ge=0)]] = {}
    """By material. By default 0 is empty, and from 1 follow the matrix and the materials in their order."""

    @field_validator("file")
    @classmethod
    def _locate(cls, name: str, info: ValidationInfo) -> str:
        return str(resolve(name, info).absolute())

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.labels.values())) < len(self.labels):
            raise ValueError("labels: two materials have the same number")
        return self


class Sample(Section):
    name: Name = "sample"
    contrast: tuple[str, str]
    materials: Annotated[dict[Name, Layer], Field(max_length=MAX_MATERIALS)]
    container: Layer | None = None
    """What surrounds the matrix, or else each material; its thickness is the sum of both walls."""
    matrix: Layer | None = None
    """What the materials lie in. Each is then a feature of its own thickness, which displaces it."""
    shape: ShapeName | LabelledVolume = "auto"
    """How the simulator lays the materials out."""
    sphere_count: Annotated[Count, Field(le=2000)] | None = None
    """Spheres of each material within the height of the field of view."""
    layout_seed: Annotated[Whole, Field(ge=0)] = 0
    """Fixes where the spheres lie, which belongs to the sample and not to a run."""

    @field_validator("shape", mode="before")
    @classmethod
    def _read_shape(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, LabelledVolume):
            return value
        if isinstance(value, dict):
            with as_key_fault():
                return validate(LabelledVolume, value, "", resolve("", info))
        if str(value).lower().endswith((".tif", ".tiff")):
            raise ValueError(f'a labelled volume needs its voxel size: {{ file = "{value}", voxel_um = 20 }}')
        return one_of(ShapeName).func(value)  # type: ignore[call-arg]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.matrix is not None:
            self._check_features(self.matrix)
        elif self.shape in ("rods", "spheres"):
            raise ValueError(f'shape: "{self.shape}" lie inside a matrix; add sample.matrix')
        if self.sphere_count and self.shape != "spheres":
            raise ValueError('sphere_count: needs shape = "spheres"')
        if isinstance(self.shape, LabelledVolume):
            for name in self.shape.labels:
                if name != CONTAINER or self.container is None:
                    self.check_name(name, "shape.labels")
        self.check_pair(self.contrast, "contrast")
        return self

    def _check_features(self, matrix: Layer) -> None:
        if MATRIX in self.materials:
            raise ValueError(f"materials: the name {MATRIX!r} is taken by sample.matrix")
        if self.shape == "capillaries":
            raise ValueError('shape: "capillaries" stand in air; inside a matrix they are "rods"')
        for name, layer in self.materials.items():
            if layer.thickness_mm > matrix.thickness_mm:
                raise ValueError(
                    f"materials.{name}: a feature of {layer.thickness_mm:g} mm does not fit in the matrix of "
                    f"{matrix.thickness_mm:g} mm"
                )

    @property
    def layers(self) -> dict[str, Layer]:
        """The materials, and then the matrix if there is one."""
        return self.materials if self.matrix is None else {**self.materials, MATRIX: self.matrix}

    @property
    def paths(self) -> dict[str, Layer]:
        """By name as in `layers`, all that a ray through the middle of each meets inside the container."""
        if self.matrix is None:
            return self.materials
        embedded = {name: _embedded(layer, self.matrix) for name, layer in self.materials.items()}
        return {**embedded, MATRIX: self.matrix}

    @property
    def width_mm(self) -> float:
        """Across the matrix, or else the thickest material, with the container."""
        walls_mm = self.container.thickness_mm if self.container else 0.0
        return max(layer.thickness_mm for layer in self.layers.values()) + walls_mm

    def check_name(self, name: str, field: str) -> None:
        if name == MATRIX and name not in self.layers:
            raise ValueError(f"{field}: {name!r} needs sample.matrix")
        if name not in self.layers:
            hint = suggest(name, self.layers) or f" ({', '.join(self.layers)})"
            raise ValueError(f"{field}: {name!r} is not one of the sample's materials{hint}")

    def check_pair(self, pair: tuple[str, str], field: str) -> None:
        for name in pair:
            self.check_name(name, field)
        paths = self.paths
        first, second = (paths[name].absorbance_spectrum() for name in pair)
        tolerance = 1e-4 if self.matrix is None else 1e-9  # a small feature changes its path very little
        if np.allclose(first, second, rtol=tolerance, atol=0):
            raise ValueError(f"{field}: {pair[0]!r} and {pair[1]!r} are identical, so they have no contrast")

    def varied(self, quantity: str, value: float) -> dict[str, Layer]:
        """The `paths` with MATERIAL.COMPONENT (g/cm³) or MATERIAL.thickness_mm set to `value`."""
        return self.with_value(quantity, value).paths

    def with_value(self, quantity: str, value: float) -> Sample:
        """The sample with MATERIAL.COMPONENT (g/cm³) or MATERIAL.thickness_mm set to `value`."""
        owners = [name for name in self.layers if quantity.startswith(f"{name}.")]
        name = max(owners, key=len, default=quantity.split(".")[0])
        self.check_name(name, "vary")
        layer = self.layers[name]
        key = quantity[len(name) + 1 :]
        known = ["thickness_mm", *layer.components]
        if layer.absorbance:
            raise ValueError(f"vary: {name!r} has a measured absorbance, which cannot be varied")
        if key not in known:
            raise ValueError(f"vary: {not_one_of(key, known)}")
        data: dict[str, Any] = {
            "thickness_mm": layer.thickness_mm,
            "components_g_cm3": dict(layer.components),
        }
        (data if key == "thickness_mm" else data["components_g_cm3"])[key] = value
        with as_key_fault():
            step = validate(Layer, data, f"{quantity} = {value:g}")
        step._hypothetical = True
        change: dict[str, Any] = {MATRIX: step}
        if name in self.materials:
            change = {"materials": {**self.materials, name: step}}
        changed = self.model_copy(update=change)
        if changed.matrix is not None:
            changed._check_features(changed.matrix)
        return changed

    def k_edges(self, low_kev: float, high_kev: float, names: tuple[str, ...] = ()) -> list[KEdge]:
        """The K-edges of the named materials (by default the contrast pair) within a range."""
        found = {
            edge
            for name in names or self.contrast
            for edge in k_edges(self.layers[name].components, low_kev, high_kev)
        }
        return sorted(found, key=lambda edge: edge.energy_kev)


def _embedded(feature: Layer, matrix: Layer) -> Layer:
    """One layer as thick as the matrix, which absorbs like the feature and the rest of the matrix."""
    share = feature.thickness_mm / matrix.thickness_mm
    components = {name: density * share for name, density in feature.components.items()}
    for name, density in matrix.components.items():
        components[name] = components.get(name, 0.0) + density * (1 - share)
    table = None
    if feature.absorbance or matrix.absorbance:
        total = feature.absorbance_spectrum() + matrix.absorbance_spectrum() * (1 - share)
        table = AbsorbanceTable.model_construct(
            energy_kev=tuple(ENERGY_KEV.tolist()), values=tuple(total.tolist())
        )
    path = Layer.model_construct(
        thickness_mm=matrix.thickness_mm, components_g_cm3=components, absorbance=table
    )
    path._hypothetical = feature._hypothetical or matrix._hypothetical
    return path
