"""Regions as circles, mask images and ImageJ ROI files, and how reports draw them."""

import json

import numpy as np
import pytest
import tifffile
from matplotlib.image import imsave
from roifile import ROI_TYPE, ImagejRoi, roiwrite

import px3ctl
from px3ctl.config.region import Region
from px3ctl.report.fonts import families_for
from px3ctl.report.page import Chapter, render, style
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
