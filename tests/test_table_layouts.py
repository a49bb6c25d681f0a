"""Tables as other programs write them, and the quantities that they hold."""

import numpy as np
import pytest
import xraylib
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import px3ctl
from px3ctl.config.layers import Layer
from px3ctl.config.schema import validate
from px3ctl.physics.attenuation import absorbance
from px3ctl.physics.grid import ENERGY_KEV, rebin

with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)


def rows(form, *columns):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def kramers(voltage_kv):
    centres = np.arange(1.5, voltage_kv)
    return centres, 1e4 * (voltage_kv / centres - 1) * np.exp(-((12 / centres) ** 3))


SPEKPY_HEADER = """# Header Begin
# spekpy version: 2.5.4
# Tube Voltage: 50.000 [kVp]; Anode Angle: 12.000 [degrees]; Energy Bin: 1.000 [keV];
# Fluence: 81242412.1 [Photons cm^-2];  Air Kerma: 85.3871 [uGy]; Mean Energy: 28.8997 [keV];
# Spectrum Units:
# [keV], [Photons keV^-1 cm^-2], [Photons keV^-1 cm^-2]
# Header End: 7 lines
"""
SPEKCALC_HEADER = """**** COMMENT ****

**** INPUTS ****
kVp [kV] hvMIN [keV] Dhv [keV]
50  1  1
Angle [deg.]
12
t_AIR t_BE t_AL t_CU t_SN t_W t_Wa [mm]
1000  0  3.4  0.2  0  0  0
Nf P
0.68  0.33
**** CALCULATED SPECTRUM ****
Energy[keV]  N[keV cm^2 mAs]^-1 @ 1 meter
"""
SPECTRA = {
    "SpekPy": lambda e, n: SPEKPY_HEADER + rows("{:e};{:e};{:e}", e, n, n / 9),
    "SpekPy, short": lambda e, n: "# [keV], total, characteristic\n" + rows("{:e};{:e};0.0", e, n),
    "SpekPy, steps": lambda e, n: rows("{0} {2}\n{1} {2}", e - 0.5, e + 0.5, n),
    "SpekCalc": lambda e, n: SPEKCALC_HEADER + rows("{}  {}", e, n),
    "XCIST": lambda e, n: f"\n{len(e)}\n" + rows("{:e},{:e}", e, n) + "7.000000e+00",
    "XCIST, no angle": lambda e, n: f"{len(e)}\n" + rows("{:f},{:f}", e, n),
    "xpecgen": lambda e, n: "".join(",".join(map(str, row)) + "\r\r\n" for row in (e, n)),
    "penEasy": lambda e, n: (
        "# Energy(eV) :  Probab(relative)\n# ------\n"
        + rows("{:E}  {:E}", 1000 * (e - 0.5), n)
        + f"{1000 * (e[-1] + 0.5)}  -1\n"
    ),
    "Amptek": lambda e, n: (
        "<<PMCA SPECTRUM>>\nTAG - live_data\n<<CALIBRATION>>\nLABEL - Channel\n"
        f"0 {e[0]}\n20 {e[0] + 20}\n30 {e[0] + 30}\n<<ROI>>\n3 9\n<<DATA>>\n{rows('{}', n)}<<END>>\n"
        "<<DP5 CONFIGURATION>>\nMCAC=64;    MCA/MCS Channels\n<<DP5 CONFIGURATION END>>\n"
    ),
    "with kerma": lambda e, n: "Energy[keV],kerma,fluence\n" + rows("{},{},{}", e, n / e, n),
    "with channels": lambda e, n: "Channel\tEnergy (keV)\tCounts\n" + rows("{}\t{}\t{}", range(len(e)), e, n),
    "with errors": lambda e, n: "E (keV)  Counts  Count error\n" + rows("{} {} {}", e, n, np.sqrt(n)),
    "with remarks": lambda e, n: "keV,kerma,fluence,note\n" + rows("{},{},{},checked", e, n / e, n),
    "with a gap": lambda e, n: "keV;kerma;fluence\n" + rows("{};;{}", e, n),
    "whole eV": lambda e, n: "eV, counts\n" + rows("{:.0f}, {}", 1000 * e, n),
    "energy fluence": lambda e, n: "Energy (keV);Energy fluence\n" + rows("{};{}", e, n * e),
}


def spectrum(folder, text, voltage_kv=50, **keys):
    (folder / "s.txt").write_text(text, "utf-8")
    table = {"file": str(folder / "s.txt"), "voltage_kv": voltage_kv, **keys}
    return px3ctl.load_instrument({"source": {"spectra": [table]}}).source.spectra[0]


