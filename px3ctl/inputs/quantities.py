"""What a table's heading says that its values are, and turning them into the quantity that is needed."""

from __future__ import annotations

import re
from itertools import pairwise
from typing import Literal

import numpy as np

from px3ctl.inputs.table import TableColumn

AttenuationQuantity = Literal[
    "absorbance", "transmission", "transmission_percent", "mu_cm2_g", "mu_per_cm", "mu_per_mm"
]
SpectrumQuantity = Literal["photons", "energy_fluence"]

_EDGE_WIDTH = 1e-6
_STEP = 0.01
_DENSE_KEV = (1.0, 200.0)
_OPAQUE = 1e-30
_LENGTH_CM = {"m": 100.0, "cm": 1.0, "mm": 0.1, "μm": 1e-4, "um": 1e-4, "micron": 1e-4, "nm": 1e-7}
_LENGTH = r"(cm|mm|μm|um|micron|nm|m)s?"


def _pattern(text: str) -> re.Pattern[str]:
    return re.compile(text, re.IGNORECASE)


_SIDE_COLUMN = _pattern(r"uncert|error|\berr\b|sigma|\bstd|\bsd\b|σ|±")
_PARTIAL = _pattern(r"(μ|mu|u)[ _]?en\b|energy[- ]abs|barn|photoel|scatter|pr\.? ?prd|tot\.wo|without coh")
_ABSORBANCE = _pattern(
    r"absorbance|[-−] ?ln\b|ln ?\( ?i_?0 ?/|optical depth|^(a|abs)\b|^(μ|mu)[ *·_]?[tdx]\b"
)
_TRANSMISSION = _pattern(r"transmi|^%? ?t(?![a-z])(?!.*\bmm\b)|^trans\b|\bi ?/ ?i_?0")
_PER_MASS = _pattern(r"(c?m)\^?2[ /·*]+(k?g)|(?:μ|mu|u) ?[/_] ?(?:ρ|rho|p)\b|mass[ _]att|^tot\.w/")
_PER_LENGTH = _pattern(rf"/ ?{_LENGTH}\b(?!\^?[23])|\b{_LENGTH}\^?\(?[-−]1|per[ _]{_LENGTH}\b")
_ATTENUATION_LENGTH = _pattern(rf"(?:att\w*\.?[ _]length|mean free path)\W*{_LENGTH}\b")
_OTHER = _pattern(
    r"attenuat|\batt\b|absorption|absorbed|absorptance|\b(mu|mac|lac|od|hu|f[12]|delta|beta|n|i_?0?)\b|μ(?!m)|δ|β|%|"
    r"optical dens|log_?10|cross[- _]?sec|reflect|count|intensit|fluence|flux|photons|probab|kerma|dose|"
    r"efficien|coeff|cm\^?2|\bdb\b"
)
_ENERGY_FLUENCE = _pattern(r"energy[ _](fluence|flux)")
_PHOTONS = _pattern(r"fluence|flux|photons|count|probab|intensit|total|^n\b|spectrum")
_NOT_PHOTONS = _pattern(r"kerma|dose|exposure|\b[μum]?gy\b|transmi|absorb|attenuat|cm\^?2/g|efficien|cumulat")


def names_attenuation(heading: str) -> bool:
    """Whether a column of this heading gives a layer's whole attenuation."""
    if _SIDE_COLUMN.search(heading) or _PARTIAL.search(heading):
        return False
    patterns = _ABSORBANCE, _TRANSMISSION, _PER_MASS, _PER_LENGTH, _ATTENUATION_LENGTH
    return any(pattern.search(heading) for pattern in patterns)


def names_photons(heading: str) -> bool:
    """Whether a column of this heading gives a whole spectrum, in photons."""
    others = _SIDE_COLUMN, _NOT_PHOTONS, _ENERGY_FLUENCE, _pattern(r"charac|brem")
    return bool(_PHOTONS.search(heading)) and not any(pattern.search(heading) for pattern in others)


def as_photons(curve: TableColumn, quantity: str | None) -> tuple[list[float], list[float]]:
    """Energies and photons per keV. Raises ValueError if the table holds something else."""
    for first, second in pairwise(curve.energy_kev):
        if first == second:
            raise ValueError(f"the energy {first:g} keV appears twice; is energy the first column?")
    if quantity is None and _NOT_PHOTONS.search(curve.heading):
        raise ValueError(
            f"its values are {curve.heading!r}, not photons; choose another column, or if the heading "
            'is wrong set quantity = "photons"'
        )
    if quantity == "energy_fluence" or (quantity is None and _ENERGY_FLUENCE.search(curve.heading)):
        pairs = zip(curve.energy_kev, curve.values, strict=True)
        return curve.energy_kev, [value / energy if energy else 0.0 for energy, value in pairs]
    return curve.energy_kev, curve.values


