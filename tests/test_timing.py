"""A plan, its confirmation and the simulator's clock give one duration."""

import math
import time

import pytest

import px3ctl
from benchmarks import element_maps as maps
from px3ctl.planning.planner import spectral_plan
from px3ctl.planning.timing import Duration, duration, shortest_time_s
from px3ctl.procedures.align import centring_time_s, check_centring, preview_time_s, take_preview
from px3ctl.storage.output import describe_time
from support import quick, small

pytestmark = pytest.mark.usefixtures("no_report")
STAGE = {"settle_s": 0.3, "move_s": 1.0, "rotation_deg_s": 45}
CALIBRATING_S = 1.0  # the simulated detector's own, which no instrument file describes


def slow(instrument):
    return instrument | {"stage": STAGE, "detector": instrument["detector"] | {"threshold_change_s": 0.25}}


TINY = slow(maps.coarse(8, 64))


def three_pairs(**scan):
    experiment = maps.experiment_of(
        ["I", "Ba"], maps.solid(4, "water"), iodine=maps.solution(1, I=80), barium=maps.solution(1, Ba=60)
    )
    search = {"voltage_kv": 60, "threshold_pairs": [(26, 33), (33, 38), (38, 45)]}
    return experiment.replace(search=search, scan={"time_budget_s": 120, "projections": 7, **scan})


def taken(procedure, experiment, folder, instrument=TINY, **options):
    """The run, and its confirmation."""
    shown = []
    run = procedure(
        experiment, folder, instrument=instrument, confirm=lambda text: not shown.append(text), **options
    )
    return run, shown[0]


def assert_took(run, briefing, within_s=0.5):
    """The simulated sample starts out of the beam, and an overflow test may need only its first frame."""
    clock_s = run.times["duration_s"] - CALIBRATING_S + STAGE["move_s"]
    assert briefing.duration_s - within_s < clock_s <= briefing.duration_s + 1e-6


@pytest.mark.parametrize(
    "scan",
    [
        {},
        {"projections": 1},
        {"projections": 2, "flats_every": 1},
        {"projections": None},
        {"flats": "start", "flats_every": 3},
        {"flats": "end", "range_deg": -200},
        {"vertical_mm": [1, 2, 3], "flats_every": 2},
        {"time_budget_s": None},
        {"time_budget_s": None, "target_sigma_mg_ml": 20},
    ],
    ids=str,
)
def test_a_scan_takes_the_time_of_its_plan_and_its_confirmation(tmp_path, scan):
    run, briefing = taken(px3ctl.scan, three_pairs(**scan), tmp_path)
    assert briefing.duration_s == run.optimum.scan.duration_s
    assert_took(run, briefing)


@pytest.mark.parametrize("exposure_s", [None, 0.2])
def test_so_does_a_scan_without_elements(tmp_path, exposure_s):
    experiment = quick(scan={"time_budget_s": 60, "binning": 16}, search={"exposure_s": exposure_s})
    run, briefing = taken(px3ctl.scan, experiment, tmp_path, slow(small(rows=16)))
    assert 57 < briefing.duration_s == run.optimum.scan.duration_s <= 60
    assert_took(run, briefing)


@pytest.mark.parametrize("series", [{}, {"interval_s": 120}, {"interval_s": 200, "beam_off_between": True}])
def test_a_series_of_scans_confirms_the_planned_volume_and_the_whole(tmp_path, series):
    experiment = three_pairs(vertical_mm=[1, 2]).replace(series={"count": 3, **series})
    run, briefing = taken(px3ctl.scan, experiment, tmp_path)
    assert run.optimum.scan.duration_s == pytest.approx(120, abs=0.5)
    assert f"3 volumes of {describe_time(run.optimum.scan.duration_s)}" in briefing
    # A wait for the first repeat absorbs the move that the simulator is spared.
    waited_s = STAGE["move_s"] if series else 0
    assert run.times["duration_s"] - CALIBRATING_S + STAGE["move_s"] - waited_s == pytest.approx(
        briefing.duration_s, abs=0.5
    )


