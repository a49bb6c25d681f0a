"""Tables that experiment and instrument files name: an absorbance, a spectrum or a detector response."""

from __future__ import annotations

import base64
import io
import logging
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from px3ctl.config.schema import Count, Section, as_key_fault, one_of, resolve, validate_part
from px3ctl.errors import InputError
from px3ctl.inputs import quantities
from px3ctl.inputs.quantities import AttenuationQuantity, SpectrumQuantity
from px3ctl.inputs.table import TableColumn, read_table
from px3ctl.inputs.text import read_bytes
from px3ctl.physics.grid import Floats
from px3ctl.physics.response import CountsTable, TabulatedResponse
from px3ctl.pixirad import COUNT_MODES, DEFAULT_COUNT_MODE, CountMode

log = logging.getLogger(__name__)

EnergyUnit = Literal["eV", "keV", "MeV"]
BinPosition = Literal["centre", "top", "bottom"]
SpectrumKind = Literal["incident", "detected"]

_WARN_BEYOND_VOLTAGE = 0.015
_MOST_BEYOND_VOLTAGE = 0.05
_LEAST_NEAR_VOLTAGE = 2e-4
_STATED_VOLTAGE = re.compile(r"(?i)(?:voltage\W{0,3}|kVp \[kV\].*\n)\s*(\d+(?:\.\d+)?)(?=\s*\[?kV|\s+\d)")
_RESPONSE_ARRAYS = "incident_kev", "threshold_kev", "counts_above"

_MAX_RESPONSE_BYTES = 2**26
_MAX_STEP_KEV = 2.0  # a coarser table cannot hold a peak
_STARTS_BY_KEV = 10.0
_MAX_COUNTS_PER_PHOTON = 10.0
_MAX_RISE = 0.02  # counts per photon; room for the noise of a Monte Carlo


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

    def read(self, info: ValidationInfo, is_wanted: Callable[[str], bool]) -> TableColumn:
        with as_key_fault():
            return read_table(
                resolve(self.file, info),
                energy_unit=self.energy_unit,
                energy_is=self.energy_is,
                column=self.column,
                is_wanted=is_wanted,
            )


class EnergyTable(_TableFile):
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


class AbsorbanceTable(EnergyTable, _AbsorbanceFile):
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


class SpectrumTable(EnergyTable, _SpectrumFile):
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


class ResponseTable(Section):
    """An `.npz` file of counts above each threshold for one photon of each energy.

    Its numbers are kept, so a run file does not depend on the table's file.
    """

    file: str = ""
    count_mode: Annotated[CountMode, one_of(CountMode)] = DEFAULT_COUNT_MODE
    """The mode that the table describes, unless the file says so itself."""
    content: str = Field(repr=False)
    """The arrays as an `.npz` file, in Base64."""

    @model_validator(mode="before")
    @classmethod
    def _read(cls, data: Any, info: ValidationInfo) -> Any:
        data = {"file": data} if isinstance(data, str) else data
        if not isinstance(data, dict) or "content" in data:
            return data
        if not isinstance(data.get("file"), str):
            raise ValueError("needs the name of a file")
        path = resolve(data["file"], info)
        with as_key_fault():
            packed = read_bytes(path, _MAX_RESPONSE_BYTES)
        try:
            table, mode = _unpack_response(packed)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        if mode and str(data.get("count_mode", mode)).casefold() != mode.casefold():
            raise ValueError(f"{path}: is for {mode} mode, not {data['count_mode']}")
        content = base64.b64encode(pack_response(table)).decode()
        return {"count_mode": mode or DEFAULT_COUNT_MODE, **data, "content": content}

    @model_validator(mode="after")
    def _check(self) -> Self:
        _decode_response(self.content)
        return self

    @property
    def table(self) -> CountsTable:
        return _decode_response(self.content)

    @property
    def fingerprint(self) -> str:
        """Tells one table's numbers from another's."""
        return f"{zlib.crc32(self.table.counts_above.tobytes()):08x}"

    def response(self, mode: CountMode, offset_kev: float = 0.0) -> TabulatedResponse:
        """Raises InputError if the table is for another count mode."""
        if mode != self.count_mode:
            raise InputError(f"{self.file}: the response table is for {self.count_mode} mode, not {mode}")
        return TabulatedResponse(self.table, offset_kev=offset_kev)

    def check_covers(self, voltage_kv: int) -> None:
        """Raises InputError if the tube makes photons, at this voltage, that the table does not describe."""
        for name in _RESPONSE_ARRAYS[:2]:
            last_kev = getattr(self.table, name)[-1]
            if last_kev + _MAX_STEP_KEV < voltage_kv:
                raise InputError(f"{self.file}: {name} ends at {last_kev:g} keV, too low for {voltage_kv} kV")


