"""Chemical formulas and compound names, as people type them, to mass fractions.

xraylib's own parser reads CuSO4.5H2O as CuSO(4.5)H2O without a word, so it is not used.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import cache, lru_cache

import xraylib

from px3ctl.errors import suggest

MAX_LENGTH = 200
_LAST_Z = 98
_ALIASES = {
    "water": "Water, Liquid",
    "air": "Air, Dry (near sea level)",
    "bone": "Bone, Cortical (ICRP)",
    "blood": "Blood (ICRP)",
    "muscle": "Muscle, Skeletal",
    "fat": "Adipose Tissue (ICRP)",
    "soft tissue": "Tissue, Soft (ICRP)",
    "ethanol": "Ethyl Alcohol",
    "kapton": "Kapton Polyimide Film",
    "pmma": "Polymethyl Methacralate (Lucite, Perspex)",
    "ptfe": "Polytetrafluoroethylene (Teflon)",
    "pvc": "Polyvinyl Chloride",
    "pyrex": "Glass, Pyrex",
    "silica": "Silicon Dioxide",
}
_ELEMENT_NAMES = {
    "aluminium": "Al", "aluminum": "Al", "barium": "Ba", "beryllium": "Be", "bismuth": "Bi",
    "calcium": "Ca", "cerium": "Ce", "copper": "Cu", "gadolinium": "Gd", "gold": "Au", "iodine": "I",
    "iron": "Fe", "lead": "Pb", "molybdenum": "Mo", "silicon": "Si", "silver": "Ag", "tantalum": "Ta",
    "tin": "Sn", "titanium": "Ti", "tungsten": "W", "ytterbium": "Yb", "zinc": "Zn",
}  # fmt: skip
_TOKEN = re.compile(r"([A-Z][a-z]?|[(\[]|[)\]])(\d+\.\d+|\d+)?", re.ASCII)
# A dot before water of crystallisation: CuSO4.5H2O, CaSO4.0.5H2O, CaCl2.H2O.
_DOT_HYDRATE = re.compile(r"([^.]+)\.(\d*|\d+\.\d+)H2O")


@dataclass(frozen=True)
class Compound:
    mass_fractions: tuple[tuple[int, float], ...]
    """(atomic number, share of the mass), by ascending atomic number."""
    density_g_cm3: float | None
    """Tabulated for elements and named compounds only."""


@cache
def _symbols() -> dict[str, int]:
    return {xraylib.AtomicNumberToSymbol(z): z for z in range(1, _LAST_Z + 1)}


@cache
def _names() -> dict[str, str]:
    return {name.casefold(): name for name in xraylib.GetCompoundDataNISTList()} | _ALIASES


@lru_cache(maxsize=1024)
def parse_compound(text: str) -> Compound:
    """A formula, a NIST compound or a common name. Raises ValueError with the cause."""
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula may have at most {MAX_LENGTH} characters")
    if re.search("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]", text):
        raise ValueError(f"{text!r} has a superscript; leave out charges and mass numbers")
    spaced = " ".join(unicodedata.normalize("NFKC", text).split())
    if name := _names().get(spaced.casefold()):
        data = xraylib.GetCompoundDataNISTByName(name)
        shares = zip(data["Elements"], data["massFractions"], strict=True)
        return Compound(tuple(sorted(shares)), data["density"])
    formula = _ELEMENT_NAMES.get(spaced.casefold(), spaced)
    try:
        atoms = _count_atoms(formula)
    except _UnknownSymbol as error:
        raise ValueError(f"unknown formula or compound {text!r}: {_advice(spaced, error)}") from None
    masses = {z: count * xraylib.AtomicWeight(z) for z, count in sorted(atoms.items())}
    total = sum(masses.values())
    density = xraylib.ElementDensity(_symbols()[formula]) if formula in _symbols() else None
    return Compound(tuple((z, mass / total) for z, mass in masses.items()), density)


class _UnknownSymbol(ValueError):
    pass


def _advice(text: str, error: _UnknownSymbol) -> str:
    readings = _recased(text.replace(" ", "")) if len(text) <= 12 else []
    if re.fullmatch(r"([A-Z][a-z]?)l\d*", text) and text.rstrip("0123456789")[:-1] in _symbols():
        return f"{error}; did you mean {'I'.join(text.rsplit('l', 1))}, with a capital I for iodine?"
    if 0 < len(readings) <= 4 and text.replace(" ", "") not in readings:
        return f"letter case matters; write {' or '.join(readings)}"
    return f"{error}{suggest(text, [*_names().values(), *_ALIASES, *_ELEMENT_NAMES])}"


def _recased(text: str) -> list[str]:
    """Every way to capitalise the text into element symbols."""
    if not text:
        return [""]
    if not text[0].isalpha():
        return [text[0] + rest for rest in _recased(text[1:])]
    heads = sorted({text[:1].capitalize(), text[:2].capitalize()} & _symbols().keys())
    return [head + rest for head in heads for rest in _recased(text[len(head) :])]


def _count_atoms(text: str) -> dict[int, float]:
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
        raise _UnknownSymbol(f"a count of {text}; is it the letter O?")
    return float(text or 1)


def _parse_group(text: str) -> dict[int, float]:
    stack: list[dict[int, float]] = [defaultdict(float)]
    closers: list[str] = []
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (token[1] in "([" and token[2]):
            raise _UnknownSymbol(f"cannot read {text[position:]!r}")
        position, word = token.end(), token[1]
        if word in "([":
            stack.append(defaultdict(float))
            closers.append(")" if word == "(" else "]")
        elif word in ")]":
            if not closers or closers.pop() != word or not stack[-1]:
                raise _UnknownSymbol("its brackets do not match")
            for z, count in stack.pop().items():
                stack[-1][z] += count * _count(token[2])
        elif word in _symbols():
            stack[-1][_symbols()[word]] += _count(token[2])
        else:
            raise _UnknownSymbol(f"{word} is not an element")
    if closers or not stack[0]:
        raise _UnknownSymbol("its brackets do not match" if closers else "a part of it is empty")
    return stack[0]
