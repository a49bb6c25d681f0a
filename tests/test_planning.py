import json
from dataclasses import replace

import numpy as np
import pytest

import px3ctl
from px3ctl.physics.counter import PileUp
from px3ctl.planning.calibrated import Parameters
from px3ctl.planning.cnr.contrast import Cases
from px3ctl.planning.cnr.predict import predict_cnr
from px3ctl.planning.model import build_model
from support import PHANTOM, pair, phantom, slab

CONFIG = px3ctl.load_instrument()
FREE = {"current_ua": None, "exposure_s": None}


def best(**search):
    return px3ctl.optimize(phantom(search=search)).best


def predicted(experiment, plan, **changes):
    model = build_model(experiment, CONFIG)
    return predict_cnr(model, Cases.nominal(experiment), replace(plan, **changes))[plan.modality]


@pytest.mark.parametrize(
    ("search", "limit"),
    [
        ({}, "none"),
        ({**FREE, "focus": "small"}, "power"),
        ({**FREE, "max_power_w": 3}, "power"),
        (FREE, "focus"),
        ({**FREE, "max_spot_um": 50}, "count rate"),
        ({**FREE, "count_mode": "NPI", "max_spot_um": 50}, "current"),
        ({"current_ua": None, "exposure_s": 100}, "counter depth"),
        ({"current_ua": 100, "exposure_s": 100}, "counter depth"),
        ({"current_ua": 10, "exposure_s": None, "count_level": 20_000}, "exposure"),
        ({**FREE, "count_level": 777, "voltage_kv": [80, 100], "focus": "small"}, "power"),
        ({**FREE, "time_budget_s": 3600, "focus": "middle"}, "count rate"),
        ({"exposure_s": 0.005, "time_budget_s": 3600}, "frame count"),
    ],
)
def test_every_plan_can_be_carried_out_and_names_its_limit(search, limit):
    experiment = phantom(search=search)
    optimum = px3ctl.optimize(experiment)
    assert optimum.best.limit == limit
    for plan in (optimum.by_modality | optimum.alternatives).values():
        CONFIG.check(plan)
        assert isinstance(plan.current_ua, int)
        assert build_model(experiment, CONFIG).counts_at(plan, []).max() <= 0.7 * 32766
        assert predicted(experiment, plan) == pytest.approx(plan.cnr, rel=1e-9)


def test_a_count_level_fills_the_fuller_bin():
    experiment = phantom(search={**FREE, "count_level": 10_000})
    counts = build_model(experiment, CONFIG).counts_at(px3ctl.optimize(experiment).best, [])
    assert counts.max() == pytest.approx(10_000, rel=1e-3)


def test_voltages_beyond_the_power_limit_are_skipped_aloud():
    optimum = px3ctl.optimize(phantom(search={"voltage_kv": [50, 100], "current_ua": 150, "focus": "small"}))
    assert optimum.best.voltage_kv == 50
    assert "from 100 kV up" in optimum.warnings[0]


@pytest.mark.parametrize(
    ("x", "y", "edge_kev"),
    [
        (slab(Gd=0.1, H2O=0.95), slab(water=1.0), 50.2),
        (slab(CeO2=0.3, H2O=0.95), slab(BaO=0.3, H2O=0.95), 40.4),
        (slab(Ag=0.4, H2O=0.95), {"thickness_mm": 1, "material": "bone"}, 25.5),
    ],
)
def test_kes_puts_a_threshold_at_the_edge_of_any_pair(x, y, edge_kev):
    plan = px3ctl.optimize(pair(x, y, voltage_kv=[50, 80])).by_modality["KES"]
    assert plan.high_kev == pytest.approx(edge_kev, abs=2)


def test_default_thresholds_run_from_the_floor_to_past_the_edges_in_reach():
    materials = slab(Au=0.05, H2O=1), slab(H2O=1)
    reached, beyond = (px3ctl.optimize(pair(*materials, voltage_kv=voltage)) for voltage in (100, 50))
    assert reached.maps.threshold_kev[[0, -1]].tolist() == [10, 90]
    assert beyond.maps.threshold_kev[[0, -1]].tolist() == [10, 40]


