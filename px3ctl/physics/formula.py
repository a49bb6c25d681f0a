"""What a typed formula, name or abbreviation stands for, and advice where it stands for nothing."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache

from px3ctl.physics import names
from px3ctl.physics.atoms import Compound, NotAFormula, from_formula, is_formula, with_counts
from px3ctl.physics.substances import ABBREVIATIONS, CAPITAL_FORMULAS, UNCLEAR

MAX_LENGTH = 200

# SIO2, CUSO4 and OSO4 are valid formulas, but never the ones that were meant.
_SHOUTED_SYMBOL = re.compile(r"SI|CU|PB|NI|SN|BI|YB|OS|CS|IN|NB|SB|HF|HO[2(FI]|SC[2(]|CO3O")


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
    if compound := names.look_up(_spelt_out(spaced)):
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
    if text in ABBREVIATIONS or text in UNCLEAR or not is_formula(text):
        return False
    if len(text) == 1 or not text.isupper() or text in CAPITAL_FORMULAS:
        return True
    return not text.isalpha() and not _SHOUTED_SYMBOL.match(text)


def _unclear(text: str) -> str | None:
    # A product's strength often follows its name, as in Omnipaque 350.
    keys = {names.key_of(text), names.key_of(text).rstrip("0123456789")}
    return next((advice for name, advice in UNCLEAR.items() if names.key_of(name) in keys), None)


def _spelt_out(text: str) -> str:
    """An abbreviation in another letter case counts too, unless a formula has the same letters."""
    if text in ABBREVIATIONS:
        return ABBREVIATIONS[text]
    meanings = _in_other_case(text) if text.upper() in ABBREVIATIONS else []
    return ABBREVIATIONS[text.upper()] if len(meanings) == 1 else text


def _in_other_case(text: str) -> list[str]:
    """The real substances whose formula or abbreviation has these letters."""
    letters = text.replace(" ", "").casefold()
    formulas = sorted(formula for formula in names.known_formulas() if formula.casefold() == letters)
    short = [f"{word} for {name.lower()}" for word, name in ABBREVIATIONS.items() if word == letters.upper()]
    return formulas + short


def _advice(text: str, error: NotAFormula) -> str:
    """Names only known substances, and only after a slip that cannot turn one into another."""
    with_iodine = re.sub(r"l(?=\d*$)", "I", text)
    if with_iodine != text and with_iodine in names.known_formulas():
        return f"{error}; did you mean {with_iodine}, with a capital I for iodine?"
    if meanings := _in_other_case(text):
        return f"letter case matters; write {' or '.join(meanings)}"
    key = names.key_of(text)
    similar = {names.key_of(name): name for name in reversed(names.all_names())}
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
