"""The console's rules, through its own requests and socket."""

import re
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
import tifffile
from websockets.exceptions import InvalidStatus

import px3ctl
from console.client import EXPERIMENT, SETTINGS, Page, call, console_on, emitting, open_socket
from px3ctl.console.commands import COMMANDS
from support import small
from wire.rig import eventually

pytestmark = pytest.mark.usefixtures("no_report")


@pytest.fixture
def data(tmp_path):
    (tmp_path / "data").mkdir()
    return tmp_path / "data"


@pytest.fixture
def console(data):
    with console_on(data) as console:
        yield console


@pytest.fixture
def page(console):
    page = Page(console.link)
    yield page
    page.close()


def test_every_request_and_socket_needs_the_token_the_host_and_the_origin(console):
    link = console.link
    for path in ("/", "/api/experiment", "/api/image", "/api/beam-off", "/nothing"):
        for method in ("GET", "POST"):
            for headers in (
                {"Authorization": ""},
                {"Authorization": "Bearer µ"},
                {"Host": "lab.example"},
                {"Host": "127.0.0.1.example"},
                {"Origin": "http://127.0.0.1:1"},
                {"Origin": "null"},
            ):
                assert call(link, method, path, **headers)[0] == 403
    assert call(link, "GET", "/", Host="localhost:8000", Origin="http://localhost:8000")[0] == 200  # a tunnel
    with pytest.raises(InvalidStatus), open_socket(link + "x"):
        pass
    with pytest.raises(InvalidStatus), open_socket(link, origin="http://127.0.0.1:1"):
        pass


def test_the_page_is_whole_and_nothing_changes_on_a_get(console, page):
    _, html, headers = call(console.link, "GET", "/")
    assert not re.search(rb"https?://|\bsrc=|innerHTML", html)
    assert "default-src 'none'" in headers["content-security-policy"]
    for name in (*COMMANDS, "beam-off", "control"):
        assert call(console.link, "GET", f"/api/{name}", **{"X-Page": page.state["page"]})[0] == 405


def test_nothing_emits_without_the_answer_to_its_own_question(console, page, mocker):
    switch_on = mocker.spy(console.controller.session.instrument.source, "_switch_on")
    commands = {
        "live": {"settings": SETTINGS, "auto_flats": True},
        "check-centring": {"settings": SETTINGS},
        "start": {"procedure": "run", "out": "a"},
    }
    earlier = "none"
    for name, body in commands.items():
        assert page.post(name, **body) == (200, "")
        page.until(lambda state: state["question"])
        question = page.state["question"]
        assert "50 kV" in question["text"]
        assert page.post("live", settings=SETTINGS | {"voltage_kv": 90}, auto_flats=True)[0] == 409
        assert page.post("answer", id=earlier, yes=True)[0] == 400
        page.post("answer", id=question["id"], yes=False)
        assert "nothing was emitted" in page.idle()
        earlier = question["id"]
    page.post("start", procedure="run", out="a")
    page.until(lambda state: state["question"])
    page.close()
    assert eventually(lambda: console.controller.activity is None)
    assert switch_on.call_count == 0


def test_one_page_controls_and_the_others_can_only_switch_off(console, page):
    other = Page(console.link)
    assert (page.state["role"], other.state["role"]) == ("controls", "watches")
    page.live()
    for name in (*COMMANDS, "control"):
        assert other.post(name)[0] == 409
    assert other.get("image", name="KES")["images"][0].shape == (24, 256)
    assert other.post("beam-off") == (200, "")
    assert not emitting(console)
    assert "switched off from a page" in page.idle()
    page.close()
    other.until(lambda state: state["role"] == "free")
    assert other.post("control") == other.post("move", into_beam=False) == (200, "")


@pytest.mark.parametrize("absence", ["silent", "idle"])
def test_an_unattended_live_view_ends(console, page, monkeypatch, absence):
    page.live()
    if absence == "silent":
        monkeypatch.setattr("px3ctl.console.access.SILENT_S", 0.3)
        page.answers = False
    else:
        console.controller.pages.idle_s = 0.3
    assert {"silent": "fell silent", "idle": "nobody touched"}[absence] in page.idle()
    assert not emitting(console)


