import csv
import json
import os
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest

import px3ctl
from misset import misset, share_of_true_best
from px3ctl.screening.analysis import unbiased_maximum
from support import PHANTOM, phantom, quick, small

COARSE = {"threshold_kev": [25, 29, 33, 35, 38, 42], "current_ua": 100}


def test_an_exhaustive_screening_sets_measured_beside_predicted(tmp_path, mocker):
    experiment = quick(search={**COARSE, "voltage_kv": [50, 80]})
    with px3ctl.connect(small(rows=120, drift_per_hour=-0.9), experiment) as session:
        session.move(True)
        moves = mocker.spy(session.instrument.stage, "_move")
        result = px3ctl.screen(experiment, tmp_path, strategy="exhaustive", instrument=session)
    summary, maps = result.summary, result.arrays("maps")
    assert moves.call_count == 2
    assert (summary["points_measured"], len(summary["optima"])) == (30, 3 * 5)
    assert (result.plan.modality, result.plan.voltage_kv, result.plan.low_kev, result.plan.high_kev) == (
        "KES",
        80,
        33,
        38,
    )
    assert result.measured_cnr == pytest.approx(np.nanmax(maps["measured_cnr"][0, :2]))
    assert summary["cnr_unbiased"] <= result.measured_cnr * 1.005
    assert summary["loss"] == 0
    assert "drifted" in summary["warnings"][0]
    ratios = maps["measured_counts"] / maps["predicted_counts"]
    assert np.nanmedian(ratios, axis=(1, 2, 3, 4, 5)) == pytest.approx(1, abs=0.05)
    with (tmp_path / "screen.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 30 * 3 * 5
    assert np.median(
        [float(row["measured_cnr"]) / float(row["predicted_cnr"]) for row in rows]
    ) == pytest.approx(1, abs=0.06)
    assert result.report.read_text("utf-8").count("<img") == 3 * 3 + 1
    assert result.table["kind"].size == 0


def test_the_top_of_a_noisy_map_is_corrected_for_luck():
    halves = 5 + np.random.default_rng(0).normal(0, 0.1, (400, 2, 50))
    assert halves.mean(axis=1).max(axis=1).mean() > 5.1
    assert np.mean([unbiased_maximum(pair) for pair in halves]) == pytest.approx(5, abs=0.01)


@pytest.mark.usefixtures("no_report")
class TestScreenings:
    @pytest.mark.parametrize("seed", [1, 4])
    def test_adaptive_finds_the_best_of_a_misset_instrument_in_a_twentieth(self, tmp_path, seed):
        truth = misset(seed)
        result = px3ctl.screen(PHANTOM, tmp_path, instrument=small(rows=402, **truth), seed=seed)
        assert share_of_true_best(phantom(), truth, result.plan) >= 0.97
        assert result.summary["beam_time_s"] <= 210 * 52 / 20
        direct = result.arrays("maps")["measured_cnr"][
            0, 0, 0, int(result.plan.low_kev) - 25, int(result.plan.high_kev) - 25
        ]
        assert result.measured_cnr == pytest.approx(direct)

    def test_the_duration_is_told_first_and_one_voltage_is_the_default(self, tmp_path):
        told = []
        for experiment, keep_raw in ((phantom(), True), (phantom(search={"voltage_kv": None}), False)):
            with pytest.raises(px3ctl.Cancelled):
                px3ctl.screen(
                    experiment,
                    tmp_path / "out",
                    strategy="exhaustive",
                    keep_raw=keep_raw,
                    confirm=told.append,
                )
        assert all(part in told[0] for part in ("210 threshold pairs", "about 3.1 h", "19.4 GB"))
        assert "210 threshold pairs at 110 kV" in told[1]
        assert not (tmp_path / "out").exists()

    def test_a_small_screening_on_the_wire(self, cli, tmp_path, small_file):
        small_file.write_text(small_file.read_text() + "driver = 'sim-wire'\n")
        experiment = tmp_path / "e.toml"
        text = PHANTOM.read_text("utf-8").replace("{ min = 25, max = 45, step = 1 }", "[29, 33, 38]")
        experiment.write_text(
            text.replace("flat_frames = 50", "flat_frames = 4").replace("= 14", "= 100"), "utf-8"
        )
        code, out, _ = cli(
            "screen",
            experiment,
            "--instrument",
            small_file,
            "--out",
            tmp_path,
            "--strategy",
            "exhaustive",
            "--json",
        )
        data = json.loads(out)
        assert (code, data["best"]["low_kev"], data["best"]["high_kev"]) == (0, 33, 38)
        assert data["beam_time_s"] > 18
        assert data["file"].endswith("screen.h5")

    @pytest.mark.parametrize(
        ("strategy", "task"),
        [("exhaustive", "flat points"), ("exhaustive", "sample points"), ("adaptive", "sample points")],
    )
    def test_an_interrupted_screening_resumes_and_refuses_changes(self, tmp_path, strategy, task):
        experiment, options = (
            quick(search=COARSE),
            {"strategy": strategy, "keep_raw": True, "instrument": small()},
        )
        steps = []

        def interrupt(progress):
            steps.append(progress.task)
            if (progress.task, progress.done) == (task, 4):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            px3ctl.screen(experiment, tmp_path, progress=interrupt, **options)
        kept = px3ctl.open_run(tmp_path / "screen.h5").frames("flat", step=2)
        with pytest.raises(px3ctl.InputError, match="--resume"):
            px3ctl.screen(experiment, tmp_path, **options)
        for changed, key in (
            (
                {"experiment": experiment.replace(search={"current_ua": 99})},
                "search.current_ua was 100 and is now 99",
            ),
            ({"instrument": small(flux_scale=2)}, "flux_scale"),
            ({"keep_raw": False}, "keep_raw"),
        ):
            with pytest.raises(px3ctl.InputError, match=key):
                px3ctl.screen(out=tmp_path, resume=True, **{"experiment": experiment, **options, **changed})
        result = px3ctl.screen(
            experiment, tmp_path, resume=True, progress=lambda p: steps.append(p.task), **options
        )
        points = len(set(result.table["step"]))
        assert steps.count("flat points") == steps.count("sample points") == points
        assert np.array_equal(result.frames("flat", step=2), kept)
        assert (result.plan.low_kev, result.plan.high_kev) == (33, 38)

    @pytest.mark.parametrize("seed", [0, 1])
    def test_a_killed_screening_loses_at_most_the_point_in_progress(self, tmp_path, small_file, seed):
        arguments = PHANTOM, "--instrument", small_file, "--out", tmp_path, "--strategy", "exhaustive"
        experiment = tmp_path / "e.toml"
        experiment.write_text(
            PHANTOM.read_text("utf-8").replace("step = 1", "step = 2").replace("= 50\n", "= 8\n"), "utf-8"
        )
        process = subprocess.Popen([sys.executable, "-m", "px3ctl", "screen", experiment, *arguments[1:]])
        rng, path = np.random.default_rng(seed), tmp_path / "screen.h5"
        target = rng.integers(5, 50) + 50 * seed

        def stored():
            with h5py.File(path, locking=False) as file:
                return {name: file["entry/points"][name][()] for name in ("done", "flat", "sample")}

        try:
            while process.poll() is None and not (path.exists() and stored()["done"].sum() >= target):
                time.sleep(0.01)
            time.sleep(rng.uniform(0, 0.02))
        finally:
            os.kill(process.pid, signal.SIGKILL)
        assert process.wait() == -signal.SIGKILL
        before, steps = stored(), []
        assert before["done"].sum() >= target
        result = px3ctl.screen(
            experiment,
            tmp_path,
            strategy="exhaustive",
            instrument=small_file,
            resume=True,
            progress=steps.append,
        )
        after = stored()
        assert len(steps) == 2 * 55 - before["done"].sum()
        for name, level in (("flat", 1), ("sample", 2)):
            finished = before["done"] >= level
            assert np.array_equal(before[name][finished], after[name][finished], equal_nan=True)
        assert result.summary["points_measured"] == 55

    def test_an_adaptive_screening_resumes_with_other_regions(self, tmp_path):
        regions = {"barium": "2:38,10:20", "iodine": "2:38,59:67"}  # the first is in the open beam by mistake
        experiment = quick(search=COARSE, analysis={"regions": regions})

        def interrupt(progress):
            if progress == px3ctl.Progress("flat points", 1, 1):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            px3ctl.screen(experiment, tmp_path, instrument=small(), progress=interrupt)
        mended = experiment.replace(analysis={"regions": regions | {"barium": "2:38,124:132"}})
        result = px3ctl.screen(mended, tmp_path, instrument=small(), resume=True)
        assert (result.plan.low_kev, result.plan.high_kev, result.summary["points_measured"]) == (33, 38, 2)

    def test_unfound_regions_keep_the_points_for_a_resume(self, tmp_path):
        experiment = quick(search={"threshold_kev": [29, 33, 38]})
        with px3ctl.connect(small()) as session, pytest.raises(px3ctl.InputError, match="points are kept"):
            px3ctl.screen(experiment, tmp_path, strategy="exhaustive", instrument=session)
        given = experiment.replace(analysis={"regions": {"barium": "0:40,10:20", "iodine": "0:40,30:40"}})
        steps = []
        result = px3ctl.screen(
            given, tmp_path, strategy="exhaustive", instrument=small(), resume=True, progress=steps.append
        )
        assert (steps, result.state) == ([], "complete")
