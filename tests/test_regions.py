"""Regions as circles, mask images and ImageJ ROI files, and how reports draw them."""

import json

import numpy as np
import pytest
import tifffile
from matplotlib.image import imsave
from roifile import ROI_TYPE, ImagejRoi, roiwrite

import px3ctl
from px3ctl.config.region import Region, regions_by_name
from px3ctl.reconstruction.regions import given_zone
from px3ctl.report.page import Chapter, families_for, render, style
from px3ctl.report.plots import image_figure
from support import quick, small

SHAPE = 30, 40
ROWS, COLUMNS = np.indices(SHAPE)


def pixels(text):
    region = Region.model_validate(str(text))
    assert Region.model_validate(str(region)).inside().tolist() == region.inside().tolist()
    image = np.zeros(SHAPE, bool)
    image[region.index] = True
    return image


def box_roi(kind, name="box", **keys):
    return ImagejRoi(roitype=kind, top=5, left=10, bottom=15, right=30, name=name, **keys)


def test_circles_and_unions():
    circle = np.hypot(ROWS - 10, COLUMNS - 20.5) <= 4
    assert np.array_equal(pixels("circle: 10, 20.5, 4"), circle)
    assert np.array_equal(pixels("0:2,0:3 + circle:10,20.5,4"), circle | ((ROWS < 2) & (COLUMNS < 3)))


def voxels(text):
    zone = given_zone("a", str(text), (12, 40, 40))
    volume = np.zeros((12, 40 * 40), bool)
    for z, image in enumerate(volume):
        image[zone.in_slice(z, 40)] = True
    return volume.reshape(12, 40, 40)[:, : SHAPE[0]]


BOX = (COLUMNS >= 10) & (COLUMNS < 35) & (ROWS < 4)
CIRCLE = np.hypot(COLUMNS - 20.5, ROWS - 10) <= 4


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x=10:35,y=0:4", BOX),
        ("Y = 0:4; X = 10:35", BOX),
        ("x=20.5,y=10,r=4", CIRCLE),
        ("r=4, y=10, x=20.5", CIRCLE),
        ("x=10:35,y=0:4 + x=20.5,y=10,r=4", BOX | CIRCLE),
    ],
)
def test_named_parts_mean_the_same_in_an_image_and_in_a_volume(text, expected):
    assert np.array_equal(pixels(text), expected)
    assert np.array_equal(pixels(Region.model_validate(text).label), expected)
    assert (voxels(text) == expected).all()


@pytest.mark.parametrize("text", ["x=20.5,y=10,r=4,z=2:9", "20.5,10,4,2:9"])
def test_a_region_of_a_volume_may_keep_to_some_slices(text):
    assert (voxels(text)[2:9] == CIRCLE).all()
    assert voxels(text).sum() == 7 * CIRCLE.sum()


def test_a_volume_takes_a_mask_of_its_own_size(tmp_path):
    tifffile.imwrite(tmp_path / "fits.tif", np.pad(CIRCLE, ((0, 10), (0, 0))).astype(np.uint8))
    tifffile.imwrite(tmp_path / "other.tif", CIRCLE.astype(np.uint8))
    assert (voxels(tmp_path / "fits.tif") == CIRCLE).all()
    with pytest.raises(px3ctl.InputError, match="the mask has 40 × 30 pixels"):
        voxels(tmp_path / "other.tif")