def pack_response(table: CountsTable, mode: CountMode | None = None) -> bytes:
    """The table as an `.npz` file. The same table always gives the same bytes."""
    arrays: dict[str, Any] = {name: getattr(table, name) for name in _RESPONSE_ARRAYS}
    arrays["counts_above"] = table.counts_above.astype(np.float32)
    if mode:
        arrays["count_mode"] = np.array(mode)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            member = io.BytesIO()
            np.save(member, array)
            archive.writestr(zipfile.ZipInfo(f"{name}.npy"), member.getvalue(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


@lru_cache(maxsize=8)
def _decode_response(content: str) -> CountsTable:
    return _unpack_response(base64.b64decode(content))[0]


def _unpack_response(data: bytes) -> tuple[CountsTable, str | None]:
    """The checked table, and the count mode if the file names one. Raises ValueError."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            too_large = sum(member.file_size for member in archive.infolist()) > _MAX_RESPONSE_BYTES
        with np.load(io.BytesIO(data)) as file:
            names = list(file)
            arrays = {
                name: file[name]
                for name in (*_RESPONSE_ARRAYS, "count_mode")
                if name in names and not too_large
            }
    except (ValueError, OSError, EOFError, MemoryError, RuntimeError, zipfile.BadZipFile, zlib.error):
        raise ValueError("not an .npz file of numbers, or a damaged one") from None
    if too_large:
        raise ValueError(f"holds more than the limit of {_MAX_RESPONSE_BYTES >> 20} MB")
    for name in _RESPONSE_ARRAYS:
        if name not in arrays:
            raise ValueError(f"has no array {name}; it has {', '.join(names) or 'none'}")
        if np.asarray(arrays[name]).dtype.kind not in "iuf" or not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} must hold finite numbers")
    mode = str(arrays["count_mode"]) if "count_mode" in arrays else None
    if mode not in (None, *COUNT_MODES):
        raise ValueError(f"count_mode {mode!r:.40} is not one of {', '.join(COUNT_MODES)}")
    table = CountsTable(*(arrays[name].astype(float) for name in _RESPONSE_ARRAYS))
    _check_axis("incident_kev", table.incident_kev)
    _check_axis("threshold_kev", table.threshold_kev)
    _check_counts(table)
    return table, mode


def _check_axis(name: str, kev: Floats) -> None:
    if kev.ndim != 1 or kev.size < 2 or (np.diff(kev) <= 0).any() or kev[0] < 0:
        raise ValueError(f"{name} must be a list of ascending energies")
    if not _STARTS_BY_KEV < kev[-1] < 1000:
        raise ValueError(f"{name} ends at {kev[-1]:g}; the unit must be keV")
    if kev[0] > _STARTS_BY_KEV:
        raise ValueError(
            f"{name} must start at {_STARTS_BY_KEV:g} keV or below, since soft pulses pile up too"
        )
    if np.diff(kev).max() > _MAX_STEP_KEV + 1e-6:
        raise ValueError(f"{name} has a step of {np.diff(kev).max():g} keV; the most is {_MAX_STEP_KEV:g}")


def _check_counts(table: CountsTable) -> None:
    counts = table.counts_above
    shape = table.incident_kev.size, table.threshold_kev.size
    if counts.shape != shape:
        raise ValueError(
            f"counts_above has the shape {counts.shape}, but needs (incident, threshold) = {shape}"
        )
    if counts.min() < 0 or not 0.05 < counts.max() <= _MAX_COUNTS_PER_PHOTON:
        raise ValueError(
            f"counts_above runs from {counts.min():g} to {counts.max():g}; it must be counts per photon"
        )
    if (counts - np.minimum.accumulate(counts, axis=1)).max() > _MAX_RISE:
        raise ValueError(
            "counts_above rises with the threshold; it must hold all counts above each threshold, "
            "with one row for each incident energy"
        )