def test_live_images_averages_and_settings(console, page):
    page.live()
    single = page.get("image", name="transmission")
    assert np.nanmean(single["images"][0][:, 5:30]) == pytest.approx(1, abs=0.03)
    assert single["pixel_um"] == pytest.approx(22.1, abs=0.1)
    page.post("average", frames=16)
    assert eventually(lambda: page.get("image", name="transmission")["averaged"] == 16)
    noise = [
        np.nanstd(frame["images"][0][:, 5:30]) for frame in (single, page.get("image", name="transmission"))
    ]
    assert noise[1] / noise[0] == pytest.approx(np.sqrt((1 / 16 + 1 / 10) / (1 + 1 / 10)), rel=0.2)

    assert (
        "current_ua = 900" in page.post("live", settings=SETTINGS | {"current_ua": 900}, auto_flats=True)[1]
    )
    page.post("move", positions_mm={"vertical": 99})
    page.until(lambda state: "outside the vertical motor's limits" in state["notice"]["text"])
    page.post("live", settings=SETTINGS | {"high_kev": 42}, auto_flats=True)
    assert eventually(
        lambda: re.search(r"42|41\.9", (f := page.get("image"))["settings"]) and f["kind"] == "frame"
    )
    assert not page.get("image", name="KES")["lacks_flats"]
    page.post("live", settings=SETTINGS | {"exposure_s": 200}, auto_flats=True)
    assert "overflow" in page.idle()
    assert not emitting(console)


def held_at(console, mocker, call_number):
    """Holds the simulator up in one of its exposures, until the second event is set."""
    scene = console.controller.session.instrument.detector.scene
    expose = scene.expose
    reached = threading.Event()
    released = threading.Event()

    def slow(*arguments):
        if patched.call_count == call_number:
            reached.set()
            released.wait(60)
        return expose(*arguments)

    patched = mocker.patch.object(scene, "expose", side_effect=slow)
    return reached, released


def test_a_recording_outlives_its_page_grows_and_can_be_cancelled_and_resumed(console, page, data, mocker):
    reached, released = held_at(console, mocker, 11)
    assert "12 angles" in page.confirmed("start", procedure="scan", out="day/ct")
    reached.wait(60)
    page.close()
    assert eventually(lambda: console.controller.pages.absence(page.state["page"]))
    reopened = Page(console.link)
    reopened.until(lambda state: state["activity"]["progress"]["done"] == 7)
    assert (reopened.state["beam"], reopened.state["file"]) == ("on", "day/ct/scan.h5")
    assert 0.2 < reopened.state["activity"]["share"] < 0.7
    assert [image.shape for image in reopened.get("growth")["images"]] == [(6, 256), (256, 256)]
    assert reopened.post("move", into_beam=False)[0] == 409

    reopened.post("cancel")
    assert not emitting(console)  # in the middle of an exposure
    released.set()
    reopened.idle()
    assert [run["state"] for run in reopened.get("runs")["runs"]] == ["interrupted"]
    reopened.confirmed("resume", file="day/ct/scan.h5")
    assert "complete" in reopened.idle()
    assert len(px3ctl.open_run(data / "day/ct/scan.h5").frames("sample")) == 12
    assert reopened.get("growth")["views"] == 12


def test_a_screenings_map_fills_in_with_the_cnr_that_its_result_has(console, page, data, mocker):
    reached, released = held_at(console, mocker, 23)
    page.confirmed("start", procedure="screen", strategy="exhaustive", out="s")
    reached.wait(60)
    points = page.get("growth")["points"]
    assert 0 < sum(point["is_done"] for point in points) < len(points) == 6
    released.set()
    page.idle()
    best = max(point["cnr"] for point in page.get("growth")["points"])
    assert best == pytest.approx(px3ctl.open_run(data / "s/screen.h5").measured_cnr, rel=0.01)


@pytest.mark.parametrize(
    ("key", "text", "field", "words"),
    [
        ("search.current_ua", "many", "search.current_ua", "many"),
        ("search.voltage_kv", "50, 80000", "search.voltage_kv", "did you mean 80"),
        ("sample.contrast", "barium, iodin", "sample.contrast", "did you mean 'iodine'"),
        (
            "sample.materials.iodine.components_g_cm3",
            "Qq = 1",
            "sample.materials.iodine.components_g_cm3",
            "Qq",
        ),
        ("sample.materials.iodine.thickness_mm", "", "sample.materials.iodine.thickness_mm", "required"),
        ("sample.matrix.thickness_mm", "4", "sample.matrix.components_g_cm3", "needs"),
        ("analysis.regions.barium", "1:2", "analysis.regions.barium", "form"),
    ],
)
def test_an_error_is_shown_at_its_field(page, key, text, field, words):
    assert page.post("field", key=key.split("."), text=text) == (200, "")
    error = page.get("experiment")["error"]
    assert (error["field"], words in error["message"]) == (field, True)
    assert page.post("start", procedure="run", out="a")[0] == 400