def as_absorbance(
    curve: TableColumn, quantity: str | None, thickness_mm: float, density_g_cm3: float | None
) -> tuple[list[float], list[float]]:
    """Energies and −ln(transmission), close enough together to be joined by straight lines.

    Args:
        curve: The table.
        quantity: An `AttenuationQuantity`. By default as the heading says.
        thickness_mm: Of the layer, for coefficients.
        density_g_cm3: Of the layer, for mass attenuation coefficients.

    Raises:
        ValueError: The quantity is unclear, or the values do not fit it.
    """
    values = np.array(curve.values)
    if quantity is None:
        quantity, values = _stated_quantity(curve)
    if quantity.startswith("transmission"):
        values = _from_transmission(values / (100 if quantity.endswith("percent") else 1))
    elif quantity == "mu_cm2_g":
        if not density_g_cm3:
            raise ValueError("holds mass attenuation coefficients, so the layer needs density_g_cm3")
        values = values * density_g_cm3 * thickness_mm / 10
    elif quantity.startswith("mu_per"):
        values = values * thickness_mm / (10 if quantity == "mu_per_cm" else 1)
    # At a doubled energy the lower absorbance is the one below the edge.
    points = sorted(zip(curve.energy_kev, values.tolist(), strict=True))
    has_edges = len(set(curve.energy_kev)) < len(points)
    if has_edges or quantity.startswith("mu_"):
        points = _filled_in(points)
    return [energy for energy, _ in points], [value for _, value in points]


def _stated_quantity(curve: TableColumn) -> tuple[str, np.ndarray]:
    """The quantity that the heading names, and the values in that quantity's unit."""
    heading = curve.heading
    values = np.array(curve.values)
    choices = "absorbance, transmission, transmission_percent, mu_cm2_g, mu_per_cm or mu_per_mm"
    unclear = ValueError(f"its values are {heading!r}; choose another column, or set quantity to {choices}")
    if _PARTIAL.search(heading) or _SIDE_COLUMN.search(heading):
        raise unclear
    if per_mass := _PER_MASS.findall(heading):
        is_si = ("m", "kg") in [(length.lower(), mass.lower()) for length, mass in per_mass]
        return "mu_cm2_g", values * (10 if is_si else 1)
    if length := _ATTENUATION_LENGTH.search(heading):
        if values.min() <= 0:
            raise ValueError("attenuation lengths must be positive")
        return "mu_per_cm", 1 / (values * _LENGTH_CM[length[1].lower()])
    if per_length := _PER_LENGTH.search(heading):
        unit = next(group for group in per_length.groups() if group)
        return "mu_per_cm", values / _LENGTH_CM[unit.lower()]
    if _ABSORBANCE.search(heading) and not re.search(r"(?i)log_?10|%", heading):
        return "absorbance", values
    if _TRANSMISSION.search(heading) and not re.search(r"(?i)\bl(n|og)", heading):
        return "transmission_percent" if re.search(r"(?i)%|per ?cent", heading) else "transmission", values
    if _OTHER.search(heading) or _TRANSMISSION.search(heading):
        raise unclear
    _check_unnamed(curve, choices)
    return "absorbance", values


def _check_unnamed(curve: TableColumn, choices: str) -> None:
    """A column that names no quantity is absorbance, unless the title or its course says otherwise."""
    title = " ".join(curve.header)
    if not _ABSORBANCE.search(title) and (
        found := re.search(r"(?i)transmi\w+|attenuation coef\w+|cm\^?2/g", title)
    ):
        raise ValueError(f"its title mentions {found[0]!r}, but no heading does; set quantity to {choices}")
    steps = np.diff(curve.values)
    if steps.size >= 4 and np.count_nonzero(steps > 0) > 0.75 * steps.size:
        raise ValueError(f"its values rise with energy, as a transmission does; set quantity to {choices}")


def _from_transmission(transmission: np.ndarray) -> np.ndarray:
    if transmission.max() > 1.2:
        raise ValueError(
            f"its transmission reaches {transmission.max():g}; "
            'for per cent set quantity = "transmission_percent"'
        )
    if transmission.min() < -0.05:
        raise ValueError(f"its transmission falls to {transmission.min():g}, below zero")
    return np.asarray(-np.log(np.clip(transmission, _OPAQUE, 1)))


def _filled_in(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Tabulated attenuation is sparse, and follows a power law between its points; an edge becomes a step."""
    filled = []
    for (energy, value), (next_energy, next_value) in pairwise(points):
        if energy == next_energy:
            filled.append((energy * (1 - _EDGE_WIDTH), value))
            continue
        filled.append((energy, value))
        in_range = next_energy > _DENSE_KEV[0] and energy < _DENSE_KEV[1]
        if in_range and min(energy, value, next_value) > 0:
            count = min(int(np.log(next_energy / energy) / _STEP), 500) + 2
            energies = np.geomspace(energy, next_energy, count)[1:-1].tolist()
            filled += zip(energies, np.geomspace(value, next_value, count)[1:-1].tolist(), strict=True)
    return [*filled, points[-1]]
