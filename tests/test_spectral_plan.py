"""Planning scans: for elements, for a time and for an error."""

import json

import numpy as np
import pytest

import px3ctl
from benchmarks import element_maps as maps
from px3ctl.physics.forward_model import ForwardModel
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.planning.planner import spectral_plan
from support import phantom

SIM = px3ctl.load_instrument("sim")


def stain(**scan):
    experiment = maps.experiment_of(["I"], maps.solid(4, "water"), stain=maps.solution(0.8, I=50))
    return experiment.replace(search={"voltage_kv": 60}, scan={"binning": 8, **scan})


def plan_of(experiment, **tables):
    return spectral_plan(experiment.replace(**tables), SIM)


@pytest.fixture(scope="module")
def three():
    experiment = maps.agents(20, 100, 50).replace(search={"voltage_kv": 90})
    return experiment, spectral_plan(experiment, SIM)


def test_the_command_gives_the_plan(cli, tmp_path):
    (tmp_path / "stain.toml").write_text(
        '[sample]\nmatrix = { thickness_mm = 4, material = "water" }\n'
        "[sample.materials.stain]\nthickness_mm = 0.8\ncomponents_g_cm3 = { I = 0.05, water = 1 }\n"
        '[search]\nelements = "iodine"\nvoltage_kv = [50, 60]\n[scan]\ntime_budget_s = 3600\n'
    )
    code, output, errors = cli("optimize", tmp_path / "stain.toml", "--json", "--out", tmp_path)
    result = json.loads(output)
    plan = result["spectral"]
    (exposure,) = plan["exposures"]
    assert code == 0
    assert exposure["low_kev"] < 33.2
    assert exposure["high_kev"] == pytest.approx(33.2, abs=1.5)
    assert 0.98 * 3600 < plan["duration_s"] <= 3600
    assert plan["projections"] == 1136  # π/2 × the 723 voxels across the sample
    assert plan["detection_limit_mg_ml"]["I"] < plan["sigma_mg_ml"]["I"] / 100
    assert result["best"]["voltage_kv"] == plan["voltage_kv"]
    assert "uncalibrated" in errors
    assert "Detection limit" in (tmp_path / "optimize.html").read_text("utf-8")


def test_a_target_costs_the_time_that_buys_it():
    hour = plan_of(stain())
    sigma = hour.sigma_mg_ml["I"]
    same = plan_of(stain(time_budget_s=None, target_sigma_mg_ml=sigma))
    finer = plan_of(stain(time_budget_s=None, target_sigma_mg_ml=sigma / 2))
    assert same.duration_s == pytest.approx(hour.duration_s, rel=0.01)
    assert 0.99 * sigma / 2 < finer.sigma_mg_ml["I"] <= sigma / 2
    assert finer.duration_s == pytest.approx(4 * hour.duration_s, rel=0.05)


def test_views_are_chosen_unless_they_are_given():
    assert px3ctl.load_experiment(phantom().model_dump()).scan.projections == 360
    assert phantom(scan={"time_budget_s": 60}).scan.projections is None
    assert plan_of(stain(projections=77)).projections == 77
    assert plan_of(stain(binning=4)).projections == 2 * plan_of(stain()).projections - 4
    assert plan_of(stain(binning=1, time_budget_s=60)).projections == 800  # a fifth of the time in readout


def test_slow_threshold_changes_lead_to_fewer_pairs_or_views(three):
    experiment, plan = three
    slow = px3ctl.load_instrument({"detector": {"threshold_change_s": 1.0}, "simulator": {}})
    slower = spectral_plan(experiment, slow)
    assert slower.duration_s <= 3600
    assert slower.projections * len(slower.exposures) < plan.projections * len(plan.exposures) / 2


def test_a_second_basis_is_spent_only_where_it_is_needed(three):
    assert plan_of(stain()).bases == ("matrix",)
    assert three[1].bases == ("matrix", "bone")
    assert max(three[1].false_signal_mg_ml.values()) < 0.1
    assert np.ptp(list(three[1].sigma_mg_ml.values())) < 0.03 * three[1].sigma_mg_ml["I"]


def test_an_element_that_is_not_asked_for_is_cancelled():
    experiment = maps.experiment_of(
        ["I"], maps.solid(4, "water"), stain=maps.solution(0.8, I=50), meal=maps.solution(0.8, Ba=100)
    )
    plan = plan_of(experiment, search={"voltage_kv": 60})
    assert "meal" in plan.bases
    assert plan.false_signal_mg_ml["I"] < 0.1


@pytest.mark.parametrize("name", ["KI brine and oil in sandstone", "Iodine and barium in water"])
def test_the_search_finds_what_brute_force_does(name):
    search = {"voltage_kv": 60, "threshold_kev": [24, 28, 31, 33, 35, 38, 42, 47]}
    ratios = maps.over_brute_force(maps.five_samples()[name].replace(search=search), 3)
    assert list(ratios) == [2, 3]
    assert all(0.995 < ratio < 1.03 for ratio in ratios.values())


