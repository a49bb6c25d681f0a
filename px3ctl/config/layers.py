"""Slabs of matter, and tabulated curves, as experiment and instrument files give them."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from px3ctl.config.schema import Section, as_number, one_of, resolve
from px3ctl.errors import InputError
from px3ctl.inputs.table import read_table
from px3ctl.physics import attenuation
from px3ctl.physics.formula import parse_compound
from px3ctl.physics.grid import ENERGY_KEV, Floats

MAX_DENSITY_G_CM3 = 23.0  # osmium
_G_CM3_PER_UNIT = {
    "g/cm3": 1.0,
    "g/ml": 1.0,
    "g/cc": 1.0,
    "mg/ml": 1e-3,
    "mg/cm3": 1e-3,
    "g/l": 1e-3,
    "kg/m3": 1e-3,
}

EnergyUnit = Literal["eV", "keV", "MeV"]


class Table(Section):
    """A curve against energy. Its numbers are kept, so a run file does not depend on the table's file."""

    file: str = ""
    energy_unit: Annotated[EnergyUnit, one_of(EnergyUnit)] | None = None
    energy_is: Literal["centre", "top"] | None = None
    energy_kev: tuple[float, ...] = Field(min_length=2, repr=False)
    values: tuple[float, ...] = Field(repr=False)

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any, info: ValidationInfo) -> Any:
        data = {"file": data} if isinstance(data, str) else data
        if not isinstance(data, dict) or "energy_kev" in data or not isinstance(data.get("file"), str):
            return data
        unit = data.get("energy_unit") and one_of(EnergyUnit).func(data["energy_unit"])  # type: ignore[call-arg]
        try:
            energies, values = read_table(resolve(data["file"], info), unit, data.get("energy_is"))
        except InputError as error:
            raise ValueError(str(error)) from None
        return {**data, "energy_kev": energies, "values": values}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.energy_kev) or np.any(np.diff(self.energy_kev) <= 0):
            raise ValueError("needs ascending energies, and one value for each")
        if max(self.values) <= 0 or min(self.values) < -0.05 * max(self.values):
            raise ValueError(f"{self.file or 'the table'}: values must be positive")
        return self


def _density(value: Any) -> Any:
    with_unit = re.fullmatch(r"(.*?)\s*([a-zA-Z]+\s*/.*)", value) if isinstance(value, str) else None
    if isinstance(value, dict):
        raise ValueError('a formula with a dot needs quotes, as in "CuSO4.5H2O" = 0.2')
    if with_unit is None:
        return as_number(value)
    unit = re.sub(r"[\s^]", "", with_unit[2]).replace("³", "3").casefold()
    if unit not in _G_CM3_PER_UNIT:
        raise ValueError(f"unknown unit {with_unit[2]!r}; use g/cm3, g/mL, mg/mL or g/L")
    return as_number(with_unit[1]) * _G_CM3_PER_UNIT[unit]


def _compound(name: str) -> str:
    parse_compound(name)
    return name


Formula = Annotated[str, AfterValidator(_compound)]
Density = Annotated[float, Field(ge=0), BeforeValidator(_density)]


class Layer(Section):
    """A slab: a mixture, a tabulated solid, or a measured absorbance curve."""

    thickness_mm: Annotated[float, Field(gt=0, le=10_000), BeforeValidator(as_number)]
    components_g_cm3: dict[Formula, Density] = {}
    material: Formula | None = None
    absorbance: Table | None = None
    _hypothetical: bool = PrivateAttr(default=False)
    """Set on a step of a sweep, so that it never equals the layer that a calibration measured."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.material and self.components_g_cm3:
            raise ValueError("give material or components_g_cm3, not both")
        if self.material and parse_compound(self.material).density_g_cm3 is None:
            raise ValueError(f"{self.material} has no tabulated density; use components_g_cm3")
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
