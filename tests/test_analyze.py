import json

import h5py
import numpy as np
import pytest
import tifffile

import px3ctl
from support import quick, small

REGIONS = {"a": "10:390,100:120", "b": "10:390,700:720"}
ROIS = [word for name, region in REGIONS.items() for word in ("--roi", f"{name}={region}")]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    mean = np.where(np.arange(1024) < 400, np.array([60, 80])[:, None, None], 100)
    flats, frames = (rng.poisson(level, (2, 2, 402, 1024)).astype(np.uint16) for level in (100, mean))
    return flats, frames, px3ctl.analyze_frames(flats, frames, regions=REGIONS).to_dict()["measured_cnr"]


def save(folder, name, stack, kind):
    """Write frames in one of the formats, and return the options that name them."""
    both, per_bin = ("--flats", "--flat-") if name == "flat" else ("--frames", "--")
    if kind == "imagej":
        tifffile.imwrite(folder / f"{name}.tif", stack, imagej=True, metadata={"axes": "TCYX"})
        return [both, folder / f"{name}.tif"]
    if kind == "channels first":
        tifffile.imwrite(folder / f"{name}.tif", stack.swapaxes(0, 1), metadata={"axes": "CTYX"})
        return [both, folder / f"{name}.tif"]
    if kind == "areadetector":
        with h5py.File(folder / f"{name}.h5", "w") as file:
            file["entry/data/data"] = stack.transpose(0, 1, 3, 2).astype(np.int16)
        return [both, folder / f"{name}.h5"]
    options = []
    for index, label in enumerate(("low", "high")):
        path, images = folder / f"{name}_{label}", stack[:, index]
        if kind == "tiff stack":
            tifffile.imwrite(
                f"{path}.tif", images.astype(np.float32), byteorder=">", photometric="minisblack"
            )
        elif kind == "tiff files":
            for number, image in enumerate(images, 9):
                tifffile.imwrite(f"{path}{number}.tif", image, compression="zlib")
        else:
            header = b"\xff" * 24 if kind == "vendor" else b""
            path.with_suffix(".dat").write_bytes(
                b"".join(header + image.T.astype("<u2").tobytes() for image in images)
            )
        options += [per_bin + label, f"{path}*"]
    return options


@pytest.mark.parametrize(
    "kind", ["tiff stack", "tiff files", "imagej", "channels first", "areadetector", "vendor", "headerless"]
)
def test_every_format_gives_the_same_cnr(cli, tmp_path, data, kind):
    flats, frames, expected = data
    code, out, err = cli(
        "analyze", *save(tmp_path, "flat", flats, kind), *save(tmp_path, "s", frames, kind), *ROIS, "--json"
    )
    assert (code, err) == (0, "")
    assert json.loads(out)["measured_cnr"] == expected


def test_averaged_flats_are_accepted_and_mix_ups_draw_a_warning(data):
    flats, frames, expected = data
    averaged = px3ctl.analyze_frames(flats.mean(axis=0, keepdims=True), frames, regions=REGIONS)
    assert (averaged.cnr["KES"].value, averaged.warnings) == (pytest.approx(expected["KES"], rel=1e-3), ())
    assert "transmit 143%" in px3ctl.analyze_frames(frames, flats, regions=REGIONS).warnings[0]  # swapped
    assert (
        "given twice"
        in px3ctl.analyze_frames(flats[:, [0, 0]], frames[:, [0, 0]], regions=REGIONS).warnings[0]
    )


def test_the_measured_slices(cli, measured_data, tmp_path):
    low, high = (measured_data / f"k-edge-slices/bin{n}_slice0194.tif" for n in (2, 3))
    regions = "--roi", "iodine=297:337,111:151", "--roi", "barium=435:475,152:192"
    _, out, _ = cli(
        "analyze",
        "--low",
        low,
        "--high",
        high,
        "--linear",
        *regions,
        "--json",
        "--out",
        tmp_path,
        "--pixel-um",
        50,
    )
    cnr = json.loads(out)["measured_cnr"]
    assert cnr["KES"] == pytest.approx(5.86, abs=0.005)
    assert cnr["WEIGHTED"] >= max(cnr["KES"], cnr["ABS"])
    assert tifffile.imread(tmp_path / "KES.tif")[297:337, 111:151].mean() == pytest.approx(-0.00826, abs=1e-5)