@pytest.mark.parametrize("layout", SPECTRA)
@settings(with_files, max_examples=6)
@given(st.lists(st.floats(0.5, 2), min_size=49, max_size=49))
def test_a_spectrum_reads_the_same_from_every_program(tmp_path, layout, ripple):
    energies, photons = kramers(50)
    table = spectrum(tmp_path, SPECTRA[layout](energies, photons * ripple))
    assert table.energy_kev == pytest.approx(energies)
    assert table.values == pytest.approx(photons * ripple, rel=1e-5, abs=1e-5)


@with_files
@given(
    st.sampled_from(list(SPECTRA)),
    st.integers(0, 900),
    st.integers(0, 400),
    st.text('0.,;-\n e<"', max_size=4),
)
def test_a_damaged_spectrum_loads_or_is_refused_by_name(tmp_path, layout, start, length, insert):
    text = SPECTRA[layout](*kramers(50))
    try:
        table = spectrum(tmp_path, text[:start] + insert + text[start + length :])
    except px3ctl.InputError as error:
        assert "s.txt" in str(error)
    else:
        assert np.isfinite(table.values).all()


def test_peneasys_probabilities_are_for_bins_of_any_width(tmp_path):
    table = spectrum(tmp_path, "# eV probability\n10000 2\n30000 1\n30200 1\n50000 -1\n")
    photons = rebin(table.energy_kev, table.values)
    bands = [
        photons[(low < ENERGY_KEV) & (high > ENERGY_KEV)].sum()
        for low, high in ((0, 30), (30, 30.2), (30.2, 99))
    ]
    assert bands == pytest.approx([2, 1, 1], rel=0.01)


def test_a_column_is_chosen_by_its_heading_or_place(tmp_path):
    energies, photons = kramers(50)
    text = "keV,Fluence open (1/keV),Fluence filtered (1/keV)\n" + rows(
        "{},{},{}", energies, photons, photons / 2
    )
    for column in ("fluence filtered", 3):
        assert spectrum(tmp_path, text, column=column).values == pytest.approx(photons / 2)
    for column, cause in ((None, "choose .*2 'Fluence open"), (1, "not one of"), ("kerma", "not one of")):
        with pytest.raises(px3ctl.InputError, match=cause):
            spectrum(tmp_path, text, column=column)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Channel,Counts\n" + rows("{},{}", range(49), kramers(50)[1]), "'Channel', not energy"),
        (rows("{},{}", range(0, 490, 10), kramers(50)[1]), "channel numbers"),
        (rows("{},{}", *kramers(80)), "lies above 50 keV"),
        (rows("{},{}", *kramers(40)), "far below 50 kV"),
        ("# tube voltage: 55 kV\n" + rows("{},{}", *kramers(55)), "header says 55 kV"),
        (SPECTRA["SpekCalc"](*kramers(50)).replace("\n50  1", "\n60  1"), "header says 60 kV"),
        ("keV,Air kerma\n" + rows("{},{}", *kramers(50)), "not photons"),
        ("60\n" + rows("{},{}", *kramers(50)), "announces 60 rows"),
        ("<<PMCA SPECTRUM>>\n<<DATA>>\n1\n2\n<<END>>\n", "no energies"),
        (SPECTRA["Amptek"](*kramers(50))[:400], "cut short"),
        (2 * ("keV,counts\n" + rows("{},{}", *kramers(50))), "line 51"),
    ],
    ids=range(11),
)
def test_a_spectrum_that_cannot_be_right_is_refused(tmp_path, text, cause):
    with pytest.raises(px3ctl.InputError, match=cause):
        spectrum(tmp_path, text)


def test_a_tail_of_noise_past_the_voltage_is_normal(tmp_path):
    energies, photons = kramers(50)
    tail = np.arange(50.5, 100)
    text = rows("{},{}", [*energies, *tail], [*photons, *np.full(50, 0.02 * photons.sum() / 50)])
    assert spectrum(tmp_path, text).energy_kev[-1] == 99.5


def layer(folder, text, quantity=None, **keys):
    (folder / "a.txt").write_text(text, "utf-8")
    table = {"file": str(folder / "a.txt"), "quantity": quantity}
    return validate(Layer, {"thickness_mm": 2, "absorbance": table, **keys}, "layer")


