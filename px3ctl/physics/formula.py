"""What a typed formula, name or abbreviation stands for, and advice where it stands for nothing.

Names come from px3ctl's own list, the elements, xraylib's NIST compounds, SpekPy's materials, and salts.
xraylib's parser of formulas reads CuSO4.5H2O as CuSO(4.5)H2O without a word, so it is not used.
"""

from __future__ import annotations

import importlib.util
import json
import math
import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import xraylib

from px3ctl.physics import substances

_LAST_Z = 98
_TOKEN = re.compile(r"([A-Z][a-z]?|[(\[]|[)\]])(\d+\.\d+|\d+)?", re.ASCII)
# A dot before water of crystallisation: CuSO4.5H2O, CaSO4.0.5H2O, CaCl2.H2O.
_DOT_HYDRATE = re.compile(r"([^.]+)\.(\d*|\d+\.\d+)H2O")
MAX_LENGTH = 200

# SIO2, CUSO4 and OSO4 are valid formulas, but never the ones that were meant.
_SHOUTED_SYMBOL = re.compile(r"SI|CU|PB|NI|SN|BI|YB|OS|CS|IN|NB|SB|HF|HO[2(FI]|SC[2(]|CO3O")
_SPELLINGS = {"aluminium": "aluminum", "caesium": "cesium", "sulph": "sulf"}
_DIATOMIC = ("H", "N", "O", "F", "Cl", "Br", "I")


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


def key_of(name: str) -> str:
    """A name without its letter case, spaces, punctuation and British spellings."""
    key = re.sub(r"[\W_]", "", name.casefold())
    for british, american in _SPELLINGS.items():
        key = key.replace(british, american)
    return key


_MOLECULE_NAMES = substances.CONTRAST_AGENTS | substances.STAINS | substances.MINERALS | substances.LIQUIDS
_MOLECULES = {key_of(name): entry for name, entry in _MOLECULE_NAMES.items()}
_POLYMERS = {key_of(name): entry for name, entry in substances.POLYMERS.items()}
_MIXTURES = {key_of(name): parts for name, parts in substances.MIXTURES.items()}
_SYNONYMS = {key_of(name): meaning for name, meaning in substances.SYNONYMS.items()}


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


@lru_cache(maxsize=1024)
def parse_compound(text: str) -> Compound:
    """The substance that a formula, a name or an abbreviation stands for.

    Raises:
        ValueError: It is unknown, or may mean several substances. The message says what to write.
    """
    if len(text) > MAX_LENGTH:
        raise ValueError(f"a formula may have at most {MAX_LENGTH} characters")
    if re.search("[⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻]", text):
        raise ValueError(f"{text!r} has a superscript; leave out charges and mass numbers")
    spaced = normalised(text)
    if reads_as_formula(spaced):
        return from_formula(spaced)
    if advice := _unclear(spaced):
        raise ValueError(f"{text!r} {advice}")
    if compound := look_up(_spelt_out(spaced)):
        return compound
    try:
        from_formula(spaced)
    except NotAFormula as error:
        raise ValueError(f"unknown formula or compound {text!r}: {_advice(spaced, error)}") from None
    meanings = _in_other_case(spaced)
    remedy = f"write {' or '.join(meanings)}" if meanings else "write the substance's full name or formula"
    raise ValueError(
        f"{text!r} looks like an abbreviation, or a formula typed in capitals; {remedy} "
        f"({with_counts(spaced)} if each capital really is an element)"
    )


