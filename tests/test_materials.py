"""Names of substances, and the units of their amounts."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import periodictable
import pytest
import xraylib
from hypothesis import given
from hypothesis import strategies as st

import px3ctl
from px3ctl.config import version1
from px3ctl.config.layers import Layer
from px3ctl.config.schema import validate
from px3ctl.physics import substances
from px3ctl.physics.formula import _salt_names, all_names, parse_compound
from support import ROOT

V1 = Path(__file__).parent / "fixtures" / "v1"


def shares(text):
    return dict(parse_compound(text).mass_fractions)


def reference(formula):
    parsed = xraylib.CompoundParser(formula)
    return pytest.approx(dict(zip(parsed["Elements"], parsed["massFractions"], strict=True)), abs=2e-3)


def layer(**keys):
    return validate(Layer, {"thickness_mm": 1, **keys}, "layer")


@pytest.mark.parametrize(
    ("typed", "formula"),
    [
        ("PI", "C22H10N2O5"),
        ("PP", "CH2"),
        ("PS", "C8H8"),
        ("PC", "C16H14O3"),
        ("PVP", "C6H9NO"),
        ("PPS", "C6H4S"),
        ("PTA", "H3PW12O40"),
        ("peek", "C19H12O3"),
        ("poly(methyl methacrylate)", "C5H8O2"),
        ("iohexol", "C19H26I3N3O9"),
        ("xenon", "Xe"),
        ("Caesium Chloride", "CsCl"),
        ("barium sulphate", "BaSO4"),
        ("gadolinium chloride hexahydrate", "GdCl3(H2O)6"),
        ("uranyl acetate dihydrate", "UO2(CH3COO)2(H2O)2"),
        ("Baryte", "BaSO4"),
        ("PbS", "PbS"),
        ("Pu", "Pu"),
        ("TiN", "TiN"),
        ("TIN", "Sn"),
        ("PtFe", "PtFe"),
        ("P1I1", "PI"),
        ("KOH", "KOH"),
        ("KIO3", "KIO3"),
    ],
)
def test_a_name_is_read_as_meant(typed, formula):
    assert shares(typed) == reference(formula)


def test_mixtures_that_look_like_formulas_are_mixtures():
    assert shares("Ti6Al4V") == pytest.approx({13: 0.06, 22: 0.9, 23: 0.04}, abs=1e-3)
    assert shares("PBS")[8] == pytest.approx(0.88, abs=0.005)
    assert 5 not in shares("PBS")


@pytest.mark.parametrize(
    ("typed", "advice"),
    [
        ("HBSS", "abbreviation"),
        ("FBS", "abbreviation"),
        ("PPO", "P1P1O1"),
        ("SU8", "formula"),
        ("AlSi10Mg", "grade"),
        ("IKI", "no fixed strength"),
        ("I2KI", "no fixed strength"),
        ("Lugol's", "no fixed strength"),
        ("PFA", "paraformaldehyde or"),
        ("Omnipaque 350", "iohexol"),
        ("OSO4", "write OsO4"),
        ("SIO2", "write SiO2"),
        ("CSI", "write CsI"),
        ("pbs", "PbS or PBS for phosphate"),
        ("gadolinum", "'gadolinium'"),
    ],
)
def test_an_unclear_name_is_refused(typed, advice):
    with pytest.raises(ValueError, match=advice):
        parse_compound(typed)


@pytest.mark.parametrize(
    "typed",
    [
        "bacon",
        "BSA",
        "PLGA",
        "iodide",
        "sodium chlorite",
        "silicate",
        "ytterbia",
        "propanol",
        "nylon 46",
        "resin",
    ],
)
def test_no_advice_leads_to_another_substance(typed):
    with pytest.raises(ValueError) as error:
        parse_compound(typed)
    assert not re.search("did you mean|; write", str(error.value))


def test_every_element_has_its_name():
    for z in range(1, 99):
        assert shares(periodictable.elements[z].name.title()) == {z: 1}
    assert [shares(name) for name in ("aluminium", "caesium", "sulphur")] == [{13: 1}, {55: 1}, {16: 1}]


def test_every_listed_name_is_whole_and_in_the_manual():
    for name in (*all_names(), *substances.ABBREVIATIONS):
        assert sum(shares(name).values()) == pytest.approx(1, abs=1e-3), name
    page = (ROOT / "docs/materials.md").read_text("utf-8").replace("\n", " ")
    tables = substances.CONTRAST_AGENTS, substances.STAINS, substances.MINERALS, substances.ABBREVIATIONS
    assert [name for table in tables for name in table if name not in page] == []


def test_salts_by_rule_agree_with_the_tabulated_ones():
    tabulated = {
        name: formula for name, formula in _salt_names().items() if parse_compound(name).density_g_cm3
    }
    assert len(tabulated) > 25
    for name, formula in tabulated.items():
        assert shares(name) == reference(formula), name


def test_molar_masses_are_the_published_ones():
    published = {
        "iohexol": 821.14,
        "iodixanol": 1550.18,
        "iopamidol": 777.09,
        "iopromide": 791.11,
        "ioversol": 807.11,
        "iobitridol": 835.16,
        "diatrizoic acid": 613.91,
        "gadobutrol": 604.71,
        "gadoteridol": 558.68,
        "gadodiamide": 573.66,
        "gadoterate meglumine": 753.86,
        "gadopentetate dimeglumine": 938.0,
        "PTA": 2880.05,
        "PMA": 1825.25,
        "eosin": 691.85,
        "ruthenium red": 786.35,
    }
    assert {name: parse_compound(name).molar_mass_g_mol for name in published} == pytest.approx(
        published, rel=1e-3
    )


@pytest.mark.parametrize(
    ("name", "amount", "g_cm3"),
    [
        ("I", "350 mgI/mL", 0.35),
        ("iohexol", "350 mg I/ml", 0.755),
        ("iohexol", "350 mg iodine/mL", 0.755),
        ("GdCl3", "10 mgGd/mL", 0.01676),
        ("CsCl", "0.5 M", 0.0842),
        ("potassium iodide", "500 mM", 0.0830),
        ("gadobutrol", "1,0 mmol/mL", 0.6047),
        ("KI", "250 µM", 4.15e-5),
        ("PTA", "1 % (w/v)", 0.01),
        ("KI", "300 mg mL-1", 0.3),
        ("KI", "0.3 g·cm⁻³", 0.3),
        ("KI", "300 kg/m^3", 0.3),
        ("KI", "3e-1", 0.3),
        ("ethanol", "70 vol%", 0.5525),
    ],
)
def test_units_as_people_use_them(name, amount, g_cm3):
    assert layer(components_g_cm3={name: amount}).components == {name: pytest.approx(g_cm3, rel=1e-3)}


def test_a_density_turns_shares_into_amounts():
    brine = layer(density_g_cm3=1.166, components_g_cm3={"KI": "20 wt.%", "water": "rest"})
    assert brine.components == pytest.approx({"KI": 0.2332, "water": 0.9328})
    assert layer(material="BaSO4", density_g_cm3="4500 kg/m3").components == {"BaSO4": 4.5}
    assert layer(**brine.model_dump()) == brine


@pytest.mark.parametrize(
    ("components", "density", "cause"),
    [
        ({"KI": "20 wt%"}, None, "components_g_cm3.KI: wt% needs the density"),
        ({"KI": "20 wt%"}, 1.17, 'add up to 20.0%.*"rest"'),
        ({"KI": 2, "water": "rest"}, 1, "add up to 200"),
        ({"KI": 0.2, "water": "rest"}, None, "only with density"),
        ({"KI": "20 %"}, 1.17, "per cent of what"),
        ({"KI": "0.5 m"}, None, "unknown unit"),
        ({"KI": "5 mm"}, None, "unknown unit"),
        ({"KI": "1 mol/kg"}, None, "unknown unit"),
        ({"CsCl": "350 mgI/mL"}, None, "holds none"),
        ({"KI": "350 mgl/mL"}, None, "not an element"),
        ({"iodine": "0.5 M"}, None, "molar mass"),
        ({"PEG": "1 mM"}, None, "molar mass"),
        ({"KI": "-1 M"}, None, "at least 0"),
        ({"KI": 0.2}, 1170, "density_g_cm3: must be at most 23"),
    ],
)
def test_an_unclear_amount_is_refused(components, density, cause):
    with pytest.raises(px3ctl.InputError, match=cause):
        layer(components_g_cm3=components, density_g_cm3=density)


@given(
    salt=st.sampled_from(["KI", "NaI", "CH2I2", "C19H26I3N3O9"]),
    g_cm3=st.floats(1e-4, 1),
    unit=st.sampled_from(["g/cm³", "mg/mL", "g/L", "M", "mM", "mol/L", "mgI/mL", "% w/v", "wt%"]),
    space=st.sampled_from(["", " ", "\u00a0"]),
)
def test_an_amount_is_the_same_in_any_unit(salt, g_cm3, unit, space):
    formula = periodictable.formula(salt)
    molar = 1000 * g_cm3 / formula.mass
    number = {
        "g/cm³": g_cm3,
        "M": molar,
        "mol/L": molar,
        "mM": 1000 * molar,
        "mgI/mL": 1000 * g_cm3 * formula.mass_fraction[periodictable.I],
        "% w/v": 100 * g_cm3,
        "wt%": 100 * g_cm3 / 1.5,
    }.get(unit, 1000 * g_cm3)
    read = layer(density_g_cm3=1.5, components_g_cm3={salt: f"{number:.6g}{space}{unit}", "H2O": "rest"})
    assert read.components[salt] == pytest.approx(g_cm3, rel=1e-3)
    assert read.density_g_cm3 == pytest.approx(1.5)


@given(st.text("0159.,e- mMgIlL/%wtvµ()³", max_size=12), st.text("PIBSCOKUNiTn12 -", max_size=6))
def test_any_name_and_amount_give_a_layer_or_a_clear_error(amount, name):
    for components in ({"KI": amount}, {name: "1 mM"}):
        try:
            assert 0 < layer(components_g_cm3=components).density_g_cm3 <= 23
        except px3ctl.InputError as error:
            assert str(error).startswith("layer: ")


@given(
    st.lists(
        st.sampled_from(
            ["H", "B", "C", "N", "O", "F", "P", "S", "K", "V", "Y", "I", "W", "U", "S2", "U8", "I2", "O4"]
        ),
        min_size=1,
        max_size=4,
    )
)
def test_any_formula_of_version_1_keeps_its_meaning(parts):
    formula = "".join(parts)
    if formula != "PVC" and "CI" not in formula[1:]:  # a name, and a refusal, even then
        assert shares(version1.reworded(formula)) == reference(formula)


def test_a_released_calibration_keeps_the_meaning_of_its_names(tmp_path):
    stored = json.loads((V1 / "calibration.json").read_text("utf-8"))
    stored["materials"]["iodine"]["layer"]["components_g_cm3"] = {"PI": 0.3, "HBSS": 0.1}
    (tmp_path / "calibration.json").write_text(json.dumps(stored))
    fit = px3ctl.load_calibration(tmp_path / "calibration.json").materials["iodine"]
    assert list(fit.layer.elements_g_cm3) == ["I", "S", "P", "B", "H"]


def test_a_released_run_file_keeps_the_meaning_of_its_names(tmp_path):
    path = shutil.copy(V1 / "run.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        record = file["entry/px3ctl"]
        stored = {name: json.loads(record[name][()]) for name in ("experiment", "instrument")}
        stored["experiment"]["sample"]["materials"]["iodine"]["components_g_cm3"] = {"PI": 0.3, "IKI": 0.1}
        stored["experiment"]["beam"]["filters"] = [{"thickness_mm": 0.1, "material": "TiN"}]
        stored["experiment"]["search"]["worst_case"] |= {"vary": "iodine.PI", "range": [0.1, 0.3]}
        misfit = {"file": "gone.csv", "voltage_kv": 50, "energy_kev": [10, 500], "values": [1, 1]}
        stored["instrument"]["source"]["spectra"] = [misfit]
        for name, data in stored.items():
            del record[name]
            record[name] = json.dumps(data)
    run = px3ctl.open_run(path)
    for experiment in (run.experiment, run.experiment.replace(scan={"projections": 4})):
        assert list(experiment.sample.materials["iodine"].elements_g_cm3) == ["I", "K", "P"]
        assert list(experiment.beam.filters[0].elements_g_cm3) == ["Sn"]
    assert np.array_equal(run.instrument.source.spectra[0].energy_kev, [10, 500])
