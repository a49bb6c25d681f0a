"""What the user is told: of the plan, of wrong files, and when memory runs out."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st

import px3ctl
from px3ctl.storage.image_stack import MAX_PIXELS
from support import PHANTOM, phantom

DESCRIBED = phantom().model_dump()


def test_every_plan_shows_its_elements(cli, tmp_path):
    text = PHANTOM.read_text("utf-8").replace("KI = 0.30", 'CsCl = "0.5 M"')
    (tmp_path / "e.toml").write_text(text, "utf-8")
    line = "iodine: Cs 66.5, Cl 17.7, O 817, H 103 mg/mL"
    optimum = px3ctl.optimize(tmp_path / "e.toml")
    assert line in str(optimum)
    assert json.loads(json.dumps(optimum.to_dict()))["elements_mg_ml"]["iodine"]["Cs"] == pytest.approx(
        66.45, abs=0.02
    )
    asked = []
    with pytest.raises(px3ctl.Cancelled):
        px3ctl.run(tmp_path / "e.toml", tmp_path / "out", confirm=asked.append)
    assert line in asked[0]

    for low, expected in (
        ((None, None), "no shift"),
        ((None, 1.25), "with the low threshold 1.2 keV higher\n"),
    ):
        assert expected in str(replace(optimum, tolerance_kev={"low": low, "high": (None, None)}))


@pytest.mark.parametrize("text", ["", "\n# nothing yet\n"])
def test_an_empty_instrument_file_is_refused(cli, tmp_path, text):
    (tmp_path / "empty.toml").write_text(text)
    code, _, err = cli("optimize", PHANTOM, "--instrument", tmp_path / "empty.toml")
    assert (code, "empty.toml: is empty" in err) == (2, True)


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({}, "source.driver: is required"),
        ({"driver": "hamamatsu", "options": {"prot": "x"}}, "did you mean 'port'"),
    ],
)
def test_drivers_are_checked_before_the_question(tmp_path, source, cause):
    with pytest.raises(px3ctl.InputError, match=cause):
        px3ctl.run(PHANTOM, tmp_path, instrument={"source": source}, confirm=pytest.fail)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("name = 'b'", "given already"),
        ("size = big", "without quotes"),
        ("size = 1 mm", "a unit"),
        ('file = "C:\\Users\\w.csv"', "single quotes"),
        ('file = "w.csv', "closing quote"),
        ("sizes = [1 2]", "comma"),
    ],
)
def test_a_slip_in_toml_is_told_in_plain_words(tmp_path, line, cause):
    (tmp_path / "i.toml").write_text(f"name = 'a'\n{line}\n")
    with pytest.raises(px3ctl.InputError, match=f"line 2: .*{cause}"):
        px3ctl.load_instrument(tmp_path / "i.toml")


def test_running_out_of_memory_is_one_line(cli, mocker):
    mocker.patch("px3ctl.api.analyze.Importer.counts", side_effect=lambda *_: np.empty(2**60, np.uint8))
    code, _, err = cli("analyze", "--frames", "a.tif", "--flats", "b.tif")
    assert (code, err.count("\n"), "out of memory" in err) == (3, 1, True)


def test_too_large_an_input_is_refused_before_it_is_read(cli, tmp_path):
    tifffile.imwrite(tmp_path / "big.tif", shape=(8192, 8192), dtype="u2")
    code, _, err = cli("analyze", "--frames", tmp_path / "big.tif", "--linear")
    assert (code, f"limit of {MAX_PIXELS} pixels" in err) == (2, True)
    with pytest.raises(px3ctl.InputError, match="columns exceed the limit"):
        px3ctl.load_instrument({"detector": {"rows": 4096, "columns": 8192}})


def key_paths(data, path=()):
    for key, value in data.items():
        yield (*path, key)
        if isinstance(value, dict):
            yield from key_paths(value, (*path, key))


def changed(data, path, value):
    return {**data, path[0]: changed(data[path[0]], path[1:], value) if path[1:] else value}


@settings(max_examples=300)
@given(
    st.sampled_from(list(key_paths(DESCRIBED))),
    st.sampled_from(
        [-1, 0.5, 1e300, float("nan"), True, "", "x", "x" * 300, [], ["a"], ["a"] * 3, [[1]], {}, {"a": 1}]
    ),
)
def test_no_message_is_a_librarys_wording(path, value):
    try:
        px3ctl.load_experiment(changed(DESCRIBED, path, value))
    except px3ctl.InputError as error:
        raw = r"Input should|should have|[Tt]uple|[Dd]ictionary|instance of|validation"
        raw += r"|function-|literal\[|None\b|not valid here"
        assert not re.search(raw, str(error))
