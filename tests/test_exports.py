import json
import logging
import re
import subprocess
import sys

import h5py
import numpy as np
import PIL.Image
import pytest
import tifffile

import px3ctl
from px3ctl.storage import tiff
from support import quick, small

pytestmark = pytest.mark.usefixtures("no_report")

VOLUME = np.arange(7 * 4 * 5, dtype=np.float32).reshape(7, 4, 5)


def metadata(path):
    with tifffile.TiffFile(path) as file:
        return file.imagej_metadata


@pytest.fixture
def scan(tmp_path):
    experiment = quick(scan={"projections": 3}, search={"voltage_kv": 50, "current_ua": 200})
    return px3ctl.scan(experiment, tmp_path, instrument=small(rows=16))


def test_nxtomo_is_valid_and_holds_the_settings(scan, tmp_path, caplog):
    from nxtomo import NXtomo

    (path,) = px3ctl.export(scan, tmp_path, "nxtomo")
    check = (
        "import sys; from nexusformat.nexus.validate import validate_application, validate_file;"
        "validate_file(sys.argv[1]); [validate_application(sys.argv[1], name) for name in ('/low', '/high')]"
    )
    verdict = subprocess.run([sys.executable, "-c", check, path], capture_output=True, text=True, check=True)
    assert re.findall(r"Total number of errors: (\d+)", verdict.stdout + verdict.stderr) == ["0", "0", "0"]
    caplog.clear()
    NXtomo().load(str(path), "high")
    assert not [record for record in caplog.records if record.levelno >= logging.WARNING]
    with h5py.File(path) as file:
        source = file["low/instrument/source"]
        assert (source["voltage"][()], source["voltage"].attrs["units"]) == (50, "kV")
        assert (source["current"][()], source["current"].attrs["units"]) == (200, "uA")
        assert file["high/beam/incident_energy"][()] == pytest.approx((scan.plan.high_kev + 50) / 2, abs=0.05)


def test_a_scans_stacks_hold_the_settings_and_geometry(scan, tmp_path):
    px3ctl.export(scan, tmp_path / "out")
    described = metadata(tmp_path / "out/high_projections.tif")
    assert "high bin" in described["quantity"]
    assert described["vunit"] == "counts"
    expected = {"voltage_kv": 50, "current_ua": 200, "source_object_mm": 100.32, "source_detector_mm": 281.12}
    for facts in (described, json.loads((tmp_path / "out/settings.json").read_text())):
        assert expected.items() <= facts.items()
        assert facts["simulated"] is True


def test_every_image_names_its_quantity_and_unit(tmp_path):
    run = px3ctl.run(quick(search={"voltage_kv": 50}), tmp_path, instrument=small(rows=16))
    described = {path.stem: metadata(path) for path in px3ctl.export(run, tmp_path / "out")}
    for number, (material, image) in enumerate(px3ctl.analyze(run).density_maps.items(), 1):
        assert described[f"density_{number}"]["quantity"] == f"projected density of {material}"
        assert np.array_equal(tifffile.imread(tmp_path / f"out/density_{number}.tif"), image, equal_nan=True)
    assert described["density_1"]["vunit"] == "g/cm2"
    assert described["KES"]["vunit"] == "dimensionless"
    assert "ln_low" in described["WEIGHTED"]["quantity"]
    assert len({facts["quantity"] for facts in described.values()}) == len(described)
    assert {facts["voltage_kv"] for facts in described.values()} == {50}


@pytest.mark.parametrize(
    ("limit", "oversize", "pages"), [(2**32, "imagej", 7), (500, "bigtiff", 7), (500, "imagej", 1)]
)
def test_a_volume_written_in_slabs_opens_whole(tmp_path, monkeypatch, limit, oversize, pages):
    monkeypatch.setattr(tiff, "CLASSIC_TIFF_BYTES", limit)
    path = tmp_path / "volume.tif"
    options = {"unit": "mg/mL", "spacing_um": 11.0, "oversize": oversize}
    with tiff.tiff_stack(path, VOLUME.shape, 5.5, "iodine in Löß", **options) as stack:
        stack.write(3, VOLUME[3:])
        stack.write(0, VOLUME[:3])
    with tifffile.TiffFile(path) as file:
        assert (file.is_bigtiff, len(file.pages)) == (oversize == "bigtiff", pages)
        assert np.array_equal(file.asarray(), VOLUME)
    described = metadata(path)
    assert (described["spacing"], described["unit"], described["vunit"]) == (11, "um", "mg/mL")
    assert "iodine in Löß" in described["Info"]
    with PIL.Image.open(path) as picture:
        picture.seek(pages - 1)
        assert np.array_equal(picture, VOLUME[pages - 1])


def test_a_stack_with_images_missing_is_not_kept(tmp_path):
    part = tiff.tiff_stack(tmp_path / "part.tif", VOLUME.shape, None, "counts")
    with pytest.raises(ValueError, match="2 of its images"), part as stack:
        stack.write(0, VOLUME[:5])
    assert not list(tmp_path.iterdir())
