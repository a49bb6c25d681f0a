"""Image files as other programs write them."""

import itertools
import shutil
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import PIL.Image
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import px3ctl
from px3ctl.config.instrument import DetectorSpec
from px3ctl.storage import importers
from px3ctl_simulators.truth import read_gain_map

with_files = settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=40)

REGIONS = {"a": "2:22,6:14", "b": "2:22,26:34"}
RNG = np.random.default_rng(0)
MEAN = np.full((2, 24, 40), 400.0)
MEAN[:, :, 4:16] *= np.array([0.8, 0.5])[:, None, None]
FLATS = RNG.poisson(400, (6, 2, 24, 40)).astype(np.uint16)
FRAMES = RNG.poisson(MEAN, (6, 2, 24, 40)).astype(np.uint16)
IN_TURN = FRAMES.reshape(12, 24, 40)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("flat.tif", FLATS)


def analyzed(**options):
    return px3ctl.analyze_files(**{"flats": "flat.tif", "regions": REGIONS, **options})


def assert_is_of(result, frames=FRAMES, warning=None):
    expected = px3ctl.analyze_frames(FLATS, frames, regions=REGIONS)
    assert np.array_equal(result.images["KES"], expected.images["KES"])
    assert [warning in found for found in result.warnings] == ([True] if warning else [])


def imagej(name, stack, **keys):
    lines = [
        "ImageJ=1.54f",
        f"images={len(stack)}",
        f"slices={len(stack)}",
        *map("{0[0]}={0[1]}".format, keys.items()),
    ]
    tifffile.imwrite(name, stack, description="\n".join(lines) + "\n", metadata=None, byteorder=">")


def hdf5(name, data, path="entry/data/data", **options):
    with h5py.File(name, "a") as file:
        file.create_dataset(path, data=data, **options)


def pillow_lzw(name):
    first, *others = map(PIL.Image.fromarray, IN_TURN)
    first.save(name, "TIFF", save_all=True, append_images=others, compression="tiff_lzw")


def with_thumbnail(name):
    with tifffile.TiffWriter(name) as file:
        file.write(FRAMES)
        file.write(np.zeros((8, 8, 3), np.uint8), subfiletype=1)


def left_open(name):
    with h5py.File("writing.h5", "w", libver="latest") as file:
        file.create_dataset("entry/data/data", data=FRAMES, maxshape=(None, 2, 24, 40))
        file.swmr_mode = True
        file.flush()
        shutil.copy("writing.h5", name)


