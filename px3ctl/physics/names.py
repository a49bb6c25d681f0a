"""Substances by name: px3ctl's own list, the elements, xraylib's NIST compounds, SpekPy's, and salts."""

from __future__ import annotations

import importlib.util
import json
import math
import re
from collections import defaultdict
from dataclasses import replace
from functools import cache
from pathlib import Path

import xraylib

from px3ctl.physics import substances
from px3ctl.physics.atoms import Compound, from_formula, symbols

_SPELLINGS = {"aluminium": "aluminum", "caesium": "cesium", "sulph": "sulf"}
_DIATOMIC = ("H", "N", "O", "F", "Cl", "Br", "I")


def key_of(name: str) -> str:
    """A name without its letter case, spaces, punctuation and British spellings."""
    key = re.sub(r"[\W_]", "", name.casefold())
    for british, american in _SPELLINGS.items():
        key = key.replace(british, american)
    return key


def look_up(name: str) -> Compound | None:
    """The substance of this name, if there is one."""
    key = key_of(name)
    while key in _synonyms():
        key = key_of(_synonyms()[key])
    if key in _molecules():
        return from_formula(*_molecules()[key])
    if key in _polymers():
        return replace(from_formula(*_polymers()[key]), molar_mass_g_mol=None)
    if key in _mixtures():
        return _mixture(_mixtures()[key])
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
    own = [*substances.SYNONYMS, *_molecule_entries(), *substances.POLYMERS, *substances.MIXTURES]
    return [
        *own,
        *_elements(),
        *_nist().values(),
        *_salt_names(),
        *(path.stem for path in _spekpy().values()),
    ]


@cache
def known_formulas() -> frozenset[str]:
    """Formulas of real substances, which advice may name."""
    named = [formula for formula, _ in _molecules().values()]
    common = ["H2O", "CO2", "I2", "Br2", "CdTe", "GaAs", "WO3", "Nb2O5", "CuO", "CuI"]
    return frozenset([*symbols(), *substances.CAPITAL_FORMULAS, *named, *_salts().values(), *common])


def _molecule_entries() -> dict[str, substances.Entry]:
    return substances.CONTRAST_AGENTS | substances.STAINS | substances.MINERALS | substances.LIQUIDS


@cache
def _synonyms() -> dict[str, str]:
    return {key_of(name): meaning for name, meaning in substances.SYNONYMS.items()}


@cache
def _molecules() -> dict[str, substances.Entry]:
    return {key_of(name): entry for name, entry in _molecule_entries().items()}


@cache
def _polymers() -> dict[str, substances.Entry]:
    return {key_of(name): entry for name, entry in substances.POLYMERS.items()}


@cache
def _mixtures() -> dict[str, dict[str, float]]:
    return {key_of(name): parts for name, parts in substances.MIXTURES.items()}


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
    formulas = _salts() | {name: formula for name, (formula, _) in _molecules().items()}
    if found is None or found[1] not in formulas:
        return None
    return from_formula(f"{formulas[found[1]]}·{substances.HYDRATES[found[2]]}H2O")