def test_a_run_is_analysed_again_with_other_regions(cli, tmp_path, no_report):
    run = px3ctl.run(quick(search={"current_ua": 100}), tmp_path, instrument=small(counter_error_share=0.004))
    before = run.file.read_bytes()
    cnr = {
        name: json.loads(cli("analyze", run.file, "--json", *options)[1])["measured_cnr"]["ABS"]
        for name, options in {
            "same": [],
            "raw": ["--no-reject"],
            "water": ["--contrast", "iodine", "water", "--out", tmp_path / "again"],
            "air": ["--roi", "p=0:40,5:15", "--roi", "q=0:40,15:25"],
        }.items()
    }
    assert cnr["same"] == run.summary["analysis"]["measured_cnr"]["ABS"]
    assert max(cnr["raw"], cnr["air"]) < 0.5 * cnr["same"] < 0.2 * cnr["water"]
    assert run.file.read_bytes() == before
    with tifffile.TiffFile(tmp_path / "again/KES.tif") as file:
        pixels, per = file.pages[0].tags["XResolution"].value
        assert (file.is_imagej, file.imagej_metadata["unit"], file.asarray().dtype) == (
            True,
            "um",
            np.float32,
        )
        assert per / pixels == pytest.approx(62 * 100.32 / 281.12)
        assert np.array_equal(file.asarray(), run.images["KES"], equal_nan=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--low a.tif --high a.tif", "need flats"),
        ("--low a.tif --linear", "together"),
        ("--low a.tif --high missing.tif --linear", "missing.tif: cannot be read"),
        ("--low a.tif --high wide.tif --linear", "differ in size"),
        ("--low a.tif --high stack.tif --linear", "same number"),
        ("--low a.tif --high cut.tif --linear", "cut.tif: damaged"),
        ("--low a.tif --high rgb.tif --linear", "colour picture"),
        ("--low a.tif --high odd.dat --linear", "odd.dat: 1000 bytes"),
        ("--low minus.tif --high a.tif --flat-low a.tif --flat-high a.tif", "holds no counts"),
        ("--low a.tif --high a.tif --linear --roi x=0:5,0:5 --roi y=0:50,0:5", "outside the 20 rows"),
        ("--low a.tif --high a.tif --linear --roi x=0:5,0:5 --roi y=5:5,0:5", "empty"),
        ("--low a.tif --high a.tif --linear --roi x=0:5,0:5 --roi x=5:9,0:5", "name of its own"),
        ("--low a.tif --high a.tif --linear --roi x=0:5,0:5", "needs two"),
        ("a.tif", "not an HDF5 file"),
        ("other.h5", "not a px3ctl run file"),
        ("--frames other.h5 --linear", "has no dataset"),
    ],
)
def test_unusable_images_are_refused_with_the_cause(cli, tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    for name, shape in (("a", (20, 20)), ("wide", (20, 30)), ("stack", (9, 20, 20))):
        tifffile.imwrite(f"{name}.tif", np.full(shape, 0.5, np.float32))
    tifffile.imwrite("minus.tif", np.full((20, 20), -0.5, np.float32))
    tifffile.imwrite("rgb.tif", np.zeros((20, 20, 3), np.uint8))
    (tmp_path / "cut.tif").write_bytes((tmp_path / "stack.tif").read_bytes()[:9000])
    (tmp_path / "odd.dat").write_bytes(bytes(1000))
    h5py.File("other.h5", "w").close()
    code, _, err = cli("analyze", *arguments.split())
    assert (code, err.count("\n")) == (2, 1)
    assert cause in err
