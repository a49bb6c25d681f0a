"""The simulator's geometry, against rays marched here from the stated conventions."""

import numpy as np
import pytest
import tifffile

import px3ctl
from px3ctl.hal import Context, DetectorSettings, SourceSettings
from px3ctl.physics.attenuation import absorbance
from px3ctl_simulators.scene import Scene
from support import slab

BRINE = slab(0.8, KI=0.2, water=0.95)
OIL = slab(0.8, C10H22=0.73)
ROWS = 20
COLUMNS = 64
SOURCE_DETECTOR_MM = 40
SOURCE_OBJECT_MM = 20
PIXEL_MM = 0.2


def core(**sample):
    keys = {
        "contrast": ["brine", "oil"],
        "materials": {"brine": BRINE, "oil": OIL},
        "matrix": slab(4, SiO2=2.65),
        "container": {"thickness_mm": 0.6, "material": "Al"},
    }
    return px3ctl.load_experiment({"sample": keys | sample})


def scene(experiment, **truth):
    instrument = {
        "geometry": {"source_detector_mm": SOURCE_DETECTOR_MM, "source_object_mm": SOURCE_OBJECT_MM},
        "detector": {"rows": ROWS, "columns": COLUMNS, "pixel_um": 1000 * PIXEL_MM},
        "simulator": truth,
    }
    made = Scene(Context(px3ctl.load_instrument(instrument), experiment=experiment))
    made.sample_in = True
    return made


def marched(volume, voxel_mm, angle_deg, offset_px, tilt_deg):
    """Line integrals through a grid (z, y, x) that stands on the stage as it does at angle 0."""
    rows, columns = np.indices((ROWS, COLUMNS))
    y = np.arange(-4, 4, 0.004)[:, None, None]
    x = (columns - (COLUMNS - 1) / 2) * PIXEL_MM * (SOURCE_OBJECT_MM + y) / SOURCE_DETECTOR_MM
    z = (rows - (ROWS - 1) / 2) * PIXEL_MM * (SOURCE_OBJECT_MM + y) / SOURCE_DETECTOR_MM
    step = np.sqrt((x[1] - x[0]) ** 2 + (z[1] - z[0]) ** 2 + 0.004**2)
    x = x - offset_px * PIXEL_MM * SOURCE_OBJECT_MM / SOURCE_DETECTOR_MM
    upright = (x + 1j * z) * np.exp(1j * np.radians(tilt_deg))
    unturned = (upright.real + 1j * y) * np.exp(-1j * np.radians(angle_deg))
    framed = np.pad(volume, 1)
    index = [
        np.clip(np.floor(position / voxel_mm + size / 2).astype(int), 0, size - 1)
        for position, size in zip((upright.imag, unturned.imag, unturned.real), framed.shape, strict=True)
    ]
    return framed[tuple(index)].sum(axis=0) * step


def labelled(folder, **keys):
    labels = np.zeros((6, 14, 18), np.uint8)
    labels[1:, 2:12, 1:16] = 1
    labels[1:3, 3:6, 10:15] = 2
    labels[3:5, 8:11, 2:5] = 3
    tifffile.imwrite(folder / "labels.tif", labels)
    return {"file": str(folder / "labels.tif"), "voxel_um": 200, **keys}


@pytest.mark.parametrize("shape", ["rods", "spheres", "labelled"])
def test_projections_are_line_integrals_of_the_true_volume(shape, tmp_path):
    experiment = core(shape=labelled(tmp_path) if shape == "labelled" else shape)
    made = scene(experiment, axis_offset_px=3, axis_tilt_deg=4, sample_offset_mm=[0.3, -0.1])
    made.centring_y_mm = 0.3
    made.vertical_mm = 0.4
    made.angle_deg = 50
    truth = made.concentrations_mg_ml(["I", "Si", "Al"], (80, 160, 160), 40, oversample=1)
    paths = made.paths_mm()
    for element, layer, mg_ml in (("I", "brine", 152.9), ("Si", "matrix", 1238.8), ("Al", "container", 2699)):
        assert truth[element].max() == pytest.approx(mg_ml, rel=2e-3)
        expected = marched(truth[element] / truth[element].max(), 0.04, 50, 3, 4)
        assert paths[layer].sum() == pytest.approx(expected.sum(), rel=0.02)
        assert np.abs(paths[layer] - expected)[expected > 0].mean() < 0.04  # one voxel of the truth