def test_editing_keeps_comments_and_saving_replaces_nothing_unasked(page, data):
    edits = {
        "notes": 'two "lines"\n<b>',
        "tags": "a b, c",
        "sample.name": "123",
        "search.voltage_kv": "min = 50, max = 60, step = 10",
        "beam.filters": 'material = "Al", thickness_mm = 0.5',
        "search.exposure_s": "0,5",
    }
    for key, text in edits.items():
        page.post("field", key=key.split("."), text=text)
    page.post("material", name="salt.water", present=True)
    page.post("regions", regions={"barium": "0:9,1:5", "iodine": "0:9,11:15"})
    page.post("pin", settings=SETTINGS, modality="KES")
    assert page.post("save", name="tubes.toml") == (200, "")
    saved = px3ctl.load_experiment(data / "tubes.toml")
    assert (saved.notes, saved.tags, saved.sample.name) == (edits["notes"], ("a b", "c"), "123")
    assert (saved.search.voltage_kv, saved.search.exposure_s, saved.settings.high_kev) == ((50, 60), 0.5, 38)
    assert (len(saved.beam.filters), list(saved.sample.materials)[-1]) == (1, "salt.water")
    assert "# to tell apart" in (data / "tubes.toml").read_text()

    for field in page.get("experiment")["fields"]:  # each field reads back what it shows
        page.post("field", key=field["key"], text=field["text"])
    page.post("save", name="again.toml")
    assert px3ctl.load_experiment(data / "again.toml").model_dump() == saved.model_dump()
    assert page.post("save", name="tubes.toml")[0] == 409
    (data / "again.toml").write_text("# changed in an editor")
    assert page.post("save", name="again.toml")[0] == 409
    assert page.post("save", name="again.toml", replace=True)[0] == 200
    page.post("text", text=EXPERIMENT.replace("flat_frames = 3", "flat_frames = = 3"))
    assert page.get("experiment")["error"]["line"] == 21


def test_the_plan_and_a_tried_pair_agree_with_the_map(page):
    plan = page.get("plan")
    assert (plan["best"]["low_kev"], plan["best"]["high_kev"]) == (33, 38)
    page.post("field", key=["scan", "time_budget_s"], text="100")
    page.post("field", key=["search", "elements"], text="I, Ba")  # which no single pair tells apart
    tried = page.get("pair", voltage_kv=50, low_kev=33, high_kev=42, modality="KES")
    page.post("field", key=["search", "elements"], text="")
    assert tried["plan"]["cnr"] == pytest.approx(plan["map"]["cnr"][1][3], abs=1e-3)
    page.post("field", key=["search", "current_ua"], text="5000")
    assert page.get("plan")["error"]["field"] == "search.current_ua"


def test_a_pair_tried_under_a_time_budget_keeps_its_time_and_cnr_when_it_is_fixed(page):
    page.post("field", key=["search", "time_budget_s"], text="60")
    tried = page.get("pair", voltage_kv=50, low_kev=33, high_kev=42, modality="KES")["plan"]
    frames = {key: tried[key] for key in ("flat_frames", "sample_frames")}
    page.post("pin", settings={key: tried[key] for key in SETTINGS}, modality="KES", acquisition=frames)
    fixed = page.get("plan")["best"]
    assert (fixed["beam_time_s"], fixed["cnr"]) == pytest.approx((60, tried["cnr"]), rel=0.01)


def test_a_mask_outlives_the_drawing_of_another_region_and_gives_the_runs_cnr(console, page, data):
    mask = np.zeros((24, 256), np.uint8)
    mask[::2, 96:104] = 255
    tifffile.imwrite(data / "mask.tif", mask)
    page.post("regions", regions={"barium": "mask.tif", "iodine": "0:9,11:15"})
    page.post("regions", regions={"barium": None, "iodine": "circle:12,164,4"})
    assert 'barium = "mask.tif"' in page.get("experiment")["text"]
    page.confirmed("start", procedure="run", out="a")
    assert "complete" in page.idle()
    shown = dict(page.get("cnr", first_of="barium", second="circle:12,164,4")["cnr"])
    measured = px3ctl.open_run(data / "a/run.h5").measured_cnr
    assert float(shown["KES"].split()[0]) == pytest.approx(measured, abs=0.001)
    page.post("regions", regions={})
    assert page.get("experiment")["regions"] == {}


def test_stopping_the_motors_drops_the_moves_that_wait_in_a_live_view(console, page, mocker):
    page.live()
    reached, released = held_at(console, mocker, 1)
    reached.wait(60)
    page.post("move", angle_deg=10, relative=True)
    page.post("stop-stage")
    page.post("move", angle_deg=1, relative=True)
    released.set()
    page.until(lambda state: state["readings"]["stage"]["angle_deg"])
    assert page.state["readings"]["stage"]["angle_deg"] == 1