USED = (ENERGY_KEV > 15) & (ENERGY_KEV < 60)
IODINE = absorbance({"I": 0.1}, 2)
QUANTITIES = {
    "absorbance": IODINE,
    "-ln(I/I0)": IODINE,
    "sample 7": IODINE,
    "Transmission": np.exp(-IODINE),
    "I/I0": np.exp(-IODINE),
    "T (%)": 100 * np.exp(-IODINE),
    "Transmittance [%]": 100 * np.exp(-IODINE),
    "µ/ρ (cm²/g)": IODINE / 0.02,
    "mass attenuation [m^2/kg]": IODINE / 0.2,
    "mu (1/cm)": IODINE / 0.2,
    "µ [mm⁻¹]": IODINE / 2,
    "Atten Length (microns)": 2000 / IODINE,
}


@pytest.mark.parametrize("heading", QUANTITIES)
@pytest.mark.parametrize("delimiter", [", ", "\t"])
def test_the_heading_names_the_quantity(tmp_path, heading, delimiter):
    text = f"I Density=0.1\nPhoton Energy (eV){delimiter}{heading}\n"
    text += rows("{:.0f}  {}", 1000 * ENERGY_KEV[USED], QUANTITIES[heading][USED])
    read = layer(tmp_path, text, density_g_cm3=0.1).absorbance_spectrum()
    assert read[USED] == pytest.approx(IODINE[USED], rel=1e-6)


def iodine_rows(form):
    """NIST's sparse energies, with the K-edge twice."""
    energies = [1, 10, 15, 20, 30, 33.1694, 33.1694, 40, 50, 60, 80, 100, 150]
    nudges = [0] * 5 + [-0.01, 0.01] + [0] * 6
    total = [xraylib.CS_Total(53, energy + nudge) for energy, nudge in zip(energies, nudges, strict=True)]
    labels = ["53 K" if nudge > 0 else "" for nudge in nudges]
    return rows(form, labels, np.array(energies) / 1000, total, np.array(total) / 3)


@pytest.mark.parametrize(
    "text",
    [
        "Iodine\nZ = 53\n______\n\n"
        "   Energy       μ/ρ        μen/ρ\n    (MeV)      (cm2/g)    (cm2/g)\n______\n\n"
        + iodine_rows("{:>4}  {:.5E}  {:.3E}  {:.3E}"),
        "Photon    Coherent Photoel. Nuclear  Tot. w/  Tot. wo/\n"
        "Energy    Scatter. Absorb.  Pr. Prd. Coherent Coherent\n\n"
        + iodine_rows("{1:.3E} {3:.3E} {3:.3E} 0.000E+00 {2:.3E} {3:.3E}"),
    ],
    ids=["NIST", "XCOM"],
)
def test_nists_tables_give_a_step_at_the_edge(tmp_path, text):
    read = layer(tmp_path, text, density_g_cm3=0.1).absorbance_spectrum()
    assert read[USED] == pytest.approx(IODINE[USED], rel=0.01)
    with pytest.raises(px3ctl.InputError, match="needs density_g_cm3"):
        layer(tmp_path, text)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("heading", "convert"), [("absorbance", float), ("transmission", lambda a: np.exp(-a))]
)
def test_a_doubled_energy_is_an_edge(tmp_path, order, heading, convert):
    points = [(20, 0.7), (33.17, 0.2), (33.17, 0.87), (50, 0.3)][::order]
    text = f"# keV {heading}\n" + "".join(f"{energy} {convert(value)}\n" for energy, value in points)
    assert layer(tmp_path, text).absorbance_spectrum()[331:333] == pytest.approx([0.2, 0.87], rel=0.01)


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        *(
            (f"keV,{name}", "set quantity")
            for name in ("counts", "f2", "OD", "mu", "μen/ρ", "barns/atom", "absorption")
        ),
        ("# Transmission of the foil\nkeV,y", "title mentions"),
        ("keV,transmission", "transmission_percent"),
        ("Wavelength (nm),absorbance", "not energy"),
        ("", "rise with energy"),
    ],
)
def test_another_quantity_is_never_taken_for_absorbance(tmp_path, header, cause):
    text = f"{header}\n" + rows("{},{}", range(20, 70, 10), [20, 50, 70, 80, 85])
    with pytest.raises(px3ctl.InputError, match=f"absorbance: .*a.txt: .*{cause}"):
        layer(tmp_path, text)
    if "Wavelength" not in header:
        stated = layer(tmp_path, text, "transmission_percent")
        assert stated.absorbance.values[1] == pytest.approx(np.log(2))
        assert validate(Layer, stated.model_dump(), "stored") == stated