@pytest.mark.parametrize("x", [slab(Al=2.7), slab(pmma=1.19), slab(air=0.0012), slab(Pb=0.01, H2O=1)])
def test_without_a_usable_edge_abs_is_recommended(x):
    assert px3ctl.optimize(pair(x, slab(H2O=1), voltage_kv=50)).best.modality == "ABS"


def test_the_current_is_lowered_where_dead_time_cancels_the_contrast(monkeypatch):
    blind = PileUp(1.8e-6, overlap_share=0.0)  # a detector that only loses counts
    monkeypatch.setattr(Parameters, "pile_up", lambda *_: blind)

    def plan(**search):
        grid = {"voltage_kv": 50, "threshold_kev": [20, 30], "modalities": "ABS", "max_spot_um": 50}
        return px3ctl.optimize(pair(slab(air=0.0012), slab(H2O=1), **grid, **search)).best

    fixed = [plan(current_ua=current).cnr for current in range(20, 348, 20)]
    assert plan().cnr > 0.98 * max(fixed) > 1.1 * fixed[-1]
    assert plan().limit == "dead time"


@pytest.mark.parametrize("model", ["physical", "paper"])
@pytest.mark.parametrize("x", [slab(KI=0.3), slab(Au=3.0), slab(BaSO4=0.459)])
def test_weighted_is_never_below_kes_or_abs(x, model):
    cnr = px3ctl.optimize(pair(x, slab(BaSO4=0.46), voltage_kv=80, model=model, count_level=10_000)).maps.cnr
    valid = np.isfinite(cnr["KES"])
    assert (cnr["WEIGHTED"][valid] >= 0.999 * np.maximum(cnr["KES"], cnr["ABS"])[valid]).all()


def test_the_summary_names_a_clearly_better_modality(cli):
    assert "WEIGHTED at 50 kV" in cli("optimize", PHANTOM)[1]
    data = json.loads(cli("optimize", PHANTOM, "--json")[1])
    assert list(data["by_modality"]) == ["KES", "ABS"]
    assert data["best"].keys() >= {
        "modality",
        "voltage_kv",
        "current_ua",
        "exposure_s",
        "low_kev",
        "high_kev",
        "cnr",
    }
    assert px3ctl.optimize(phantom(search={"modalities": ["KES", "WEIGHTED"]})).better is None


def test_a_time_budget_is_split_at_its_best():
    experiment = phantom(search={"time_budget_s": 40})
    plan = px3ctl.optimize(experiment).best
    assert plan.flat_frames + plan.sample_frames == 39
    rivals = [predicted(experiment, plan, flat_frames=n, sample_frames=39 - n) for n in range(1, 39)]
    assert plan.cnr == pytest.approx(max(rivals))
    free = best(time_budget_s=40, exposure_s=None)
    assert free.cnr > plan.cnr
    assert free.beam_time_s <= 40


def test_the_shortest_acquisition_that_reaches_a_target():
    plan = best(target_cnr=8, exposure_s=None)
    assert plan.cnr >= 8 > best(time_budget_s=0.98 * plan.beam_time_s, exposure_s=None).cnr
    with pytest.raises(px3ctl.InputError, match="out of reach"):
        best(target_cnr=1e6)


def test_the_best_filter_is_the_one_that_spares_the_detector_soft_photons(tmp_path):
    choices = [{"material": "Al", "thickness_mm": 0.5}, {"material": "Pb", "thickness_mm": 5}]
    experiment = phantom(search={**FREE, "focus": "middle", "filter_choices": choices})
    optimum = px3ctl.optimize(experiment)
    assert optimum.filter == "0.5 mm Al"
    assert np.isnan(optimum.cnr_by_filter["5 mm Pb"])
    filtered = experiment.replace(search={"filter_choices": []}, beam={"filters": choices[:1]})
    assert optimum.best == px3ctl.optimize(filtered).best
    assert px3ctl.optimize(phantom(search={"filter_choices": choices})).filter == "none"
    with pytest.raises(px3ctl.InputError, match="cannot insert a filter"):
        px3ctl.run(experiment, tmp_path)


