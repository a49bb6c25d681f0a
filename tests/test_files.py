"""Experiment and instrument files."""

import re

import pytest

import px3ctl
from support import EXAMPLES, PHANTOM

TEXT = PHANTOM.read_text("utf-8").replace("capillary phantom", "fantôme 1,5; µ")


def commas(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text)


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.encode("latin-1"),
        TEXT.replace("\n", "\r\n\r\n").encode(),
        f"Anna's phantom, second try\n\n{TEXT}".encode(),
        commas(TEXT).encode(),
        commas(TEXT.replace(", ", "; ")).encode(),
        TEXT.replace('"barium", "iodine"', "“barium”, “iodine”").encode(),
        TEXT.replace("KI = 0.30", 'KI = "300 mg/mL"').encode(),
        TEXT.replace("exposure_s = 1.0", 'exposure_s = "1,0"\nmodalities = ["kes", "Abs"]').encode(),
    ],
    ids=range(11),
)
def test_an_experiment_reads_the_same_however_it_is_saved(tmp_path, data):
    (tmp_path / "plain.toml").write_text(TEXT, "utf-8")
    (tmp_path / "variant.toml").write_bytes(data)
    plain, variant = (
        px3ctl.load_experiment(tmp_path / f"{name}.toml").model_dump() for name in ("plain", "variant")
    )
    assert variant == plain


def test_unquoted_formulas_are_mended_aloud(tmp_path, caplog):
    (tmp_path / "e.toml").write_text(
        TEXT.replace("BaSO4 =", "BaSO₄ =").replace("KI =", "CuSO4·5H2O ="), "utf-8"
    )
    materials = px3ctl.load_experiment(tmp_path / "e.toml").sample.materials
    assert "BaSO₄" in materials["barium"].components
    assert "CuSO4·5H2O" in materials["iodine"].components
    assert "not strict TOML" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("BaSO4", "BaXx4", "barium.components_g_cm3.BaXx4: unknown formula"),
        ("thickness_mm = 1.0", "thickness_mm = -1.0", "thickness_mm: must be greater than 0"),
        ("thickness_mm = 1.0", "thicknes_mm = 1.0", "thicknes_mm: unknown key; did you mean 'thickness_mm'"),
        ("[search]", "[serach]", "did you mean 'search'"),
        ("current_ua = 14", "flat_frames = 14", r"belongs under \[acquisition\]"),
        ("BaSO4 = 0.46, H2O = 0.90", "KI = 0.30, H2O = 0.92", "identical"),
        ('"barium", "iodine"', '"barium", "iodin"', "did you mean 'iodine'"),
        ("KI = 0.30", "KI = 300", "mg/mL"),
        ("KI = 0.30", "CuSO4.5H2O = 0.30", "needs quotes"),
        ("KI = 0.30", "KI = nan", "finite|greater"),
        ("current_ua = 14", "current_ua = true", "must be a number"),
        ("current_ua = 14", "current_ua = 14.5", "whole number"),
        ("current_ua = 14", "current_ua = 900", "outside the tube's"),
        ("current_ua = 14", "current_ua = 400\nfocus = 'small'", "power limit of 10 W"),
        ("[50]", "[20]", "outside the instrument's 40 to 150 kV"),
        ("min = 25, max = 45", "min = 60, max = 70", "no valid setting is left"),
        ("min = 25, max = 45", "min = 45, max = 25", "exceeds max"),
        ("min = 25, max = 45, step = 1", "min = 25000, max = 45000, step = 1000", "did you mean 25"),
        ("step = 1", "step = 1e-9", "limit of 1000"),
        ("exposure_s = 1.0", "exposure_s = 0.0105", "whole milliseconds"),
        ("exposure_s = 1.0", "exposure_s = 0.001", "too few counts"),
        ("exposure_s = 1.0", "count_level = 10,000", "ambiguous"),
        ("exposure_s = 1.0", "count_level = 32000", "headroom"),
        ("exposure_s = 1.0", "exposure_s = 1.0\ncount_level = 100", "keep one"),
        ("exposure_s = 1.0", "model = 'paper'\nexposure_s = 0.01", "Gamma < 1"),
        ("exposure_s = 1.0", "modalities = ['KSE']", "not one of"),
        ("flat_frames = 50", "flat_frames = 10000000", "at most 100000"),
        (
            "[acquisition]",
            "[analysis.regions]\nbarium = '0:9,0:9'\niodine = '0:900,9:20'\n[acquisition]",
            "outside",
        ),
        ("[acquisition]", "[acquisition", "not valid TOML"),
    ],
)
def test_bad_input_gets_one_line_and_exit_code_2_before_any_device(tmp_path, cli, mocker, old, new, cause):
    build = mocker.patch("px3ctl.procedures.job.build_instrument")
    (tmp_path / "bad.toml").write_text(TEXT.replace(old, new), "utf-8")
    code, out, err = cli("run", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert re.search(f"bad.toml.*({cause})", err)
    assert not build.called
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "is empty"),
        ("name = 'lab'", "source.driver: is required"),
        ("[source]\ndriver = 'hamamatso'", "did you mean 'hamamatsu'"),
        ("[simulator]\nflux_scal = 2", "did you mean 'flux_scale'"),
        ("[simulator]\n[source]\ndriver = 'hamamatsu'", "replaces all three"),
        ("[simulator]\ngain_map = 'lab.toml'", "correction map"),
        ("[geometry]\nsource_object_mm = 400", "less than"),
        ("calibration = 'lab.toml'", "not a calibration file"),
    ],
)
def test_bad_instrument_files(tmp_path, cli, text, cause):
    (tmp_path / "lab.toml").write_text(text)
    code, _, err = cli(
        "run", PHANTOM, "--instrument", tmp_path / "lab.toml", "--out", tmp_path / "out", "--yes"
    )
    assert code == 2
    assert re.search(f"lab.toml.*{cause}", err)


def test_descriptions_survive_their_own_dump():
    experiment, config = px3ctl.load_experiment(PHANTOM), px3ctl.load_instrument(EXAMPLES / "unkind.toml")
    assert px3ctl.load_experiment(experiment.model_dump()).model_dump() == experiment.model_dump()
    assert px3ctl.load_instrument(config.model_dump()).model_dump() == config.model_dump()


def test_init_writes_a_working_file_and_never_overwrites(tmp_path, cli):
    path = tmp_path / "new.toml"
    assert cli("init", path)[0] == 0
    assert px3ctl.optimize(path).best.modality == "KES"
    path.write_text("mine")
    assert cli("init", path)[0] == 2
    assert path.read_text() == "mine"
