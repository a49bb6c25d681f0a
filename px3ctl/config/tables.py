"""Tabulated curves in experiment and instrument files: a layer's absorbance, and a tube's spectrum."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from px3ctl.config.schema import Count, Section, one_of, resolve, validate_part
from px3ctl.errors import InputError
from px3ctl.inputs import quantities
from px3ctl.inputs.quantities import AttenuationQuantity, SpectrumQuantity
from px3ctl.inputs.table import Curve, read_table

log = logging.getLogger(__name__)

EnergyUnit = Literal["eV", "keV", "MeV"]
BinPosition = Literal["centre", "top", "bottom"]
SpectrumKind = Literal["incident", "detected"]

_WARN_BEYOND_VOLTAGE = 0.015
_MOST_BEYOND_VOLTAGE = 0.05
_LEAST_NEAR_VOLTAGE = 2e-4
_STATED_VOLTAGE = re.compile(r"(?i)(?:voltage\W{0,3}|kVp \[kV\].*\n)\s*(\d+(?:\.\d+)?)(?=\s*\[?kV|\s+\d)")


def _column(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise ValueError("must be a heading in quotes, or a column's number from 1")
    return value


class _TableFile(Section):
    """Where a table's numbers come from."""

    file: str = ""
    energy_unit: Annotated[EnergyUnit, one_of(EnergyUnit)] | None = None
    energy_is: BinPosition | None = None
    column: Annotated[int | str, BeforeValidator(_column)] | None = None

    def read(self, info: ValidationInfo, is_wanted: Callable[[str], bool]) -> Curve:
        try:
            return read_table(
                resolve(self.file, info),
                energy_unit=self.energy_unit,
                energy_is=self.energy_is,
                column=self.column,
                is_wanted=is_wanted,
            )
        except InputError as error:
            raise ValueError(str(error)) from None


class Table(_TableFile):
    """A curve against energy. Its numbers are kept, so a run file does not depend on the table's file."""

    energy_kev: tuple[float, ...] = Field(min_length=2, repr=False)
    values: tuple[float, ...] = Field(repr=False)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.values) != len(self.energy_kev) or np.any(np.diff(self.energy_kev) <= 0):
            raise ValueError("needs ascending energies, and one value for each")
        if max(self.values) <= 0 or min(self.values) < -0.05 * max(self.values):
            raise ValueError(f"{self.file or 'the table'}: values must be positive")
        return self


class _AbsorbanceFile(_TableFile):
    quantity: Annotated[AttenuationQuantity, one_of(AttenuationQuantity)] | None = None
    """What the file holds. `values` are absorbance whatever it is."""


class AbsorbanceTable(Table, _AbsorbanceFile):
    """−ln(transmission) of one layer."""


def read_absorbance(data: Any, info: ValidationInfo, thickness_mm: float, density_g_cm3: float | None) -> Any:
    """The keys of an `AbsorbanceTable`, with the numbers of the file that they name."""
    data = {"file": data} if isinstance(data, str) else data
    if not _names_a_file(data):
        return data
    source = validate_part(_AbsorbanceFile, data)
    curve = source.read(info, quantities.names_attenuation)
    try:
        energies, values = quantities.as_absorbance(curve, source.quantity, thickness_mm, density_g_cm3)
    except ValueError as error:
        raise ValueError(f"{resolve(source.file, info)}: {error}") from None
    return {**data, "energy_kev": energies, "values": values}


class _SpectrumFile(_TableFile):
    voltage_kv: Count
    kind: SpectrumKind = "incident"
    quantity: Annotated[SpectrumQuantity, one_of(SpectrumQuantity)] | None = None
    """What the file holds. `values` are photons whatever it is."""


class SpectrumTable(Table, _SpectrumFile):
    """A measured spectrum per keV, which replaces SpekPy's shape at one voltage."""

    @model_validator(mode="wrap")
    @classmethod
    def _read(cls, data: Any, handler: Callable[[Any], SpectrumTable], info: ValidationInfo) -> SpectrumTable:
        data = {"file": data} if isinstance(data, str) else data
        if not _names_a_file(data):
            table = handler(data)
            # A stored table has the key `file` as well as its numbers, and must open whatever they are.
            if isinstance(data, dict) and "file" not in data:
                table._check_voltage("the table")
            return table
        source = validate_part(_SpectrumFile, data)
        path = resolve(source.file, info)
        curve = source.read(info, quantities.names_photons)
        try:
            energies, values = quantities.as_photons(curve, source.quantity)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        stated = _STATED_VOLTAGE.search("\n".join(curve.header))
        if stated and abs(float(stated[1]) - source.voltage_kv) > 1:
            raise ValueError(
                f"{path}: its header says {float(stated[1]):g} kV, but voltage_kv = {source.voltage_kv}"
            )
        table = handler({**data, "energy_kev": energies, "values": values})
        table._check_voltage(str(path))
        return table

    def _check_voltage(self, name: str) -> None:
        """A tube's spectrum ends at its voltage, but for a measured one's tail of noise and pile-up."""
        voltage = self.voltage_kv
        energies = np.array(self.energy_kev)
        photons = np.maximum(self.values, 0) * np.gradient(energies)
        end_kev = energies[np.searchsorted(np.cumsum(photons), 0.9995 * photons.sum())]
        remedy = "check voltage_kv and energy_unit, and that the energies are not channel numbers"
        beyond = photons[energies > 1.02 * voltage + 0.5].sum() / photons.sum()
        # Pile-up in the detector itself makes a longer tail.
        allowance = 3 if self.kind == "detected" else 1
        excess = f"{name}: {beyond:.0%} of the spectrum lies above {voltage} keV, up to {end_kev:.0f} keV"
        if beyond > allowance * _MOST_BEYOND_VOLTAGE:
            raise ValueError(f"{excess}; {remedy}")
        if beyond > allowance * _WARN_BEYOND_VOLTAGE:
            log.warning("%s; is it really for %d kV?", excess, voltage)
        # A threshold scan may stop short of the voltage.
        stops_short = self.kind == "detected" and self.values[-1] > 0.02 * max(self.values)
        near_end = photons[energies + np.gradient(energies) / 2 > 0.88 * voltage].sum()
        if near_end <= _LEAST_NEAR_VOLTAGE * photons[energies > voltage / 3].sum() and not stops_short:
            raise ValueError(
                f"{name}: the spectrum ends at {end_kev:.0f} keV, far below {voltage} kV; {remedy}"
            )


def _names_a_file(data: Any) -> bool:
    return isinstance(data, dict) and "energy_kev" not in data and isinstance(data.get("file"), str)
