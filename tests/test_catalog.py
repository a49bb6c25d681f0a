import json
import shutil

import h5py
import pytest

import px3ctl
from px3ctl.storage.layout import Header
from px3ctl.storage.recorder import write_results_file
from support import ROOT, quick, small


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    first = quick(operator="day shift", tags=["Core", "KI"], notes="cracked\nat the top")
    second = quick(operator="night shift", tags="core", search={"current_ua": 50}, sample={"name": "plug 2"})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("px3ctl.report.document.run_html", lambda run: "")
        px3ctl.run(first, folder / "a", instrument=small(rows=8))
        px3ctl.run(second, folder / "b/deep", instrument=small(rows=8))
    shutil.copy(ROOT / "tests/fixtures/v1/screen.h5", folder)
    shutil.copy(ROOT / "tests/fixtures/v1-interrupted/scan.h5", folder)
    (folder / "cut.h5").write_bytes((folder / "a/run.h5").read_bytes()[:3000])
    with h5py.File(folder / "foreign.h5", "w") as file:
        file["data"] = [1]
    return folder


@pytest.mark.parametrize(
    ("flags", "names"),
    [
        ([], ["a/run.h5", "b/deep/run.h5", "scan.h5", "screen.h5"]),
        (["--tag", "core"], ["a/run.h5", "b/deep/run.h5"]),
        (["--tag", "core", "--tag", "ki"], ["a/run.h5"]),
        (["--operator", "NIGHT"], ["b/deep/run.h5"]),
        (["--sample", "plug"], ["b/deep/run.h5"]),
        (["--text", "cracked"], ["a/run.h5"]),
        (["--procedure", "screen"], ["screen.h5"]),
        (["--state", "interrupted"], ["scan.h5"]),
        (["--until", "2000-01-01"], []),
        (["--since", "2000-01-01", "--tag", "ki"], ["a/run.h5"]),
    ],
)
def test_list_filters(cli, folder, flags, names):
    code, out, err = cli("list", folder, "--json", *flags)
    assert sorted(run["file"].removeprefix(f"{folder}/") for run in json.loads(out)["runs"]) == names
    assert (code, "cut.h5" in err, "foreign" in err) == (0, True, False)


def test_list_agrees_with_the_files_and_reads_no_frames(cli, folder, mocker):
    opened = mocker.spy(h5py.h5d, "open")
    runs = json.loads(cli("list", folder, "--json")[1])["runs"]
    assert opened.call_count
    assert not [call for call in opened.call_args_list if b"data" in call.args[1]]
    assert [run["started"] for run in runs] == sorted((run["started"] for run in runs), reverse=True)
    for run in runs:
        stored = px3ctl.open_run(run["file"])
        assert (run["state"], run["sample"], run["plan"]["low_kev"]) == (
            stored.state,
            stored.title,
            stored.plan.low_kev,
        )
        assert run["measured_cnr"] == (stored.measured_cnr if stored.summary else None)
    assert "day shift" in cli("list", folder)[1]


@pytest.mark.parametrize("flags", [["--since", "1/2/2026"], ["--state", "done"], ["nowhere"]])
def test_list_refuses_what_it_cannot_read(cli, flags):
    assert cli("list", *flags)[0] == 2


def test_show(cli, folder):
    code, out, _ = cli("show", folder / "a")
    assert (code, [word in out for word in ("day shift", "Core, KI", "cracked at the top", "CNR")]) == (
        0,
        [True] * 4,
    )
    data = json.loads(cli("show", folder / "scan.h5", "--json")[1])
    assert (data["state"], data["procedure"], data["tags"]) == ("interrupted", "scan", [])


def test_compare_names_what_differs(cli, folder):
    data = json.loads(cli("compare", folder / "a", folder / "b/deep", "--json")[1])
    assert data["differences"] == {"experiment.search.current_ua": [14, 50]}
    assert data["results"]["Operator"] == ["day shift", "night shift"]
    assert "What differs" in cli("compare", folder / "a", folder / "screen.h5", folder / "scan.h5")[1]
    assert cli("compare", folder / "a")[0] == 2


def test_images_without_an_experiment_do_not_bury_the_differences(cli, folder, tmp_path):
    imported = tmp_path / "analyze.h5"
    write_results_file(imported, Header("analyze", None, None), {}, {})
    data = json.loads(cli("compare", imported, folder / "a", folder / "b/deep", "--json")[1])
    assert data["differences"] == {"experiment.search.current_ua": [None, 14, 50]}


def test_a_timed_scan_is_listed_and_compared_with_the_exposure_that_it_took(cli, folder, tmp_path, no_report):
    timed = quick(scan={"projections": 4, "time_budget_s": 60}, search={"exposure_s": None})
    table = px3ctl.scan(timed, tmp_path, instrument=small(rows=8)).table
    exposure_s = table["exposure_s"][table["kind"] == "sample"][0]
    (part,) = json.loads(cli("list", tmp_path, "--json")[1])["runs"][0]["plan"]["exposures"]
    assert part["exposure_s"] / part["frames"] == pytest.approx(exposure_s, abs=0.001)
    frames = json.loads(cli("compare", tmp_path, folder / "a", "--json")[1])["results"]["Frames"]
    assert frames[0].endswith(f"of {exposure_s:g} s")
    assert exposure_s != 1
