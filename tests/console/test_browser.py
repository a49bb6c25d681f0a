"""The page in a real browser."""

import http.server
import re
import shutil
import threading

import pytest
from playwright.sync_api import expect, sync_playwright

import px3ctl
from console.client import console_on, emitting
from support import small
from wire.rig import eventually

MARKUP = "<img src=x onerror=\"document.title='owned'\"><script>document.title='owned'</script>"
WIRE = small(rows=8, driver="sim-wire", wire={"speed": 20})
expect.set_options(timeout=45_000)


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("the console's browser tests need Chromium on the PATH")
    quiet = [
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=quiet)


@pytest.fixture
def open_page(browser, monkeypatch):
    monkeypatch.setattr("px3ctl.console.access.SILENT_S", 60)  # a busy test machine is no silent page
    context = browser.new_context(viewport={"width": 1366, "height": 680})
    context.set_default_timeout(60_000)
    errors = []
    context.on("weberror", lambda error: errors.append(error.error))

    def open_page(link):
        page = context.new_page()
        page.goto(link)
        return page

    yield open_page
    context.close()
    assert errors == []


def confirm(page, button):
    page.click(button)
    expect(page.locator("#question")).to_contain_text("Switch X-rays on?")
    page.click("#question-yes")


def start_live(page):
    expect(page.locator("[name=voltage_kv]")).to_have_value("50")
    page.fill("[name=exposure_s]", "0.3")
    confirm(page, "#live-start")
    expect(page.locator("#beam")).to_contain_text("X-RAYS ON")
    expect(page.locator("#image-caption")).to_contain_text(re.compile(r"^50 kV"))


def draw_rectangle(page, rows, columns):
    page.locator("#image").scroll_into_view_if_needed()
    box = page.locator("#image").bounding_box()
    scale = box["width"] / 256
    top = box["y"] + (box["height"] - 24 * scale) / 2
    page.mouse.move(box["x"] + columns[0] * scale, top + rows[0] * scale)
    page.mouse.down()
    page.mouse.move(box["x"] + columns[1] * scale, top + rows[1] * scale)
    page.mouse.up()


def test_from_the_first_look_to_the_report(open_page, tmp_path):
    with console_on(tmp_path, small(rows=24, sample_offset_mm=[0.5, -0.3], axis_offset_px=4)) as console:
        page = open_page(console.link)
        expect(page.locator("#beam")).to_have_text("X-rays off")
        start_live(page)
        expect(page.locator("#exposure")).to_contain_text(re.compile(r"Lowest transmission\s*[56]\d\.\d%"))
        expect(page.locator("#readings")).to_contain_text("emitting, 50 kV, 100 µA")

        page.click("[data-tab=align]")
        confirm(page, "#check-centring")
        expect(page.locator("#centring")).to_contain_text(re.compile(r"\+(3\.[89]|4\.[012]) pixels"))
        page.click("#apply-centring")
        expect(page.locator("#at-centring_y_mm")).to_have_text(re.compile(r"^0\.(2[789]|3[012])"))
        confirm(page, "#check-centring")
        expect(page.locator("#centring")).to_contain_text("the sample is centred")

        page.click("[data-tab=plan]")
        page.locator("#map").click(position={"x": 160, "y": 40})
        expect(page.locator("#tried-text")).to_contain_text("thresholds 33 and 42 keV")
        confirm(page, "#tried-live")
        expect(page.locator("#image-caption")).to_contain_text(re.compile(r"^50 kV.* and 4[12]"))
        draw_rectangle(page, (1, 23), (96, 104))
        draw_rectangle(page, (1, 23), (160, 168))
        expect(page.locator("#regions-cnr")).to_contain_text("barium against iodine")
        measured = re.search(r"KES (\S+)", page.inner_text("#regions-cnr"))[1]
        predicted = page.inner_text("#tried-text").split()[-1]
        assert float(measured) == pytest.approx(float(predicted), rel=0.3)
        page.fill('[data-field="sample.name"]', MARKUP)
        page.fill('[data-field="search.current_ua"]', "lots")
        page.keyboard.press("Tab")
        expect(page.locator('[data-field="search.current_ua"]')).to_have_attribute("aria-invalid", "true")
        page.fill('[data-field="search.current_ua"]', "100")
        page.keyboard.press("Tab")
        expect(page.locator("#form .error")).to_have_count(0)
        page.click("#file-save")
        expect(page.locator("#file-save")).to_have_text("Saved")

        page.click("[data-tab=run]")
        page.fill("#out", "first")
        page.click("#start")
        expect(page.locator("#question-text")).to_contain_text(MARKUP)
        page.click("#question-yes")
        page.click("#open-latest")
        report = page.frame_locator("#report")
        expect(report.locator("h1")).to_have_text(f"Run: {MARKUP}")
        expect(report.locator("img").first).to_be_visible()
        expect(page.locator("#runs")).to_contain_text(MARKUP)
        assert (page.title(), page.locator("img").count()) == ("X-rays off · px3ctl", 0)
    run = px3ctl.open_run(tmp_path / "first/run.h5")
    assert run.summary["analysis"]["regions"] == {"barium": "1:23,96:104", "iodine": "1:23,160:168"}
    assert run.measured_cnr == pytest.approx(run.predicted_cnr, rel=0.15)
    assert px3ctl.load_experiment(tmp_path / "tubes.toml").sample.name == MARKUP


