import json
import math

import numpy as np
import pytest
import tomlkit

import px3ctl
from px3ctl.monitor import Monitor
from px3ctl.procedures.align import apply_centring, briefing, check_centring, take_preview
from px3ctl.radiography.centring import locate
from support import PHANTOM, quick, slab, small

SETTINGS = px3ctl.Settings(voltage_kv=50, current_ua=100, exposure_s=1.0, low_kev=33, high_kev=38)


def core(diameter_mm):
    materials = {"brine": slab(0.5, KI=0.3, H2O=0.9), "oil": slab(0.5, C10H22=0.73)}
    sample = {"contrast": ["brine", "oil"], "materials": materials, "matrix": slab(diameter_mm, SiO2=2.6)}
    return {"sample": sample}


def centring(experiment, rows=64, rounds=1, **truth):
    described = px3ctl.load_experiment(experiment or quick())
    with px3ctl.connect(small(rows, **truth), experiment) as session:
        session.rotate(15)
        found = [check_centring(session, described, SETTINGS, Monitor())]
        for _ in range(rounds - 1):
            apply_centring(session, found[-1])
            found.append(check_centring(session, described, SETTINGS, Monitor()))
        assert (session.instrument.stage.angle_deg(), session.beam_is_on) == (15, False)
    return found


def test_the_axis_is_found_from_a_ball_that_shares_no_code_with_the_simulator():
    rows, columns = np.indices((80, 200)) - np.array([39.5, 99.5])[:, None, None]
    flat = np.full(rows.shape, 5000.0)
    views = []
    for across in (18, 7, -18, -7):  # the ball at x = 18, y = -7
        distance = np.hypot(columns - (6.3 + math.tan(math.radians(0.8)) * rows + across), rows)
        views.append(flat * np.exp(-0.02 * np.sqrt(np.maximum(50**2 - distance**2, 0))))
    rng = np.random.default_rng(0)
    found = locate(rng.poisson(flat), [rng.poisson(view) for view in views], np.ones(rows.shape, bool))
    assert (found.axis, found.tilt_deg) == pytest.approx((6.3, 0.8), abs=0.05)
    assert (found.x, found.y, found.half_width) == pytest.approx((18, -7, 50), abs=1)


@pytest.mark.parametrize("experiment", [core(3), quick()], ids=["core", "capillaries"])
def test_an_offset_sample_is_centred_on_a_faulty_detector(experiment):
    truth = {"axis_offset_px": -7, "axis_tilt_deg": 0.5, "sample_offset_mm": [0.3, -0.2]}
    first, second = centring(
        experiment, rows=160, rounds=2, counter_error_share=0.004, hot_pixel_share=0.002, **truth
    )
    assert first.axis_offset_px == pytest.approx(-7, abs=0.25)
    assert first.axis_tilt_deg == pytest.approx(0.5, abs=0.15)
    assert first.sample_offset_mm == pytest.approx((0.3, -0.2), abs=0.03)
    assert (first.is_centred, second.is_centred, second.stays_in_view) == (False, True, True)


def test_a_sample_that_leaves_the_field_is_brought_in():
    first, *_, last = centring(core(3), rounds=3, sample_offset_mm=[1.9, 1.5], axis_offset_px=5)
    assert not first.stays_in_view
    assert first.moves_mm["centring_x"] < -1
    assert "again" in first.advice[0]
    assert (last.is_centred, last.axis_offset_px) == (True, pytest.approx(5, abs=0.25))


def test_a_sample_wider_than_the_field_gives_its_axis_and_is_never_called_centred():
    (found,) = centring(core(7), axis_offset_px=9)
    assert found.axis_offset_px == pytest.approx(9, abs=0.5)
    assert (found.stays_in_view, found.is_centred) == (False, False)
    assert "farther from the source" in found.advice[0]


def test_an_empty_stage_is_said_to_be_empty():
    with pytest.raises(px3ctl.FrameError, match="no sample shows"):
        centring(None)


@pytest.mark.parametrize("flux", [1, 3])
def test_the_preview_reads_the_true_exposure(flux):
    with px3ctl.connect(small(flux_scale=flux), quick()) as session:
        view, exposure = take_preview(session, quick(), SETTINGS, 2)
    at_the_limit = px3ctl.optimize(
        quick(search={"current_ua": None, "focus": "large"}), instrument=small()
    ).best
    assert at_the_limit.limit == "count rate"  # where the dead time is 10 %
    busy = flux * 100 / at_the_limit.current_ua / 9
    assert exposure.dead_time == pytest.approx(busy / (1 + busy), rel=0.1)
    assert exposure.counter_fill == pytest.approx(
        np.nanmean(view.flat.mean, axis=(1, 2)).max() / 32766, rel=0.05
    )
    assert exposure.lowest_transmission == pytest.approx(
        np.nanmean(view.image("transmission")[:, 59:67]), abs=0.03
    )


def test_the_question_says_where_the_sample_must_stand():
    placed = quick(geometry={"source_object_mm": 55})
    config = placed.placed_on(px3ctl.load_instrument(small()))
    assert "must stand 55 mm from the source" in briefing("a preview", placed, config, SETTINGS, 1)


def test_the_commands(cli, tmp_path):
    bench = tmp_path / "bench.toml"
    bench.write_text(tomlkit.dumps(small(sample_offset_mm=[0.2, 0.0])))
    code, out, _ = cli("center", PHANTOM, "--instrument", bench, "--apply", "--exposure", "8", "--json")
    data = json.loads(out)
    assert (code, data["is_centred"], data["moved_mm"]["centring_x"]) == (
        0,
        True,
        pytest.approx(-0.2, abs=0.03),
    )
    code, out, _ = cli("preview", PHANTOM, "--instrument", bench, "--out", tmp_path)
    assert (code, "Lowest transmission" in out, (tmp_path / "preview.png").exists()) == (0, True, True)
    assert cli("preview", PHANTOM, "--instrument", bench, "--out", tmp_path)[0] == 2
    data = json.loads(cli("move", "in", "--angle", "-30", "--x", "0.5", "--json")[1])
    assert (data["sample"], data["angle_deg"], data["centring_x_mm"]) == ("in", -30, 0.5)
    assert cli("move", "sideways")[0] == 2


def test_move_checks_every_target_first_and_needs_only_the_stage(cli, tmp_path):
    from wire.rig import running

    with running() as rig:
        rig.keys["source"] = {"driver": "not installed"}
        bench = rig.file(tmp_path)
        code, _, err = cli("move", "in", "--angle", "20", "--vertical", "99", "--instrument", bench)
        assert (code, "vertical motor's limits" in err, rig.servers.stage.sample_in) == (2, True, False)
        for _ in range(2):
            cli("move", "--relative", "--angle", "20", "--y", "0.25", "--instrument", bench)
        assert (rig.servers.stage.angle_deg, rig.servers.stage.positions_mm["centring_y"]) == (40, 0.5)


@pytest.mark.parametrize("command", ["preview", "center"])
def test_they_ask_before_a_real_instrument_emits(cli, tmp_path, command):
    from wire.rig import running

    with running() as rig:
        code, _, err = cli(command, PHANTOM, "--instrument", rig.file(tmp_path))
        assert (code, "--yes" in err, list(rig.tube.commands)) == (2, True, [])