def test_an_experiment_takes_named_parts_as_text_or_as_a_table():
    def loaded(iodine, barium):
        return px3ctl.load_experiment(quick(analysis={"regions": {"iodine": iodine, "barium": barium}}))

    expected = loaded("0:4,10:35", "circle:10,20.5,4")
    assert loaded("x=10:35,y=0:4", "x=20.5,y=10,r=4") == expected
    assert loaded({"x": [10, 35], "y": "0:4"}, {"x": 20.5, "y": 10, "r": 4}) == expected
    with pytest.raises(px3ctl.InputError, match=r"analysis\.regions\.iodine: z is for the slices"):
        loaded("x=10:35,y=0:4,z=0:2", "x=20.5,y=10,r=4")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x=1:5", "y is missing"),
        ("x=1:5,y=1:5,x=7:9", "x is given twice"),
        ("x=9,y=9,radius=3", "'radius=3' does not start with x=, y=, z= or r="),
        ("x=9,y=9,r=2,5", "'5' does not start with"),
        ("x=9,y=9", "y=9 is no range.*add r= for a circle"),
        ("x=1.5:5,y=1:5", "x=1.5:5 is no range of whole numbers"),
        ("x=1:5,y=9,r=3", "x=1:5 is no number"),
        ("x=9,y=9,r=-3", "r=-3 is no number"),
        ("x=9,y=9,z=4,r=3", "z=4 is no range"),
        ("x=1:5,y=1:5,z=0:2+x=9,y=9,r=3", "needs the same z"),
        ("x=5:5,y=1:5", "x=5:5,y=1:5 is empty"),
        ("x=2,y=9,r=4", "x=2,y=9,r=4 reaches outside"),
        ("x=30:41,y=1:5", "reaches outside"),
    ],
)
def test_a_slip_in_named_parts_is_explained_alike_for_images_and_volumes(text, cause):
    frames = np.full((1, 2, *SHAPE), 100, np.uint16)
    with pytest.raises(px3ctl.InputError, match=rf"regions\.a: .*{cause}"):
        px3ctl.analyze_frames(frames, frames, regions={"a": text, "b": "0:5,0:5"})
    with pytest.raises(px3ctl.InputError, match=rf"regions\.a: .*{cause}"):
        voxels(text)


@pytest.mark.parametrize("text", ["x=1:5,y=1:5,z=3:3", "x=1:5,y=1:5,z=3:13", "x=3.5,y=3.5,r=0.6", "9,9,0.5"])
def test_a_region_needs_voxels_and_all_of_them_inside_the_volume(text):
    with pytest.raises(px3ctl.InputError, match="is empty, or reaches outside the 40 × 40 voxels and 12"):
        voxels(text)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("rod", "x=60,y=80,r=10"),
        ("x", "x=1:5,y=1:5"),
        ("x", "0:5,0:5+x=9,y=9,r=3"),
        ("x", "0:5,0:5"),
        ("x=3,y=4", "circle:9,9,3"),
        ("c=5", "60,80,10,2:9"),
        ("c=5", "mask.tif"),
    ],
)
def test_an_option_is_split_into_its_name_and_its_region(name, text, caplog):
    assert regions_by_name([f"{name}={text}"]) == {name: text}
    assert not caplog.records


@pytest.mark.parametrize("option", ["rock=x=10:50,0:40", "rock=x=10:50,y=0:40,2:9", "rod=Y=80,60,10"])
def test_a_region_with_only_some_parts_named_draws_a_warning(option, caplog):
    ((name, text),) = regions_by_name([option]).items()
    assert f"read as the region {text} with the name {name!r}" in caplog.text


@pytest.mark.parametrize("option", ["x=60,y=80,r=10", "y=0:4, x=1:5", "0:5,0:5", "=x=1:5,y=1:5"])
def test_an_option_needs_a_name(option):
    with pytest.raises(px3ctl.InputError, match="needs a name of its own"):
        regions_by_name([option])


@pytest.mark.parametrize("name", ["mask.tif", "mask.png"])
def test_mask_images(tmp_path, name):
    mask = (np.hypot(ROWS - 12, COLUMNS - 9) < 7) ^ (ROWS == 12)
    if name.endswith("png"):
        imsave(tmp_path / name, mask, cmap="gray")
    else:
        tifffile.imwrite(tmp_path / name, 255 * mask.astype(np.uint8))
    assert np.array_equal(pixels(tmp_path / name), mask)