def normalised(text: str) -> str:
    """With plain digits for subscripts, and single plain spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).split())


def reads_as_formula(text: str) -> bool:
    """Whether normalised text is a valid formula that is not more likely to be something else."""
    if text in substances.ABBREVIATIONS or text in substances.UNCLEAR or not is_formula(text):
        return False
    if len(text) == 1 or not text.isupper() or text in substances.CAPITAL_FORMULAS:
        return True
    return not text.isalpha() and not _SHOUTED_SYMBOL.match(text)


def _unclear(text: str) -> str | None:
    # A product's strength often follows its name, as in Omnipaque 350.
    keys = {key_of(text), key_of(text).rstrip("0123456789")}
    return next((advice for name, advice in substances.UNCLEAR.items() if key_of(name) in keys), None)


def _spelt_out(text: str) -> str:
    """An abbreviation in another letter case counts too, unless a formula has the same letters."""
    if text in substances.ABBREVIATIONS:
        return substances.ABBREVIATIONS[text]
    meanings = _in_other_case(text) if text.upper() in substances.ABBREVIATIONS else []
    return substances.ABBREVIATIONS[text.upper()] if len(meanings) == 1 else text


def _in_other_case(text: str) -> list[str]:
    """The real substances whose formula or abbreviation has these letters."""
    letters = text.replace(" ", "").casefold()
    formulas = sorted(formula for formula in known_formulas() if formula.casefold() == letters)
    short = [
        f"{word} for {name.lower()}"
        for word, name in substances.ABBREVIATIONS.items()
        if word == letters.upper()
    ]
    return formulas + short


def _advice(text: str, error: NotAFormula) -> str:
    """Names only known substances, and only after a slip that cannot turn one into another."""
    with_iodine = re.sub(r"l(?=\d*$)", "I", text)
    if with_iodine != text and with_iodine in known_formulas():
        return f"{error}; did you mean {with_iodine}, with a capital I for iodine?"
    if meanings := _in_other_case(text):
        return f"letter case matters; write {' or '.join(meanings)}"
    key = key_of(text)
    similar = {key_of(name): name for name in reversed(all_names())}
    meant = [name for known, name in similar.items() if _is_slip(key, known)]
    if len(meant) == 1:
        return f"did you mean {meant[0]!r}?"
    if re.fullmatch(r"[A-Za-z][a-z]{2}[a-z ,'-]*|[A-Z]+", text):
        return "px3ctl does not know this name; give its formula, with each symbol in its proper letter case"
    return str(error)


def _is_slip(typed: str, name: str) -> bool:
    """Two letters swapped, or one inner letter too many or too few.

    A changed letter or another first or last one is no slip: chlorite, methanol and silicone all exist.
    """
    if min(len(typed), len(name)) < 5 or not (typed + name).isalpha() or typed == name:
        return False
    if len(typed) == len(name):
        swaps = (name[:i] + name[i + 1] + name[i] + name[i + 2 :] for i in range(1, len(name) - 1))
        return typed in swaps
    shorter, longer = sorted((typed, name), key=len)
    return any(longer[:i] + longer[i + 1 :] == shorter for i in range(1, len(longer) - 1))


def look_up(name: str) -> Compound | None:
    """The substance of this name, if there is one."""
    key = key_of(name)
    while key in _SYNONYMS:
        key = key_of(_SYNONYMS[key])
    if key in _MOLECULES:
        return from_formula(*_MOLECULES[key])
    if key in _POLYMERS:
        return replace(from_formula(*_POLYMERS[key]), molar_mass_g_mol=None)
    if key in _MIXTURES:
        return _mixture(_MIXTURES[key])
    if symbol := element_symbol(key):
        element = from_formula(symbol)
        # A mole of "iodine" may be of atoms or of molecules.
        return replace(element, molar_mass_g_mol=None) if symbol in _DIATOMIC else element
    salt = from_formula(_salts()[key]) if key in _salts() else None
    tabulated = _from_nist(key) or _from_spekpy(key)
    if tabulated and salt:
        return replace(tabulated, molar_mass_g_mol=salt.molar_mass_g_mol)
    return tabulated or salt or _hydrate(key)


def element_symbol(name: str) -> str | None:
    """The symbol of the element of this English name."""
    return _elements().get(key_of(name))


def all_names() -> list[str]:
    """Every name that `look_up` knows, but for hydrates."""
    own = [*substances.SYNONYMS, *_MOLECULE_NAMES, *substances.POLYMERS, *substances.MIXTURES]
    of_spekpy = [path.stem for path in _spekpy().values()]
    return [*own, *_elements(), *_nist().values(), *_salt_names(), *of_spekpy]


@cache
def known_formulas() -> frozenset[str]:
    """Formulas of real substances, which advice may name."""
    named = [formula for formula, _ in _MOLECULES.values()]
    common = ["H2O", "CO2", "I2", "Br2", "CdTe", "GaAs", "WO3", "Nb2O5", "CuO", "CuI"]
    return frozenset([*symbols(), *substances.CAPITAL_FORMULAS, *named, *_salts().values(), *common])


def _mixture(parts_g_cm3: dict[str, float]) -> Compound:
    density = sum(parts_g_cm3.values())
    shares: dict[int, float] = defaultdict(float)
    for formula, part in parts_g_cm3.items():
        for z, share in from_formula(formula).mass_fractions:
            shares[z] += share * part / density
    return Compound(tuple(sorted(shares.items())), density)


@cache
def _elements() -> dict[str, str]:
    import periodictable

    return {periodictable.elements[z].name: symbol for symbol, z in symbols().items()}


@cache
def _nist() -> dict[str, str]:
    return {key_of(name): name for name in xraylib.GetCompoundDataNISTList()}


def _from_nist(key: str) -> Compound | None:
    if key not in _nist():
        return None
    data = xraylib.GetCompoundDataNISTByName(_nist()[key])
    shares = zip(data["Elements"], data["massFractions"], strict=True)
    return Compound(tuple(sorted(shares)), data["density"])


@cache
def _spekpy() -> dict[str, Path]:
    """SpekPy's material files, found without importing it, which is slow. Those of elements are left out."""
    package = importlib.util.find_spec("spekpy")
    assert package is not None and package.origin is not None
    files = sorted(Path(package.origin).with_name("data").glob("matl_def/*.comp"))
    return {key_of(path.stem): path for path in files if path.stem not in symbols()}


def _from_spekpy(key: str) -> Compound | None:
    if key not in _spekpy():
        return None
    data = json.loads(_spekpy()[key].read_bytes())["composition"]
    total = sum(share for _, share in data["elements"])
    return Compound(tuple(sorted((z, share / total) for z, share in data["elements"])), data["density"])


@cache
def _salt_names() -> dict[str, str]:
    names = {symbol: name for name, symbol in _elements().items()} | substances.GROUP_NAMES
    salts = {}
    for charge, cations in substances.CATIONS.items():
        for anion_name, (anion, anion_charge) in substances.ANIONS.items():
            common = math.gcd(charge, anion_charge)
            for cation in cations:
                formula = _repeated(cation, anion_charge // common) + _repeated(anion, charge // common)
                salts[f"{names[cation]} {anion_name}"] = formula
    return {name: formula for name, formula in salts.items() if name not in substances.UNCLEAR}


@cache
def _salts() -> dict[str, str]:
    return {key_of(name): formula for name, formula in _salt_names().items()}


def _repeated(ion: str, count: int) -> str:
    if count == 1:
        return ion
    return f"{ion}{count}" if ion in symbols() else f"({ion}){count}"


def _hydrate(key: str) -> Compound | None:
    found = re.fullmatch(f"(.+?)({'|'.join(substances.HYDRATES)})hydrate", key)
    formulas = _salts() | {name: formula for name, (formula, _) in _MOLECULES.items()}
    if found is None or found[1] not in formulas:
        return None
    return from_formula(f"{formulas[found[1]]}·{substances.HYDRATES[found[2]]}H2O")
