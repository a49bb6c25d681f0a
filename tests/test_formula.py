import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st

from px3ctl.physics.formula import parse_compound


def fractions(text):
    return dict(parse_compound(text).mass_fractions)


def reference(formula):
    parsed = xraylib.CompoundParser(formula)
    return pytest.approx(dict(zip(parsed["Elements"], parsed["massFractions"], strict=True)), rel=1e-6)


@pytest.mark.parametrize(
    ("typed", "plain"),
    [
        *((typed, "CuSO9H10") for typed in ("CuSO4·5H2O", "CuSO4.5H2O", "CuSO4 * 5 H2O", "CuSO₄•5H₂O")),
        ("CaSO4.0.5H2O", "CaSO4.5H"),
        ("CaCl2.H2O", "CaCl2H2O"),
        ("BaSO₄", "BaSO4"),
        (" Ba SO4\u00a0", "BaSO4"),
        ("Ca10(PO4)6(OH)2", "Ca10P6O26H2"),
        ("K3[Fe(CN)6]", "K3FeC6N6"),
        ("Cd0.9Zn0.1Te", "Cd0.9Zn0.1Te"),
        ("La1.85Sr0.15CuO4", "La1.85Sr0.15CuO4"),
        ("YBa2Cu3O6.5", "YBa2Cu3O6.5"),
        ("(Li1.5)MnO2", "Li1.5MnO2"),
        ("CO", "CO"),
        ("Co", "Co"),
        ("Gold", "Au"),
    ],
)
def test_formulas_as_people_type_them(typed, plain):
    assert fractions(typed) == reference(plain)


def test_names_bring_their_density():
    assert fractions("water") == pytest.approx(fractions("H2O"), rel=2e-3)
    assert parse_compound("bone, cortical (icrp)") == parse_compound("bone")
    assert parse_compound("Al").density_g_cm3 == pytest.approx(2.7, rel=0.01)
    assert parse_compound("BaSO4").density_g_cm3 is None


@pytest.mark.parametrize(
    ("typed", "cause"),
    [
        ("co", "CO or Co"),
        ("baso4", "BaSO4"),
        ("watter", "'water'"),
        ("Xx2O", "Xx is not an element"),
        ("BaS04", "letter O"),
        ("Al2O3.2SiO2", "may join two compounds or mark a fraction"),
        ("CuSO4 5H2O", "space"),
        ("Ca(OH2", "brackets"),
        ("H20", "letter O"),
        ("CuSO4·5H20", "letter O"),
        ("GdCI3", "Cl for chlorine"),
        ("Nal", "NaI"),
        ("Gd³⁺", "superscript"),
        ("", "empty"),
        ("H" * 300, "at most"),
    ],
)
def test_unclear_formulas_are_refused_with_the_cause(typed, cause):
    with pytest.raises(ValueError, match=cause):
        parse_compound(typed)


SYMBOLS = st.sampled_from([xraylib.AtomicNumberToSymbol(z) for z in range(1, 93)])
ATOMS = st.lists(st.tuples(SYMBOLS, st.integers(1, 30)), min_size=1, max_size=5).map(
    lambda atoms: "".join(f"{symbol}{count}" for symbol, count in atoms)
)


@given(ATOMS, ATOMS, st.integers(1, 12), st.sampled_from("·.*"))
def test_any_hydrate_with_subscripts_matches_its_plain_form(head, group, waters, dot):
    typed = f" {head}({group})2{dot}{waters}H2O ".translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))
    assert fractions(typed) == reference(f"{head}({group})2(H2O){waters}")


@given(st.text("CHONaBSco0125.·()[] ₂", max_size=14) | st.text(max_size=8))
def test_any_text_is_a_whole_compound_or_a_value_error(text):
    try:
        parsed = fractions(text)
    except ValueError as error:
        assert str(error)
    else:
        assert sum(parsed.values()) == pytest.approx(1, abs=1e-4)