def test_imagej_rois(tmp_path):
    triangle = ImagejRoi.frompoints([[2, 3], [22, 3], [2, 13]], name="triangle")
    triangle.roitype = ROI_TYPE.POLYGON
    roiwrite(tmp_path / "set.zip", [box_roi(ROI_TYPE.RECT), box_roi(ROI_TYPE.OVAL, "oval"), triangle])
    box_roi(ROI_TYPE.RECT).tofile(tmp_path / "box.roi")
    assert np.array_equal(pixels(tmp_path / "box.roi"), pixels("5:15,10:30"))
    assert np.array_equal(
        pixels(f"{tmp_path}/set.zip#oval"), np.hypot((ROWS - 9.5) / 5, (COLUMNS - 19.5) / 10) <= 1
    )
    inside = (ROWS >= 3) & (COLUMNS >= 2) & ((COLUMNS - 1.5) / 20 + (ROWS - 2.5) / 10 < 1)
    assert np.array_equal(pixels(f"{tmp_path}/set.zip#triangle"), inside)


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ("circle:3,3,8", "outside the image"),
        ("circle:25,20,8", "outside the 30 rows"),
        ("circle:3,3", "not of the form"),
        ("circle:3,3,0", "greater than 0"),
        ("missing.roi", "missing.roi: cannot be read"),
        ("text.roi", "not an ImageJ ROI file"),
        ("line.roi", "encloses no area"),
        ("set.zip", "choose one as set.zip#a"),
        ("set.zip#c", "no such ROI"),
        ("empty.tif", "marks no pixel"),
        ("grey.tif", "different values"),
        ("other.tif", "the mask has 10 × 10 pixels"),
    ],
)
def test_unusable_regions_are_refused_with_the_cause(tmp_path, monkeypatch, region, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text.roi").write_text("no region")
    box_roi(ROI_TYPE.LINE).tofile("line.roi")
    roiwrite("set.zip", [box_roi(ROI_TYPE.RECT, name) for name in "ab"])
    for name, image in {"empty": 0 * ROWS, "grey": ROWS, "other": np.ones((10, 10))}.items():
        tifffile.imwrite(f"{name}.tif", image.astype(np.uint8))
    frames = np.full((1, 2, *SHAPE), 100, np.uint16)
    with pytest.raises(px3ctl.InputError, match=cause):
        px3ctl.analyze_frames(frames, frames, regions={"a": region, "b": "0:5,0:5"})


def test_a_run_keeps_a_masks_pixels_and_takes_a_whole_roi_set(tmp_path, no_report, cli):
    mask = np.zeros((40, 256), np.uint8)
    mask[5:35, 60:66] = mask[10:20, 66] = 1
    tifffile.imwrite(tmp_path / "iodine.tif", mask)
    regions = {"iodine": str(tmp_path / "iodine.tif"), "barium": "circle:20,128,5"}
    run = px3ctl.run(quick(analysis={"regions": regions}), tmp_path, instrument=small())
    (tmp_path / "iodine.tif").unlink()
    again = px3ctl.analyze(run.file)
    assert again.cnr["KES"].value == run.measured_cnr
    assert again.regions["iodine"].inside().sum() == mask.sum()

    roiwrite(tmp_path / "set.zip", [box_roi(ROI_TYPE.RECT, "air"), box_roi(ROI_TYPE.OVAL, "more air")])
    found = json.loads(cli("analyze", run.file, "--roi", tmp_path / "set.zip", "--json")[1])
    assert (found["contrast"], found["regions"]["air"]) == (["air", "more air"], "5:15,10:30")


def test_a_report_image_has_a_true_scale_bar_and_nothing_on_top_of_it():
    regions = {"Йод": "5:15,10:30", "_bone": "circle:20,120,4"}
    with style():
        figure = image_figure({"KES": np.random.default_rng(0).random((100, 400))}, regions, pixel_um=5.5)
        figure.draw_without_rendering()
    (axes,) = figure.axes
    (bar,) = axes.lines
    assert bar.get_window_extent().width / axes.get_window_extent().width * 400 * 5.5 == pytest.approx(500)
    assert "500 µm " in [text.get_text() for text in axes.texts]
    (legend,) = figure.legends
    assert [text.get_text() for text in legend.texts] == ["1 Йод", "2 _bone"]
    assert not any(
        item.get_window_extent().overlaps(axes.get_window_extent()) for item in (legend, bar, *axes.texts)
    )


def test_a_font_is_found_for_another_script():
    from matplotlib.font_manager import fontManager

    if not any("CJK" in font.name for font in fontManager.ttflist):
        pytest.skip("no font for Japanese is installed")
    assert len(families_for("µm ヨウ素")) > 1
    assert families_for("µm Йод") == ("DejaVu Sans",)


def test_a_name_written_from_right_to_left_leaves_the_numbers_after_it_in_order():
    page = render("title", [Chapter("", facts=[("I", "ماء 1.0 ± 0.2 <b>")])])
    assert "\u2067ماء\u2069 1.0 ± 0.2 &lt;b&gt;" in page