def test_a_spot_size_limit_picks_the_focus():
    assert [best(**FREE, max_spot_um=limit).focus for limit in (10, 25)] == ["small", "middle"]
    assert best(max_spot_um=100).focus == "small"
    with pytest.raises(px3ctl.LimitError, match="max_spot_um"):
        best(max_spot_um=1)


def test_the_worst_case_over_pairs_is_the_lowest_map():
    pairs = [("barium", "iodine"), ("barium", "water"), ("iodine", "water")]
    single = [px3ctl.optimize(phantom(sample={"contrast": names})).maps.cnr["KES"] for names in pairs]
    worst = px3ctl.optimize(phantom(search={"worst_case": {"pairs": pairs[1:]}}))
    assert worst.by_modality["KES"].cnr == pytest.approx(np.nanmax(np.min(single, axis=0)), rel=1e-6)


def test_a_contrast_that_vanishes_within_a_range_counts_as_none():
    optimum = px3ctl.optimize(phantom(search={"worst_case": {"vary": "iodine.KI", "range": [0.1, 0.5]}}))
    assert optimum.by_modality["ABS"].cnr == 0
    assert optimum.best.modality == "KES"
    assert 0 < optimum.best.cnr < best().cnr


def test_the_tolerance_is_where_five_percent_is_lost():
    optimum = px3ctl.optimize(phantom())
    for name, (down, up) in optimum.tolerance_kev.items():
        for shift in (-down, up):
            shifted = predicted(phantom(), optimum.best, **{name: getattr(optimum.best, name) + shift})
            assert shifted / optimum.best.cnr == pytest.approx(0.95, abs=0.003)


def test_pinned_settings_skip_the_search_but_not_the_limits():
    pinned = {
        "voltage_kv": 50,
        "current_ua": 300,
        "exposure_s": 0.5,
        "low_kev": 30.5,
        "high_kev": 40,
        "modality": "low",
    }
    optimum = px3ctl.optimize(phantom(settings=pinned))
    assert (optimum.best.low_kev, optimum.best.modality, optimum.best.focus, optimum.maps) == (
        30.5,
        "LOW",
        "middle",
        None,
    )
    for change, cause in (
        ({"focus": "small"}, "power"),
        ({"exposure_s": 60}, "headroom"),
        ({"high_kev": 55}, "empty"),
    ):
        with pytest.raises(px3ctl.LimitError, match=cause):
            px3ctl.optimize(phantom(settings=pinned | change))


def test_pinned_settings_keep_to_the_users_own_limits():
    pinned = {
        "voltage_kv": 50,
        "current_ua": 190,
        "exposure_s": 1,
        "low_kev": 33,
        "high_kev": 38,
        "focus": "large",
    }
    for key in ("max_power_w", "max_spot_um"):
        with pytest.raises(px3ctl.LimitError, match=key):
            px3ctl.optimize(phantom(settings=pinned, search={key: 8}))


def test_the_sweep_command_writes_its_page_and_table(cli, tmp_path):
    arguments = "sweep", PHANTOM, "--from", 0.5, "--to", 1.5, "--steps", 3, "--out", tmp_path, "--json"
    code, _, err = cli(*arguments, "--vary", "iodine.thicknes_mm")
    assert (code, "did you mean 'thickness_mm'" in err) == (2, True)
    data = json.loads(cli(*arguments, "--vary", "iodine.thickness_mm")[1])
    assert [plan["modality"] for plan in data["best"]] == ["ABS", "KES", "ABS"]
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 1 + 3 * 5
    assert (tmp_path / "sweep.html").read_text("utf-8").count("<img") == 2
