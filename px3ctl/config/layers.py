"""Slabs of matter, as experiment and instrument files give them."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from px3ctl.config.amounts import as_density, components_g_cm3
from px3ctl.config.schema import Section, as_number, inside, validate_part
from px3ctl.config.tables import AbsorbanceTable, read_absorbance
from px3ctl.physics import attenuation
from px3ctl.physics.atoms import symbols
from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import ENERGY_KEV, Floats

MAX_DENSITY_G_CM3 = 23.0  # osmium


def _compound(name: str) -> str:
    parse_compound(name)
    return name


Formula = Annotated[str, AfterValidator(_compound)]
Thickness = Annotated[float, Field(gt=0, le=10_000), BeforeValidator(as_number)]


class _Bulk(Section):
    """What the amounts and the table of a layer may depend on."""

    thickness_mm: Thickness
    density_g_cm3: Annotated[float, Field(gt=0, le=MAX_DENSITY_G_CM3), BeforeValidator(as_density)] | None = (
        None
    )
    material: Formula | None = None


class _Amounts(Section):
    components_g_cm3: dict[Formula, Annotated[float, Field(ge=0, strict=True)]] = {}


class Layer(Section):
    """A slab: a mixture, a tabulated solid, or a measured absorbance curve."""

    input_keys: ClassVar[tuple[str, ...]] = ("density_g_cm3",)

    thickness_mm: Thickness
    components_g_cm3: dict[Formula, Annotated[float, Field(ge=0)]] = {}
    material: Formula | None = None
    absorbance: AbsorbanceTable | None = None
    _hypothetical: bool = PrivateAttr(default=False)
    """Set on a step of a sweep, so that it never equals the layer that a calibration measured."""

    @model_validator(mode="before")
    @classmethod
    def _convert(cls, given: Any, info: ValidationInfo) -> Any:
        """Units, the density and the table's file become plain numbers, which is how a layer is stored."""
        if not isinstance(given, dict):
            return given
        data = {key: value for key, value in given.items() if key != "density_g_cm3"}
        if not data.keys() <= cls.model_fields.keys():
            return data  # an unknown key is the first thing to report
        bulk = validate_part(_Bulk, given)
        density = bulk.density_g_cm3
        if bulk.material and density and not data.get("components_g_cm3"):
            data |= {"material": None, "components_g_cm3": {bulk.material: density}}
        elif data.get("components_g_cm3") and isinstance(data["components_g_cm3"], dict):
            data["components_g_cm3"] = components_g_cm3(data["components_g_cm3"], density)
        if data.get("absorbance") is not None:
            density = density or sum(validate_part(_Amounts, data).components_g_cm3.values())
            if not density and bulk.material:
                density = parse_compound(bulk.material).density_g_cm3
            with inside("absorbance"):
                data["absorbance"] = read_absorbance(data["absorbance"], info, bulk.thickness_mm, density)
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.material and self.components_g_cm3:
            raise ValueError("give material or components_g_cm3, not both")
        if self.material and parse_compound(self.material).density_g_cm3 is None:
            raise ValueError(f"{self.material} has no tabulated density; add density_g_cm3")
        if not self.density_g_cm3 and self.absorbance is None:
            raise ValueError("needs components_g_cm3, material or absorbance")
        if self.density_g_cm3 > MAX_DENSITY_G_CM3:
            raise ValueError(
                f"components_g_cm3 add up to {self.density_g_cm3:g} g/cm³, denser than any solid; "
                'for mg/mL write the unit, as in KI = "300 mg/mL"'
            )
        return self

    @property
    def components(self) -> dict[str, float]:
        if self.material:
            return {self.material: parse_compound(self.material).density_g_cm3 or 0.0}
        return self.components_g_cm3

    @property
    def density_g_cm3(self) -> float:
        return sum(self.components.values())

    @property
    def elements_g_cm3(self) -> dict[str, float]:
        """The mass of each element in a volume of the layer, by symbol, from the heaviest element down."""
        densities = attenuation.element_densities(self.components)
        return {symbol: densities[z] for symbol, z in reversed(symbols().items()) if densities.get(z)}

    @property
    def label(self) -> str:
        return f"{self.thickness_mm:g} mm {' + '.join(self.components) or 'measured layer'}"

    def absorbance_spectrum(self) -> Floats:
        """−ln(transmission) on the energy grid. A measured curve wins within the range it covers."""
        computed = attenuation.absorbance(self.components, self.thickness_mm)
        if self.absorbance is None:
            return computed
        energy = self.absorbance.energy_kev
        measured = np.maximum(np.interp(ENERGY_KEV, energy, self.absorbance.values), 0)
        outside = (energy[0] > ENERGY_KEV) | (energy[-1] < ENERGY_KEV)
        return np.where(outside, computed, measured) if self.components else measured


def total_absorbance(layers: tuple[Layer, ...]) -> Floats:
    return sum((layer.absorbance_spectrum() for layer in layers), np.zeros_like(ENERGY_KEV))