def test_beam_off_during_a_move_a_trip_and_a_closed_page(open_page, tmp_path):
    with console_on(tmp_path, WIRE | {"stage": {"rotation_deg_s": 0.1}}) as console:
        servers = console.controller.session.instrument.servers
        page = open_page(console.link)
        start_live(page)
        expect(page.locator("#readings")).to_contain_text("°C")
        page.click("[data-tab=align]")
        page.click("text=270°")
        assert eventually(lambda: servers.stage.angle_deg > 0.1)
        page.click("#beam-off")
        expect(page.locator("#beam")).to_have_text("X-rays off")
        assert not emitting(console)
        assert servers.stage.angle_deg < 270
        page.click("#stop-stage")

        page.click("[data-tab=live]")
        start_live(page)
        servers.faults.inject("interlock")
        expect(page.locator("#notice")).to_contain_text("interlock is open")
        servers.faults.clear("interlock")
        expect(page.locator("#readings")).to_contain_text("ready")
        page.reload()
        expect(page.locator("#beam")).to_have_text("X-rays off")
        assert list(servers.tube.commands).count("XON") == 2

        page.close()
        page = open_page(console.link)
        if page.locator("#take-control").is_visible():
            page.click("#take-control")
        start_live(page)
        page.close()
        assert eventually(lambda: not emitting(console))
        page = open_page(console.link)
        expect(page.locator("#notice")).to_contain_text("its page closed")
    expect(page.locator("#beam")).to_have_text("BEAM UNKNOWN")


def test_no_token_and_a_foreign_origin_are_refused(open_page, tmp_path):
    elsewhere = http.server.HTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler)
    threading.Thread(target=elsewhere.serve_forever, daemon=True).start()
    with console_on(tmp_path) as console, elsewhere:
        own = open_page(console.link)
        start_live(own)
        base, token = console.link.split("/?token=")
        expect(open_page(base).locator("body")).to_contain_text("with its token")
        foreign = open_page(f"http://127.0.0.1:{elsewhere.server_port}/")
        outcome = foreign.evaluate(
            """async ([base, token]) => {
                const blind = { method: "POST", mode: "no-cors" };
                await fetch(`${base}/api/beam-off?token=${token}`, blind).catch(() => {});
                const socket = new WebSocket(`${base.replace("http", "ws")}/socket?token=${token}`);
                return new Promise((done) => (socket.onmessage = socket.onerror = ({ type }) => done(type)));
            }""",
            [base, token],
        )
        assert (outcome, emitting(console)) == ("error", True)
        elsewhere.shutdown()