def test_a_filter_is_chosen_or_advised():
    choices = [maps.solid(0.5, "Al"), maps.solid(3, "Cu")]
    plan = px3ctl.optimize(stain().replace(search={"filter_choices": choices})).spectral
    assert plan.filter == "0.5 mm Al"
    assert plan.sigma_mg_ml["I"] == plan.by_filter["0.5 mm Al"] < plan.by_filter["none"]
    assert any("mm Al would give the same error" in text for text in px3ctl.optimize(stain()).warnings)


def test_a_plan_that_ignores_the_edge_says_so():
    gold = maps.experiment_of(["Au"], maps.solid(4, "water"), gold=maps.solution(0.8, Au=100))
    optimum = px3ctl.optimize(gold.replace(search={"voltage_kv": 120, "threshold_pairs": [(18, 30)]}))
    assert any("no threshold is near the K-edge of Au" in text for text in optimum.warnings)


def test_pinned_settings_are_kept():
    pinned = {"voltage_kv": 50, "current_ua": 40, "exposure_s": 0.5, "low_kev": 26, "high_kev": 34}
    plan = plan_of(stain(), settings=pinned)
    assert vars(plan.settings[0]).items() >= pinned.items()
    assert 0.97 * 3600 < plan.duration_s <= 3600


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        (
            {"search": {"elements": ["I", "Xe"]}},
            "I and Xe cannot be told apart: their K-edges are 1.4 keV apart",
        ),
        ({"search": {"elements": ["Ca"]}}, "Ca cannot be told from other matter: its K-edge at 4.0 keV"),
        ({"search": {"elements": ["Au"]}}, "that the thresholds and 60 kV reach"),
        ({"search": {"elements": ["I", "Ba"], "threshold_pairs": [(28, 34)]}}, "3 unknowns, .* only 2 bins"),
        ({"search": {"threshold_pairs": [(6, 34)]}}, "search.threshold_pairs: thresholds 6 and 34"),
        ({"search": {"elements": ["KI"]}}, "search.elements: 'KI' is not an element"),
        ({"search": {"elements": ["I", "iodine"]}}, "named twice"),
        ({"search": {"elements": ["Ag", "I", "Ba", "Gd", "Yb"]}}, "at most 4"),
        ({"search": {"model": "paper"}}, "need the physical model"),
        ({"scan": {"time_budget_s": 5}}, r"scan.time_budget_s: \d+ views take \d+ s"),
        ({"scan": {"target_sigma_mg_ml": 1}}, "both set the time"),
        ({"scan": {"time_budget_s": None, "target_sigma_mg_ml": 1e-4}}, "out of reach"),
        (
            {"search": {"elements": []}, "scan": {"time_budget_s": None, "target_sigma_mg_ml": 1}},
            "needs search.el",
        ),
        ({"scan": {"vertical_mm": [1, 0]}}, "must rise"),
        ({"series": {"interval_s": 10}}, "count: must be 2 or more"),
    ],
)
def test_what_cannot_be_planned_is_refused_with_its_reason(tables, reason):
    with pytest.raises(px3ctl.InputError, match=reason):
        plan_of(stain(), **tables)


def test_the_fast_model_is_the_full_one(three):
    experiment, plan = three
    ray = maps.Ray(experiment, plan.bases, 0)
    photons, lit = ray.model.open_beam(plan.settings[0])
    counters = [ray.model.counter(settings, lit) for settings in plan.settings]
    forward = ForwardModel(ENERGY_KEV[lit], photons, counters, ray.attenuation[:, lit])
    amounts = np.array(
        [[0, 0, 0, 0, 0], [0, 0, 0, 0.01, 0], [0.01, 0, 0.005, 0.3, 0.1], [0, 0.05, 0, 2, 0.5]]
    )
    rates, slopes = forward.rates(amounts, np.ones(4))

    def full(amounts):
        return np.hstack([ray.per_s(settings, amounts @ ray.attenuation) for settings in plan.settings])

    assert rates == pytest.approx(full(amounts), rel=1e-3)
    assert forward.open_rates(np.ones(1))[0] == pytest.approx(full(amounts)[0], rel=1e-3)
    for unknown, step in enumerate(1e-6 * np.eye(5)):
        expected = np.log(full(amounts + step) / full(amounts)) / 1e-6
        assert slopes[2:, :, unknown] == pytest.approx(expected[2:], rel=0.01)
        # Near the open beam, the soft photons' pile-up and dead time nearly cancel in the slopes.
        assert np.abs(slopes[..., unknown] - expected).max() < 0.03 * np.abs(expected).max()


@pytest.mark.parametrize("counts", [5, 500])
def test_the_decomposition_reaches_the_bound_without_bias(three, counts):
    ratio, bias, error = maps.noise_over_bound(*three, counts, shape=(100, 256))
    assert 0.97 < ratio < 1.1
    assert abs(bias) < 0.05 + 3.5 * error
