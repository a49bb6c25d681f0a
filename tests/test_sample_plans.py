"""Plans for samples other than the reference phantom."""

import re

import numpy as np
import pytest

import px3ctl
from px3ctl.physics.attenuation import absorbance
from px3ctl.physics.counter import PileUp
from px3ctl.physics.grid import ENERGY_KEV
from px3ctl.planning.calibrated import Parameters
from support import EXAMPLES, pair, phantom, slab, small

WATER = slab(H2O=1)
IODINE = slab(I=0.025, H2O=1)
GOLD = slab(2, Au=0.01, H2O=1), slab(2, H2O=1)


def bentheimer(**search):
    brine = slab(6, SiO2=2.067, KI=0.044, water=0.208)
    oil = slab(6, SiO2=2.067, C10H22=0.16)
    return pair(brine, oil, **search).replace(sample={"container": {"material": "Al", "thickness_mm": 4}})


@pytest.mark.parametrize("experiment", [pair(IODINE, WATER), bentheimer()], ids=["water", "rock"])
def test_a_kes_plan_straddles_the_edge_though_the_map_peaks_above_it(experiment):
    optimum = px3ctl.optimize(experiment.replace(search={"modalities": "KES", "voltage_kv": [50, 150]}))
    plan = optimum.best
    assert plan.low_kev < 30 < plan.high_kev < 35
    assert plan.element_specific
    assert np.nanmax(optimum.maps.cnr["KES"]) > 1.5 * plan.cnr
    # With sharp bins and a flat spectrum, too, iodine takes more from the high bin.
    iodine = absorbance({"I": 1.0}, 1)
    low = iodine[(plan.low_kev < ENERGY_KEV) & (plan.high_kev > ENERGY_KEV)].mean()
    assert iodine[(plan.high_kev < ENERGY_KEV) & (plan.voltage_kv > ENERGY_KEV)].mean() > low


@pytest.mark.parametrize(("element", "edge_kev"), [("Pb", 88.0), ("Bi", 90.5)])
def test_edges_at_the_top_of_the_detectors_range_are_used(element, edge_kev):
    plan = px3ctl.optimize(pair(slab(**{element: 0.2}, H2O=1), WATER, modalities="KES", voltage_kv=150)).best
    assert plan.element_specific
    assert plan.high_kev == pytest.approx(edge_kev, abs=2)


def test_a_high_bin_filled_by_pile_up_is_not_specific():
    pinned = {"voltage_kv": 90, "current_ua": 111, "exposure_s": 20, "low_kev": 84, "high_kev": 89}
    lead = pair(slab(Pb=0.05, H2O=1), WATER, modalities="KES")
    assert px3ctl.optimize(lead.replace(settings=pinned)).best.element_specific is False
    assert px3ctl.optimize(lead.replace(search={"voltage_kv": [90, 150]})).best.voltage_kv == 150


def test_the_l_edges_do_not_pass_for_the_k_edge():
    plan = px3ctl.optimize(pair(slab(Hf=0.117, H2O=1), WATER, modalities="KES", voltage_kv=[70, 100])).best
    assert plan.high_kev == pytest.approx(65.4, abs=2)


def test_kes_that_cannot_be_specific_says_so():
    pinned = {"voltage_kv": 50, "current_ua": 50, "exposure_s": 1, "low_kev": 34, "high_kev": 42}
    for experiment in (
        pair(IODINE, WATER, modalities="KES").replace(settings=pinned),
        pair(*GOLD, modalities="KES", voltage_kv=50),
    ):
        optimum = px3ctl.optimize(experiment)
        assert optimum.best.element_specific is False
        assert "not element-specific" in optimum.warnings[0]


def test_an_abs_plan_is_the_best_one_and_has_the_specific_plan_beside_it():
    optimum = px3ctl.optimize(pair(*GOLD, voltage_kv=[50, 150]))
    widest = px3ctl.optimize(pair(*GOLD, voltage_kv=[50, 150], threshold_kev={"min": 10, "max": 90}))
    assert (optimum.best.modality, optimum.best.cnr) == ("ABS", widest.best.cnr)
    assert optimum.best.cnr > 20
    assert optimum.specific.high_kev == pytest.approx(80.7, abs=2)
    assert re.search(r"Element-specific plan +KES at 150 kV", str(optimum))
    assert optimum.to_dict()["specific"]["modality"] == "KES"


def test_a_filter_is_proposed_where_the_count_rate_binds_and_gives_what_it_promises():
    experiment = pair(*GOLD, voltage_kv=150, modalities="KES", max_spot_um=50)
    optimum = px3ctl.optimize(experiment)
    assert optimum.best.limit in ("count rate", "dead time")
    (trial,) = optimum.filter_trials
    filtered = px3ctl.optimize(
        experiment.replace(beam={"filters": [{"material": "Cu", "thickness_mm": 0.5}]})
    )
    assert trial.cnr_by_filter["0.5 mm Cu"] == pytest.approx(filtered.best.cnr, rel=0.01)
    assert filtered.best.cnr > 1.5 * optimum.best.cnr
    assert re.search(r"Filter advice +for KES, .* Cu gives .*\(\+\d+%\)", str(optimum))