def with_user_block(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        file["entry/data/data"] = FRAMES


WRITERS = {
    "ImageJ signed": lambda name: imagej(
        name, IN_TURN + 32768, cf=0, c0=-32768.0, c1=1.0, vunit="Gray Value"
    ),
    "ImageJ signed, as int16": lambda name: imagej(name, IN_TURN.astype(np.int16), cf=0, c0=-32768.0, c1=1.0),
    "ImageJ scaled": lambda name: imagej(name, IN_TURN * 4 + 100, cf=1, c0=-25, c1=0.25, c2=0),
    "ImageJ float": lambda name: imagej(name, IN_TURN.astype(np.float32), cf=0, c0=-32768.0, c1=1.0),
    "ImageJ, one page": lambda name: tifffile.imwrite(name, FRAMES, imagej=True, truncate=True),
    "ImageJ channels": lambda name: tifffile.imwrite(name, IN_TURN, imagej=True),
    "OME": lambda name: tifffile.imwrite(name, FRAMES.swapaxes(0, 1), ome=True, metadata={"axes": "CTYX"}),
    "LZW": pillow_lzw,
    "BigTIFF, tiled": lambda name: tifffile.imwrite(
        name, FRAMES, bigtiff=True, tile=(16, 16), compression="zstd"
    ),
    "thumbnail": with_thumbnail,
    "Blosc": lambda name: hdf5(name, FRAMES, **hdf5plugin.Blosc()),
    "LZ4": lambda name: hdf5(name, FRAMES, **hdf5plugin.LZ4()),
    "bitshuffle": lambda name: hdf5(name, FRAMES, **hdf5plugin.Bitshuffle()),
    "SWMR": left_open,
    "user block": with_user_block,
    "Data Exchange": lambda name: hdf5(name, IN_TURN, "exchange/data"),
    "further dimensions": lambda name: hdf5(name, FRAMES.reshape(1, 3, 2, 2, 24, 40)),
    "the only dataset": lambda name: hdf5(name, FRAMES, "scan/counts"),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_good_file_gives_its_counts(kind):
    WRITERS[kind]("sample")
    assert_is_of(analyzed(frames="sample"))


@pytest.mark.parametrize("count", [2, 6])
def test_one_bins_stack_may_be_saved_as_channels(count):
    for index, name in enumerate(("low.tif", "high.tif")):
        tifffile.imwrite(name, FRAMES[:count, index], imagej=True)
    assert_is_of(analyzed(low="low.tif", high="high.tif"), FRAMES[:count])


def test_a_slice_may_keep_the_description_of_its_stack():
    for number, image in enumerate(IN_TURN):
        tifffile.imwrite(
            f"s{number}.tif", image, description="ImageJ=1.54f\nimages=12\nslices=12\n", metadata=None
        )
    assert_is_of(analyzed(frames="s*.tif"))


def test_datasets_are_named_and_indexed():
    hdf5("all.h5", FRAMES, "one/counts")
    hdf5("all.h5", np.concatenate([FLATS, FRAMES], axis=1), "two/counts")
    assert_is_of(analyzed(frames="all.h5", dataset="/one/counts"))
    assert_is_of(analyzed(frames="all.h5::one", flats="all.h5::two/counts[:,0:2]"))
    assert_is_of(analyzed(low="all.h5::two/counts[:,2]", high="all.h5::two/counts[:, 3]"))
    for name, cause in {
        "all.h5": "several datasets.*/one/counts",
        "all.h5::three": "no dataset three; it has /one/counts",
        "all.h5::two/counts": "unclear where the two bins",
        "all.h5::two/counts[6]": "no index",
        "flat.tif::x": "no HDF5",
    }.items():
        with pytest.raises(px3ctl.InputError, match=cause):
            analyzed(frames=name)


def test_flats_in_the_samples_file_are_found():
    hdf5("dx.h5", IN_TURN, "exchange/data")
    hdf5("dx.h5", FLATS.reshape(12, 24, 40), "exchange/data_white")
    assert_is_of(analyzed(frames="dx.h5", flats="dx.h5"))
    hdf5("tomo.nx", np.concatenate([FLATS[:1] // 99, FLATS, FRAMES]), "entry/instrument/detector/data")
    hdf5("tomo.nx", [2] + [1] * 6 + [0] * 6, "entry/instrument/detector/image_key")
    assert_is_of(analyzed(frames="tomo.nx", flats="tomo.nx"))


def test_what_an_hdf5_file_lacks_is_named():
    with h5py.File("filter.h5", "w") as file:
        file.create_dataset("entry/data/data", FRAMES.shape, "u2", compression=399, allow_unknown_filter=True)
    with h5py.File("link.h5", "w") as file:
        file["entry/data/data"] = h5py.ExternalLink("gone.h5", "data")
    hdf5("dropped.h5", IN_TURN)
    hdf5("dropped.h5", [1, 2, 3, *range(5, 14)], "entry/instrument/NDAttributes/NDArrayUniqueId")
    for name, cause in (
        ("filter.h5", "filter 399"),
        ("link.h5", "gone.h5"),
        ("dropped.h5", "after number 3"),
    ):
        with pytest.raises(px3ctl.InputError, match=cause):
            analyzed(frames=name)


@pytest.mark.parametrize("fill", [0, 65535])
@pytest.mark.parametrize("chunk_rows", [24, 8])
def test_frames_that_were_never_written_are_left_out(fill, chunk_rows):
    with h5py.File("short.h5", "w") as file:
        data = file.create_dataset(
            "entry/data/data", (9, 2, 24, 40), "u2", chunks=(1, 1, chunk_rows, 40), fillvalue=fill
        )
        data[:6] = FRAMES
        data[6, 0] = FRAMES[0, 0]
        data[7, :, : 16 if chunk_rows == 8 else 0] = 400
    assert_is_of(analyzed(frames="short.h5"), warning="3 of 9 frames")
    with pytest.raises(px3ctl.InputError, match="never have been written"):
        analyzed(frames="short.h5::entry/data/data[7:]")


@pytest.mark.parametrize(("dtype", "mark"), [("i2", -1), ("i4", -2), ("u4", 2**32 - 1), ("f4", np.nan)])
def test_a_pixel_masked_in_one_image_is_masked_in_all(dtype, mark):
    frames = FRAMES.astype(dtype)
    frames[3, 1, 10] = mark
    tifffile.imwrite("sample.tif", frames)
    result = analyzed(frames="sample.tif")
    assert np.array_equal(np.argwhere(result.mask.any(axis=1)), [[10]])
    assert np.isnan(result.images["LOW"][10]).all()
    assert result.cnr["KES"].value == pytest.approx(
        px3ctl.analyze_frames(FLATS, FRAMES, regions=REGIONS).cnr["KES"].value, rel=0.05
    )


def test_negative_noise_is_no_mask():
    tifffile.imwrite("dark.tif", FRAMES.astype(np.int16) - 200)
    with pytest.raises(px3ctl.InputError, match=r"dark\.tif: has negative"):
        analyzed(frames="dark.tif")


def test_the_high_bin_may_come_first(cli):
    for name, stack in (("flat.dat", FLATS), ("sample.dat", FRAMES)):
        Path(name).write_bytes(
            b"".join(bytes(24) + image.tobytes() for image in stack[:, ::-1].reshape(12, 24, 40))
        )
    files = {"frames": "sample.dat", "flats": "flat.dat", "raw_shape": (24, 40), "raw_header": 24}
    assert_is_of(analyzed(**files, bin_order="high-first"))
    assert "--bin-order" in analyzed(**files).warnings[0]
    code, _, err = cli("analyze", "--frames", "flat.tif", "--flats", "flat.tif", "--bin-order", "high")
    assert (code, "low-first, high-first" in err) == (2, True)


def test_brackets_in_names_stand_for_themselves():
    Path("set [1]").mkdir()
    for number, image in enumerate(IN_TURN):
        tifffile.imwrite(f"set [1]/s[a]_{number}.tif", image)
    assert_is_of(analyzed(frames="set [1]/s[a]_*.tif"))
    assert_is_of(analyzed(frames="set [1]/s*_[0-5].tif"), FRAMES[:3])


def test_a_gap_in_a_series_is_named():
    for number in {*range(12)} - {7, 10}:
        tifffile.imwrite(f"s_{number}.tif", IN_TURN[number])
    with pytest.raises(px3ctl.InputError, match="no file has number 7, 10"):
        analyzed(frames="s_*.tif")
    for number in (6, 11):
        Path(f"s_{number}.tif").unlink()
    assert_is_of(analyzed(frames="s_*.tif"), FRAMES[[0, 1, 2, 4]], "number 6 to 7")


@given(
    st.integers(0, 1000),
    st.integers(1, 3),
    st.sets(st.integers(1, 18), max_size=5),
    st.sampled_from(["", "04"]),
)
def test_every_gap_in_any_series_is_found(first, step, missing, padding):
    numbers = [first + step * place for place in range(20) if place not in missing]
    sources = [importers.ImageFile(Path(f"day 2/50kV_{number:{padding}d}.tif")) for number in numbers]
    found = itertools.chain.from_iterable(importers.find_gaps(sources).values())
    assert list(found) == sorted(first + step * place for place in missing)


@with_files
@given(st.sampled_from(["ImageJ signed", "ImageJ, one page", "LZW", "Blosc", "SWMR"]), st.floats(0, 0.97))
def test_a_file_cut_short_never_gives_a_result(kind, share):
    path = Path("cut.tif")
    path.unlink(missing_ok=True)
    WRITERS[kind](path)
    data = path.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(px3ctl.InputError, match=r"cut\.tif"):
        analyzed(frames=path)


@with_files
@given(st.text("0129:, -[]", max_size=7))
def test_any_index_selects_images_or_is_refused(index):
    Path("all.h5").exists() or hdf5("all.h5", FRAMES)
    try:
        assert analyzed(frames=f"all.h5::entry/data/data[{index}]").images["KES"].shape == (24, 40)
    except px3ctl.InputError as error:
        assert "all.h5" in str(error)


def test_a_gain_map_may_be_a_tiff():
    spec = DetectorSpec(rows=24, columns=40)
    correction = RNG.uniform(0.8, 1.2, (40, 24)).astype("<f4")
    correction[3, 5] = -1
    correction.tofile("map.crrm")
    for image in (correction, correction.T):
        tifffile.imwrite("map.tif", image, compression="lzw")
        assert np.array_equal(read_gain_map(Path("map.tif"), spec), read_gain_map(Path("map.crrm"), spec))
    with pytest.raises(px3ctl.InputError, match="12 images"):
        read_gain_map(Path("flat.tif"), spec)
