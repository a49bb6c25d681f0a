import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import px3ctl
from px3ctl.config.beam import IncidentBeam
from px3ctl.inputs import table
from px3ctl.physics.attenuation import absorbance
from px3ctl.physics.grid import ENERGY_KEV, sum_above
from support import pair, phantom, slab


def read_table(path):
    curve = table.read_table(path)
    return curve.energy_kev, curve.values


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    values=st.lists(st.integers(0, 10**6), min_size=2, max_size=20),
    marks=st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", ","), ("\t", "."), ("  ", "."), (" ", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "latin-1"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.sampled_from(["", "Spectrum at 30°", "# 18.11.2020", "Run 7, 50 kV"]),
    unit=st.sampled_from(["keV", "eV"]),
    blank=st.booleans(),
    descending=st.booleans(),
)
def test_a_table_reads_the_same_however_it_is_saved(
    tmp_path, values, marks, encoding, newline, title, unit, blank, descending
):
    delimiter, decimal = marks
    energies, values = [10.5 + index for index in range(len(values))], [value / 100 for value in values]
    rows = [
        delimiter.join(
            f"{number:.2f}".replace(".", decimal)
            for number in (energy * (1000 if unit == "eV" else 1), value)
        )
        for energy, value in zip(energies, values, strict=True)
    ]
    lines = [title, "", f"energy/{unit}{delimiter}fluence", *rows[:: -1 if descending else 1]]
    path = tmp_path / "table.csv"
    path.write_bytes((newline + (delimiter + newline) * blank).join(lines).encode(encoding))
    assert read_table(path) == (pytest.approx(energies), pytest.approx(values))


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.binary(max_size=60) | st.text('0123456789.,;\t\n e-"#keV', max_size=60).map(str.encode))
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(tmp_path, data):
    path = tmp_path / "table.csv"
    path.write_bytes(data)
    try:
        energies, values = read_table(path)
    except px3ctl.InputError as error:
        assert "table.csv" in str(error)
    else:
        assert len(energies) == len(values) >= 2
        assert np.isfinite([energies, values]).all()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("20;1,250\n30;2,500\n", "line 1: 1,250 is ambiguous"),
        ("20,5,1,2\n30,5,2,4\n", "4 numbers"),
        ("20 1\n30 n/a\n40 2\n", "line 2"),
        ("20 1\n20 2\n", "twice"),
        ("2000 1\n5000 2\n", "no unit"),
        ("E/eV y\n20 1\n50 2\n", "header says eV"),
        ("E,A\nn/a,1\n20,1.5\n30,2.5\n", "line 2"),
        ("E;A\n10;1\n#N/A;1\n20;1\n30;2\n", "line 3"),
        ("title only\n", "0 rows"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(px3ctl.InputError, match=cause):
        read_table(tmp_path / "t.csv")


def test_a_column_of_remarks_is_ignored(tmp_path):
    (tmp_path / "t.csv").write_text("10 , 7 , checked\n20 , 5\n")
    assert read_table(tmp_path / "t.csv") == ([10, 20], [7, 5])


def test_a_header_may_put_energy_second(tmp_path):
    (tmp_path / "t.csv").write_text("counts per keV,energy (eV)\n7,10000\n5,20000\n")
    assert read_table(tmp_path / "t.csv") == ([10, 20], [7, 5])


def test_a_measured_spectrum_replaces_the_modelled_shape(measured_data):
    spectrum = {"file": str(measured_data / "ptb-spectra/W_50kV.dat"), "voltage_kv": 50}
    config = px3ctl.load_instrument({"source": {"spectra": [spectrum]}})
    above = sum_above(IncidentBeam(config).photons(50), [15, 25, 33, 38, 50])
    assert -np.diff(above) / (above[0] - above[-1]) == pytest.approx([0.493, 0.275, 0.114, 0.118], abs=0.003)
    assert px3ctl.optimize(phantom(), instrument=config).best.cnr > 1.03 * px3ctl.optimize(phantom()).best.cnr


def test_an_absorbance_curve_stands_in_for_a_formula(tmp_path):
    np.savetxt(
        tmp_path / "ki.txt", np.column_stack([ENERGY_KEV, absorbance({"KI": 0.3}, 1)])[50:], header="keV A"
    )
    curve = {"thickness_mm": 1, "absorbance": str(tmp_path / "ki.txt")}
    search = {"voltage_kv": 50, "threshold_kev": {"min": 25, "max": 45}}
    plans = [px3ctl.optimize(pair(x, slab(BaSO4=0.46), **search)).best for x in (curve, slab(KI=0.3))]
    assert plans[0].cnr == pytest.approx(plans[1].cnr, rel=1e-3)