def test_a_better_split_of_the_same_time_is_told_of():
    optimum = px3ctl.optimize(bentheimer(voltage_kv=100))
    budgeted = px3ctl.optimize(bentheimer(voltage_kv=100, time_budget_s=optimum.best.beam_time_s))
    assert (optimum.best.flat_frames, optimum.best.sample_frames) == (50, 2)
    assert optimum.better_split.cnr == pytest.approx(budgeted.best.cnr, rel=0.01)
    assert optimum.better_split.cnr > 3 * optimum.best.cnr
    assert "search.time_budget_s = 52.78" in str(optimum)
    assert budgeted.better_split is None


def test_the_default_focus_blurs_neither_the_pixel_nor_the_feature():
    def focus(distance_mm, experiment=pair(IODINE, WATER, voltage_kv=50)):  # noqa: B008
        return px3ctl.optimize(experiment.replace(geometry={"source_object_mm": distance_mm})).best.focus

    assert (focus(25), focus(100)) == ("small", "middle")
    grains = {"contrast": ["x", "matrix"], "materials": {"x": slab(0.03, Au=19)}, "matrix": WATER}
    assert focus(100, pair(IODINE, WATER, voltage_kv=50).replace(sample=grains)) == "small"
    forced = px3ctl.optimize(pair(IODINE, WATER, voltage_kv=50, current_ua=300))
    assert forced.best.focus == "middle"
    assert "blurs by 18.2 µm where a pixel is 5.53 µm" in forced.warnings[-1]


def test_every_plan_gives_the_field_of_view():
    optimum = px3ctl.optimize(phantom())
    assert optimum.to_dict()["view"] == pytest.approx(
        {
            "source_object_mm": 25.08,
            "width_mm": 5.664,
            "height_mm": 2.224,
            "pixel_um": 5.531,
            "blur_um": 6.376,
        },
        rel=1e-3,
    )
    assert "5.66 × 2.22 mm at 25.08 mm from the source; pixel 5.53 µm, blur 6.38 µm" in str(optimum)


def test_a_sample_that_does_not_fit_is_told_the_distance_at_which_it_would():
    def warnings(thickness_mm, **tables):
        limb = pair(slab(thickness_mm, I=0.025, H2O=1), slab(thickness_mm, H2O=1), voltage_kv=80)
        return " ".join(px3ctl.optimize(limb.replace(**tables)).warnings)

    found = re.search(r"does not fit the field of view of 5.66 mm.*source_object_mm = (\d+)", warnings(15))
    distance_mm = int(found[1])
    assert "across" not in warnings(15, geometry={"source_object_mm": distance_mm})
    assert "does not fit" in warnings(15, geometry={"source_object_mm": 0.9 * distance_mm})
    assert "cannot stand or turn without touching the tube" in warnings(60)
    assert "fits at no distance" in warnings(60)


def test_a_feature_in_a_matrix_is_planned_as_the_mixture_along_its_ray():
    core = px3ctl.load_experiment(EXAMPLES / "sandstone_core.toml").replace(search={"voltage_kv": 50})
    mixed = {"brine": slab(4, SiO2=2.12, KI=0.04, water=0.19), "oil": slab(4, SiO2=2.12, C10H22=0.146)}
    by_hand = core.replace(sample={"matrix": None, "materials": mixed})
    assert px3ctl.optimize(core).best.cnr == pytest.approx(px3ctl.optimize(by_hand).best.cnr, rel=1e-6)
    thinner, thicker = px3ctl.sweep(core, "matrix.thickness_mm", [2, 4]).cnr("KES")
    assert thinner > thicker == pytest.approx(px3ctl.optimize(core).best.cnr)


def test_a_plan_warns_where_dead_time_makes_matter_seem_brighter_than_air(monkeypatch):
    monkeypatch.setattr(Parameters, "pile_up", lambda *_: PileUp(1.8e-6, overlap_share=0.0))
    pinned = {"voltage_kv": 50, "current_ua": 340, "exposure_s": 1, "low_kev": 29, "high_kev": 37}
    optimum = px3ctl.optimize(pair(slab(0.5, Ba=0.05, H2O=1), slab(0.5, H2O=1)).replace(settings=pinned))
    assert any("seem to transmit 10" in warning for warning in optimum.warnings)


@pytest.mark.parametrize("template", ["capillaries", "core", "tissue", "particles"])
def test_each_template_starts_on_a_time_budget_and_fits(cli, tmp_path, template):
    assert cli("init", tmp_path / "e.toml", "--template", template)[0] == 0
    experiment = px3ctl.load_experiment(tmp_path / "e.toml")
    assert experiment.search.time_budget_s
    optimum = px3ctl.optimize(experiment.replace(search={"voltage_kv": [50, 150]}))
    assert optimum.best.element_specific
    assert not [warning for warning in optimum.warnings if "linear only" not in warning]


@pytest.mark.parametrize("command", ["screen", "scan", "calibrate"])
def test_a_new_experiment_file_serves_every_procedure(cli, tmp_path, caplog, command):
    cli("init", tmp_path / "e.toml")
    briefings = []
    with pytest.raises(px3ctl.Cancelled):
        getattr(px3ctl, command)(tmp_path / "e.toml", tmp_path, instrument=small(), confirm=briefings.append)
    assert briefings[0].duration_s > 60
    assert ("instead: 50 flats and 2 sample frames" in caplog.text) == (command != "calibrate")


def test_an_unknown_template_writes_nothing(cli, tmp_path):
    code, _, err = cli("init", tmp_path / "e.toml", "--template", "cores")
    assert (code, "did you mean 'core'" in err, list(tmp_path.iterdir())) == (2, True, [])
