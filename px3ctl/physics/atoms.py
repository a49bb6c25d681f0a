"""Counting the atoms in a chemical formula, as people type it.

xraylib's own parser reads CuSO4.5H2O as CuSO(4.5)H2O without a word, so it is not used.
"""

from __future__ import annotations

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cache

import xraylib

_LAST_Z = 98
_TOKEN = re.compile(r"([A-Z][a-z]?|[(\[]|[)\]])(\d+\.\d+|\d+)?", re.ASCII)
# A dot before water of crystallisation: CuSO4.5H2O, CaSO4.0.5H2O, CaCl2.H2O.
_DOT_HYDRATE = re.compile(r"([^.]+)\.(\d*|\d+\.\d+)H2O")


class NotAFormula(ValueError):
    """The text is not made of element symbols, counts and brackets."""


@dataclass(frozen=True)
class Compound:
    mass_fractions: tuple[tuple[int, float], ...]
    """(atomic number, share of the mass), by ascending atomic number."""
    density_g_cm3: float | None
    """Tabulated for elements and named compounds only."""
    molar_mass_g_mol: float | None = None
    """None for polymers and mixtures."""


@cache
def symbols() -> dict[str, int]:
    """The atomic number of each element symbol."""
    return {xraylib.AtomicNumberToSymbol(z): z for z in range(1, _LAST_Z + 1)}


def from_formula(formula: str, density_g_cm3: float | None = None) -> Compound:
    """The compound that a formula stands for. An element brings its own density."""
    masses = {z: count * xraylib.AtomicWeight(z) for z, count in sorted(count_atoms(formula).items())}
    total = sum(masses.values())
    if density_g_cm3 is None and formula in symbols():
        density_g_cm3 = xraylib.ElementDensity(symbols()[formula])
    return Compound(tuple((z, mass / total) for z, mass in masses.items()), density_g_cm3, total)


def is_formula(text: str) -> bool:
    try:
        count_atoms(text)
    except ValueError:
        return False
    return True


def with_counts(formula: str) -> str:
    """The same formula with every count written out, as P1I1, which no one takes for an abbreviation."""
    return re.sub(r"[A-Z][a-z]?(?![a-z\d])", r"\g<0>1", formula)


def count_atoms(text: str) -> dict[int, float]:
    """The number of atoms of each atomic number. Raises ValueError with the cause."""
    if re.search(r"\d \d", text):
        raise ValueError(f"the space in {text!r} is ambiguous; remove it, or write a hydrate with ·")
    formula = re.sub("[•∙⋅*]", "·", text.replace(" ", ""))
    # Valid as they stand, but far more likely slips of one look-alike character.
    if re.search(r"(?:^|[·.(]\d*)H20(?![\dA-Z])", formula):
        raise ValueError(f"{text!r} has a zero where water has the letter O; write H2O")
    if re.search(r"[A-Za-z\d]CI(?![a-z])", formula):
        raise ValueError(f"{text!r} has a capital I; write Cl for chlorine, or C1I for carbon and iodine")
    if "·" not in formula:
        formula = _resolve_dots(formula)
    atoms: dict[int, float] = defaultdict(float)
    for index, part in enumerate(formula.split("·")):
        multiple = re.match(r"\d+(\.\d+)?", part, re.ASCII) if index else None
        for z, count in _parse_group(part[multiple.end() :] if multiple else part).items():
            atoms[z] += count * _count(multiple[0] if multiple else None)
    return atoms


def _resolve_dots(formula: str) -> str:
    """Turn the dot of a hydrate into ·, leave a fraction alone, and refuse what could be either."""
    hydrate = _DOT_HYDRATE.fullmatch(formula)
    if hydrate and not re.search(r"(?<!\d)0$", hydrate[1]) and not re.match(r"0\d*$", hydrate[2]):
        return f"{hydrate[1]}·{hydrate[2]}H2O"
    # After a dot, a whole molecule (Al2O3.2SiO2) reads as well as a fraction (Al2 O3.2 Si O2).
    for dot in re.finditer(r"(\d+)\.(\d+)(?=[A-Z(\[])", formula):
        if dot[1] != "0" and (hydrate or re.search(r"(?<!\d)0\.", formula) is None):
            raise ValueError(
                f"the dot in {formula!r} may join two compounds or mark a fraction; write · to join "
                f"them, or put the element and its {dot[0]} in brackets"
            )
    return formula


def _count(text: str | None) -> float:
    if text and re.match(r"0(?!\.\d*[1-9])", text):
        raise NotAFormula(f"a count of {text}; is it the letter O?")
    return float(text or 1)


def _parse_group(text: str) -> dict[int, float]:
    stack: list[dict[int, float]] = [defaultdict(float)]
    closers: list[str] = []
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (token[1] in "([" and token[2]):
            raise NotAFormula(f"cannot read {text[position:]!r}")
        position = token.end()
        word = token[1]
        if word in "([":
            stack.append(defaultdict(float))
            closers.append(")" if word == "(" else "]")
        elif word in ")]":
            if not closers or closers.pop() != word or not stack[-1]:
                raise NotAFormula("its brackets do not match")
            for z, count in stack.pop().items():
                stack[-1][z] += count * _count(token[2])
        elif word in symbols():
            stack[-1][symbols()[word]] += _count(token[2])
        else:
            raise NotAFormula(f"{word} is not an element")
    if closers or not stack[0]:
        raise NotAFormula("its brackets do not match" if closers else "a part of it is empty")
    return stack[0]
