import numpy as np
import pytest

import px3ctl
from px3ctl.physics.response import SensorResponse
from support import PHANTOM, phantom, quick, small

KEV = np.arange(2, 60.0)
IDEAL = {"incident_kev": KEV + 0.5, "threshold_kev": KEV, "counts_above": (KEV[:, None] >= KEV) * 1.0}


def table(folder, **changes):
    arrays = {name: array for name, array in (IDEAL | changes).items() if array is not None}
    np.savez(folder / "table.npz", **arrays)
    return str(folder / "table.npz")


def test_the_written_response_plans_as_the_computed_one(cli, tmp_path):
    path = tmp_path / "npi.npz"
    assert cli("response", "--out", path, "--count-mode", "npi")[0] == 0
    with np.load(path) as file:
        assert file["counts_above"] == pytest.approx(
            SensorResponse("NPI").kernel(file["threshold_kev"]), abs=1e-5
        )
    experiment = phantom(search={"count_mode": "NPI", "current_ua": 300})
    computed = px3ctl.optimize(experiment)
    tabulated = px3ctl.optimize(experiment, instrument={"detector": {"response": str(path)}})
    assert tabulated.best.cnr == pytest.approx(computed.best.cnr, rel=1e-3)
    assert "no measurement of a real detector supports the response in NPI mode" in computed.warnings[0]
    assert tabulated.warnings == computed.warnings[1:]
    assert "already exists" in cli("response", "--out", path)[2]
    assert "must end in .npz" in cli("response", "--out", tmp_path / "table")[2]
    assert "not one of Normal" in cli("response", "--out", tmp_path / "x.npz", "--count-mode", "sum")[2]
    with pytest.raises(px3ctl.InputError, match="is for NPI mode, not NPISUM"):
        px3ctl.optimize(PHANTOM, instrument={"detector": {"response": str(path)}})


def test_the_simulators_table_is_hidden_and_both_survive_in_the_run_file(tmp_path, no_report):
    path = table(tmp_path)
    hidden = small(rows=200, response=path)
    known = hidden | {"detector": hidden["detector"] | {"response": path}}
    assert px3ctl.optimize(PHANTOM, instrument=hidden).best == px3ctl.optimize(PHANTOM).best
    file = px3ctl.run(quick(analysis={"region_columns": 16}), tmp_path, instrument=known).file
    (tmp_path / "table.npz").unlink()

    run = px3ctl.open_run(file)
    assert run.measured_cnr == pytest.approx(run.predicted_cnr, rel=0.05)
    assert run.predicted_cnr > 1.4 * px3ctl.optimize(quick()).best.cnr
    assert px3ctl.optimize(run.experiment, instrument=run.instrument).best == run.plan
    again = px3ctl.run(run.experiment, tmp_path / "again", instrument=run.instrument)
    assert again.measured_cnr == run.measured_cnr
    with np.load(px3ctl.write_response(tmp_path / "back.npz", instrument=run.instrument)) as back:
        assert back["incident_kev"][-1] < 60


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"counts_above": None}, "has no array counts_above"),
        ({"incident_kev": 1000 * KEV}, "the unit must be keV"),
        ({"incident_kev": KEV / 1000}, "the unit must be keV"),
        ({"threshold_kev": KEV[::-1]}, "ascending"),
        ({"threshold_kev": KEV + 15}, "must start at 10 keV or below"),
        ({"incident_kev": KEV * 2.5}, "a step of 2.5 keV"),
        ({"counts_above": IDEAL["counts_above"][1:]}, r"has the shape \(57, 58\)"),
        ({"counts_above": IDEAL["counts_above"].T}, "rises with the threshold"),
        ({"counts_above": np.eye(KEV.size)}, "rises with the threshold"),
        ({"counts_above": IDEAL["counts_above"] * 1e5}, "counts per photon"),
        ({"counts_above": IDEAL["counts_above"] * np.nan}, "finite numbers"),
        ({"counts_above": np.array([None])}, "not an .npz file of numbers"),
        ({"count_mode": "fast"}, "count_mode 'fast' is not one of"),
    ],
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, changes, cause):
    with pytest.raises(px3ctl.InputError, match=rf"detector\.response: .*table\.npz: .*{cause}"):
        px3ctl.load_instrument({"detector": {"response": table(tmp_path, **changes)}})


def test_a_table_must_exist_be_whole_and_cover_the_voltage(tmp_path):
    path = table(tmp_path)
    with pytest.raises(px3ctl.InputError, match="too low for 80 kV"):
        px3ctl.optimize(phantom(search={"voltage_kv": 80}), instrument={"detector": {"response": path}})
    with pytest.raises(px3ctl.InputError, match="cloud_sigma_um: the response table includes it"):
        px3ctl.run(PHANTOM, tmp_path, instrument=small(response=path, cloud_sigma_um=15))
    (tmp_path / "table.npz").write_bytes((tmp_path / "table.npz").read_bytes()[:900])
    for name, cause in ((path, "damaged"), (path + "x", "table.npzx")):
        with pytest.raises(px3ctl.InputError, match=cause):
            px3ctl.load_instrument(small(response=name))