def test_the_axis_projects_where_the_conventions_say():
    made = scene(core(), axis_offset_px=3, axis_tilt_deg=4)
    paths = made.paths_mm()
    body = paths["matrix"] + paths["brine"] + paths["oil"]
    centres = (body**2 * np.arange(COLUMNS)).sum(axis=1) / (body**2).sum(axis=1)
    expected = (COLUMNS - 1) / 2 + 3 + np.tan(np.radians(4)) * (np.arange(ROWS) - (ROWS - 1) / 2)
    assert centres == pytest.approx(expected, abs=0.05)


def test_the_motors_lift_and_shift_the_sample(tmp_path):
    made = scene(core(shape=labelled(tmp_path), container=None))

    def centre():
        matrix = made.paths_mm()["matrix"]
        return np.array([(matrix * index).sum() / matrix.sum() for index in np.indices(matrix.shape)])

    start = centre()
    made.vertical_mm = 0.2
    made.centring_x_mm = 0.5
    assert centre() - start == pytest.approx([-2, 5], abs=0.15)
    made.angle_deg = 90
    before = centre()
    made.centring_y_mm = 0.5
    assert (centre() - before)[1] == pytest.approx(-5, abs=0.2)


def test_a_plate_has_a_stripe_of_each_material_and_does_not_turn():
    made = scene(core(shape="slabs"))
    paths = {name: image[ROWS // 2] for name, image in made.paths_mm().items()}
    stripe = paths["brine"] > 0
    assert paths["matrix"][stripe] == pytest.approx(3.2, rel=0.01)
    assert paths["container"][stripe] == pytest.approx(0.6, rel=0.01)
    assert paths["matrix"][[0, COLUMNS // 2]] == pytest.approx([0, 4], abs=1e-3)
    assert not made.can_rotate


def test_fitted_rates_match_the_sum_over_all_energies():
    gold = slab(0.05, Au=19.3)
    experiment = core(shape="spheres", materials={"brine": BRINE, "oil": OIL, "gold": gold})
    made = scene(experiment, flux_scale=0.02)
    beam = SourceSettings(50, 10)
    bins = DetectorSettings(33, 35, 1.0)
    made.angle_deg = 20
    counts = made.expected_counts(beam, bins)[:, 9:11, 1:]
    made.sample_in = False
    transmission = counts / made.expected_counts(beam, bins)[:, 9:11, 1:]
    paths = np.stack([image[9:11, 1:] for image in made.paths_mm().values()], axis=-1)
    behind = made.counting.rates(beam, bins, np.exp(-paths @ made.phantom.absorbance_per_mm))
    bare = made.counting.rates(beam, bins, np.ones((1, 1, made.phantom.absorbance_per_mm.shape[1])))
    illumination = made._illumination[9:11, 1:]
    assert transmission == pytest.approx(behind.in_bins(illumination) / bare.in_bins(illumination), rel=5e-4)


def test_a_ray_through_a_feature_meets_the_rest_of_the_matrix():
    expected = absorbance({"KI": 0.2, "water": 0.95}, 0.8) + absorbance({"SiO2": 2.65}, 3.2)
    assert core().sample.paths["brine"].absorbance_spectrum() == pytest.approx(expected)


def test_an_experiments_own_distance_reaches_the_instrument():
    with px3ctl.connect("sim", core().replace(geometry={"source_object_mm": 100})) as session:
        assert session.config.sample_pixel_um == pytest.approx(62 * 100 / 281.12)
    with pytest.raises(px3ctl.InputError, match="beyond the detector"):
        core().replace(geometry={"source_object_mm": 300}).placed_on(px3ctl.load_instrument("sim"))


@pytest.mark.parametrize(
    ("sample", "message"),
    [
        ({"matrix": None, "shape": "rods"}, "add sample.matrix"),
        ({"matrix": None, "contrast": ["brine", "matrix"]}, "needs sample.matrix"),
        ({"matrix": slab(0.5, SiO2=2.65)}, "does not fit in the matrix"),
        ({"matrix": slab(1.2, SiO2=2.65)}, "do not fit side by side"),
        ({"matrix": slab(45, SiO2=2.65)}, "source would lie inside"),
        ({"shape": "spheres", "sphere_count": 200}, "find room"),
        ({"shape": "labels.tif"}, "needs its voxel size"),
        ({"shape": {"file": "none.tif", "voxel_um": 5}}, "none.tif: cannot be read"),
        ({"shape": {"file": __file__, "voxel_um": 5}}, "not a readable TIFF"),
    ],
)
def test_impossible_samples_are_refused(sample, message):
    with pytest.raises(px3ctl.InputError, match=message):
        scene(core(**sample))


def test_a_label_without_a_material_is_refused(tmp_path):
    with pytest.raises(px3ctl.InputError, match="holds the value 3"):
        scene(core(shape=labelled(tmp_path, labels={"matrix": 1, "brine": 2})))