def test_a_run_confirms_the_time_of_its_plan_and_adds_what_lies_between(tmp_path):
    run, briefing = taken(px3ctl.run, quick(), tmp_path, slow(small()))
    assert f"{describe_time(run.optimum.best.beam_time_s)} of exposure and readout" in briefing
    ramp_and_moves_s = 2 + 2 * 1
    test_s = 0.001 + 0.062 + 2 * 0.015
    assert briefing.duration_s == pytest.approx(run.optimum.best.beam_time_s + ramp_and_moves_s + test_s)
    assert_took(run, briefing)


def test_a_screening_takes_the_time_of_its_confirmation(tmp_path):
    experiment = quick(search={"voltage_kv": [50, 60], "threshold_kev": [28, 33, 38]})
    run, briefing = taken(px3ctl.screen, experiment, tmp_path, slow(small(rows=16)), strategy="exhaustive")
    assert_took(run, briefing, within_s=1)  # a short ramp reads as finished a little early


@pytest.mark.parametrize("procedure", [px3ctl.screen, px3ctl.calibrate])
def test_points_that_are_chosen_later_are_allowed_for(tmp_path, procedure):
    experiment = quick(calibration={"threshold_kev": list(range(20, 52, 2))})
    run, briefing = taken(procedure, experiment, tmp_path, slow(small(rows=16)))
    assert 0.85 < run.times["duration_s"] / briefing.duration_s < 1.03


def test_a_preview_and_a_centring_check_keep_to_their_beam_time():
    experiment = three_pairs()
    settings = px3ctl.Settings(voltage_kv=60, current_ua=100, exposure_s=0.2, low_kev=26, high_kev=33)
    with px3ctl.connect(TINY, experiment) as session:
        take_preview(session, experiment, settings, 3)
        preview_s = session.beam_time_s
        check_centring(session, experiment, settings, px3ctl.monitor.Monitor())
        centring_s = session.beam_time_s - preview_s
    assert preview_s == pytest.approx(preview_time_s(session.config, settings, 3), abs=0.05)
    assert centring_s == pytest.approx(centring_time_s(session.config, settings), abs=0.05)


@pytest.mark.parametrize(("keep_beam", "beam_s"), [(False, 2 * (2 + 1.015)), (True, 101.015 - 1)])
def test_a_long_wait_is_spent_with_the_beam_off_unless_it_is_kept(keep_beam, beam_s):
    settings = px3ctl.Settings(voltage_kv=60, current_ua=100, exposure_s=1, low_kev=26, high_kev=33)
    steps = [px3ctl.Step("flat", 1, settings), px3ctl.Step("sample", 1, settings, None, 100, keep_beam)]
    found = duration(steps, px3ctl.load_instrument(TINY))
    assert found == Duration(pytest.approx(beam_s), pytest.approx(101.015))


def test_the_time_of_a_vast_scan_is_found_without_going_through_it():
    experiment = three_pairs(projections=None, time_budget_s=1e7, vertical_mm=list(range(100)), flats_every=7)
    config = px3ctl.load_instrument(TINY)
    spectral_plan(three_pairs(), config)
    started = time.process_time()
    plan = spectral_plan(experiment.replace(search={"exposure_s": 0.01}), config)
    assert 0.99e7 < plan.duration_s <= 1e7
    assert time.process_time() - started < 5


def test_the_shortest_time_meets_its_target_and_no_more():
    assert 400 <= shortest_time_s(lambda seconds: math.sqrt(seconds / 400), 0.1) <= 400 * 1.003
    assert 5 <= shortest_time_s(lambda seconds: float(seconds >= 5), 0.1) <= 5 * 1.003
    assert shortest_time_s(lambda seconds: 2.0, 0.1) == 0.1
    assert shortest_time_s(lambda seconds: 0.999, 0.1) is None
