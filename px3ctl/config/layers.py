"""Slabs of matter, as experiment and instrument files give them, with amounts in the units people use."""

from __future__ import annotations

import re
import unicodedata
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from px3ctl.config.schema import Section, as_number, inside, validate_part
from px3ctl.config.tables import AbsorbanceTable, read_absorbance
from px3ctl.physics import attenuation
from px3ctl.physics.formula import element_symbol, parse_compound, symbols
from px3ctl.physics.grid import ENERGY_KEV, Floats

MAX_DENSITY_G_CM3 = 23.0  # osmium
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "μ": 1e-6, "u": 1e-6, "n": 1e-9}
_CM3 = {"cm3": 1.0, "cc": 1.0, "ml": 1.0, "μl": 1e-3, "ul": 1e-3, "mm3": 1e-3, "100ml": 100.0, "dl": 100.0}
_CM3 |= {"l": 1e3, "dm3": 1e3, "m3": 1e6}
_AMOUNT = re.compile(r"([-+−]?[\d.,]+(?:[eE][-+]?\d+)?)\s*([^\d\s.,].*)")
_MASS = re.compile(r"(?i:([kmμun]?)g)(?:of)?\(?([A-Za-z]*)\)?/(\w+)")
_MOLES = re.compile(r"([mμun]?)mol/(\w+)", re.IGNORECASE)
_MOLAR = re.compile(r"([mμun]?)M")
_BY_WEIGHT = {"wt%": 1e-2, "%wt": 1e-2, "w/w%": 1e-2, "%w/w": 1e-2, "mass%": 1e-2, "%m/m": 1e-2}
_BY_WEIGHT |= {"weight%": 1e-2, "%byweight": 1e-2, "mg/g": 1e-3, "g/kg": 1e-3, "mg/kg": 1e-6, "ppm": 1e-6}
_WEIGHT_PER_VOLUME = ("%w/v", "w/v%", "%m/v")
_BY_VOLUME = ("vol%", "%vol", "%v/v", "v/v%")
_REST = ("rest", "balance")
_DENSITY_TOLERANCE = 0.01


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


def components_g_cm3(amounts: dict[str, Any], density_g_cm3: float | None) -> dict[str, Any]:
    """Each component's mass per volume of the layer.

    Args:
        amounts: By formula or name: a number in g/cm³, a text with its unit, or "rest".
        density_g_cm3: Of the whole layer. Shares by weight and "rest" need it, and all must add up to it.

    Raises:
        ValueError: A unit is unknown or does not suit its component.
    """
    rest = [name for name, amount in amounts.items() if str(amount).strip().casefold() in _REST]
    converted = {}
    for name, amount in amounts.items():
        with inside("components_g_cm3", name):
            converted[name] = 0.0 if name in rest else _convert(name, amount, density_g_cm3)
    if len(rest) > 1 or (rest and density_g_cm3 is None):
        raise ValueError('components_g_cm3: one component may be "rest", and only with density_g_cm3')
    if density_g_cm3 is None or not all(isinstance(value, int | float) for value in converted.values()):
        return converted
    missing = density_g_cm3 - sum(converted.values())
    if rest and missing >= 0:
        return converted | {rest[0]: missing}
    if abs(missing) > _DENSITY_TOLERANCE * density_g_cm3:
        remedy = '; name the solvent, as in water = "rest"' if missing > 0 else ""
        raise ValueError(
            f"components_g_cm3 add up to {1 - missing / density_g_cm3:.1%} of density_g_cm3{remedy}"
        )
    return converted


def as_density(value: Any) -> Any:
    """A number in g/cm³, or a text with a unit of mass per volume."""
    number, unit = _split(value)
    if not unit:
        return number
    mass = _MASS.fullmatch(unit)
    if mass is None or mass[2] or mass[3].casefold() not in _CM3:
        raise ValueError(f"unknown unit {unit!r}; use g/cm3, g/mL or kg/m3")
    return _mass_per_volume(number, mass)


def _split(value: Any) -> tuple[Any, str]:
    """The number, and the unit without spaces, dots and brackets."""
    found = None
    if isinstance(value, str) and not re.fullmatch(r"\s*[-+−]?[\d.,]+[eE][-+−]?\d+\s*", value):
        found = _AMOUNT.fullmatch(unicodedata.normalize("NFKC", value).strip())
    if found is None:
        return as_number(value), ""
    # "mg mL-1" is "mg/mL".
    unit = re.sub(r"[ ·*](\w+?)\^?[-−]([13])$", r"/\1\2", found[2]).removesuffix("1")
    return as_number(found[1]), re.sub(r"[\s^.()]", "", unit)


def _convert(name: str, amount: Any, density_g_cm3: float | None) -> Any:
    if isinstance(amount, dict):
        raise ValueError('a formula with a dot needs quotes, as in "CuSO4.5H2O" = 0.2')
    number, unit = _split(amount)
    folded = unit.casefold().replace("-", "")
    if not unit:
        return number
    if folded in _BY_WEIGHT:
        if density_g_cm3 is None:
            raise ValueError(f"{unit} needs the density of the whole layer, as density_g_cm3")
        return number * _BY_WEIGHT[folded] * density_g_cm3
    if folded in _WEIGHT_PER_VOLUME:
        return number / 100
    if folded in _BY_VOLUME:
        return number / 100 * _pure_density(name)
    if (mass := _MASS.fullmatch(unit)) and mass[3].casefold() in _CM3:
        return _mass_per_volume(number, mass) / (_share_of(mass[2], name) if mass[2] else 1)
    if (moles := _MOLES.fullmatch(unit)) and moles[2].casefold() in _CM3:
        return number * _PREFIXES[moles[1].lower()] * _molar_mass(name) / _CM3[moles[2].casefold()]
    if molar := _MOLAR.fullmatch(unit):
        return number * _PREFIXES[molar[1]] * _molar_mass(name) / 1000
    if unit == "%":
        raise ValueError('per cent of what? Write "% w/v" (g in 100 mL), "wt%" or "vol%"')
    raise ValueError(f"unknown unit {unit!r}; use g/cm3, mg/mL, g/L, mgI/mL, M, mM, % w/v, wt% or vol%")


def _mass_per_volume(number: float, unit: re.Match[str]) -> float:
    if unit[0] == "Mg/m3":  # megagrams, as in geotechnics
        return number
    return number * (_PREFIXES[unit[1].lower()] / _CM3[unit[3].casefold()])


def _share_of(element: str, name: str) -> float:
    """The share of a component's mass that is this element."""
    symbol = element if element in symbols() else element_symbol(element)
    if symbol is None:
        raise ValueError(f"{element!r} in the unit is not an element; write as in mgI/mL or mgGd/mL")
    share = dict(parse_compound(name).mass_fractions).get(symbols()[symbol])
    if not share:
        raise ValueError(f"the unit counts {symbol}, but {name} holds none")
    return share


def _molar_mass(name: str) -> float:
    molar_mass = parse_compound(name).molar_mass_g_mol
    if molar_mass is None:
        raise ValueError(f"the name {name!r} does not fix a molar mass; write its formula, or give mg/mL")
    return molar_mass


def _pure_density(name: str) -> float:
    density = parse_compound(name).density_g_cm3
    if density is None:
        raise ValueError(f"vol% needs the density of pure {name}, which is not tabulated; give g/cm3")
    return density