def test_a_live_view_without_flats_is_tested_for_overflow_when_the_sample_leaves(data):
    with console_on(data, small() | {"detector": {"rows": 8, "columns": 64, "max_count": 30}}) as console:
        page = Page(console.link)
        wide = 'matrix = { thickness_mm = 10, material = "Al" }\nname = "tubes"'
        page.post("text", text=EXPERIMENT.replace('name = "tubes"', wide))
        page.post("move", into_beam=True)
        assert eventually(lambda: console.controller.activity is None)
        page.confirmed("live", settings=SETTINGS | {"exposure_s": 0.1}, auto_flats=False)
        page.until(lambda state: state["frame"])
        page.post("move", into_beam=False)
        page.until(lambda state: "overflow" in state["notice"]["text"])
        assert not emitting(console)


def test_a_centring_does_not_outlast_the_samples_distance(console, page):
    page.confirmed("check-centring", settings=SETTINGS)
    page.idle()
    page.post("field", key=["geometry", "source_object_mm"], text="120")
    page.post("apply-centring")
    page.until(lambda state: "check the centring again" in state["notice"]["text"])
    page.idle()
    page.post("text", text="[")
    page.post("connect")
    assert eventually(lambda: console.controller.activity is None)
    assert console.controller.session.config.geometry.source_object_mm == 120


def test_closing_says_that_the_beam_is_off_and_what_can_be_resumed(console, page, data, mocker):
    reached, released = held_at(console, mocker, 4)
    page.confirmed("start", procedure="scan", out="ct")
    reached.wait(60)
    page.post("cancel")
    released.set()
    console.controller.close()
    assert console.controller.last_words.startswith(
        f"X-rays are off. What was taken is kept in {data}/ct/scan.h5"
    )


def test_it_reads_and_writes_only_under_its_data_folder(page, data):
    outside = data.parent / "outside"
    px3ctl.run(data / "tubes.toml", outside, instrument={"detector": {"rows": 4}, "simulator": {}})
    (outside / "secret.toml").write_text(EXPERIMENT)
    (outside / "curve.txt").write_text("10 1\n100 1\n")
    (data / "link").symlink_to(outside)
    (data / "linked.h5").symlink_to(outside / "run.h5")
    before = sorted(outside.iterdir())
    for folder in ("../outside", str(outside), "link"):
        refusals = [
            page.post("open", name=f"{folder}/secret.toml")[1],
            page.post("save", name=f"{folder}/new.toml")[1],
            page.post("start", procedure="scan", out=folder)[1],
            page.post("resume", file=f"{folder}/run.h5")[1],
            page.post("finish", file=f"{folder}/run.h5")[1],
            page.get("report", file=f"{folder}/run.h5")["error"],
            page.get("runs", file=f"{folder}/run.h5")["error"],
            page.get("compare", file=[f"{folder}/run.h5", "linked.h5"])["error"],
        ]
        page.post("text", text=EXPERIMENT.replace("[search]", f'absorbance = "{folder}/curve.txt"\n[search]'))
        refusals.append(page.get("experiment")["error"]["message"])
        page.post("text", text=EXPERIMENT)
        assert all("outside the" in refusal for refusal in refusals), refusals
    assert page.get("runs")["runs"] == []
    assert page.get("files")["files"] == ["tubes.toml"]
    assert sorted(outside.iterdir()) == before


def test_bad_bodies_are_refused_plainly(console, page):
    for body in (b"{", b"[]", b'{"angle_deg": "NaN"}', b'{"angel": 1}', b"[" * 5000):
        assert call(console.link, "POST", "/api/move", body, **{"X-Page": page.state["page"]})[0] == 400


def test_the_command_prints_its_link_listens_on_loopback_and_ends_on_a_signal(data, small_file):
    command = [sys.executable, "-m", "px3ctl", "console", "--instrument", small_file, "--no-browser"]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, cwd=data, stdout=pipe, stderr=pipe, text=True) as process:
        try:
            link = process.stdout.readline().strip()
            assert re.fullmatch(r"http://127\.0\.0\.1:\d+/\?token=[\w-]{43}", link)
            page = Page(link)
            page.idle()
            page.live()
            assert {end.laddr.ip for end in psutil.Process(process.pid).net_connections()} == {"127.0.0.1"}
        finally:
            process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 0
        assert process.stderr.read().endswith("X-rays are off.\n")
    assert list(data.iterdir()) == []
