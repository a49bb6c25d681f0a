"""The console at full size in a real browser, and the list of runs."""

from __future__ import annotations

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

from playwright.sync_api import Page, expect, sync_playwright

import px3ctl
from benchmarks.common import PHANTOM, Row, fastest
from benchmarks.wire import served
from px3ctl.console.feed import Feed
from px3ctl.console.server import Console, running
from px3ctl_drivers.pixirad_box.link import BoxBursts

_LIVE_EXPOSURE_S = 0.05
_LIVE_S = 10
_FRAMES = 150
_RUNS = 1000
_EXPERIMENT = PHANTOM.read_text("utf-8").partition("[search]")[0] + (
    "[settings]\nvoltage_kv = 50\ncurrent_ua = 100\nexposure_s = 0.1\nlow_kev = 33\nhigh_kev = 38\n"
    f"[acquisition]\nflat_frames = 10\nsample_frames = {_FRAMES}\n"
)
_NOTE_IMAGES = """() => {
    window.drawn = [];
    const image = document.getElementById("image");
    const note = () => {
        const number = Number(image.dataset.number);
        requestAnimationFrame(() => drawn.push([number, Date.now()]));
    };
    new MutationObserver(note).observe(image, { attributeFilter: ["data-number"] });
}"""


@contextmanager
def _console() -> Iterator[tuple[Console, Page]]:
    """The box is another process that keeps real time, as a real one does."""
    with tempfile.TemporaryDirectory() as name, served(1, "sim-box") as keys, sync_playwright() as playwright:
        folder = Path(name)
        (folder / "phantom.toml").write_text(_EXPERIMENT, "utf-8")
        quiet = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        with running(px3ctl.load_instrument(keys), folder / "phantom.toml", folder) as console:
            page = browser.new_page(viewport={"width": 1366, "height": 680})
            page.goto(console.link)
            expect(page.locator("[name=voltage_kv]")).to_have_value("50", timeout=60_000)
            yield console, page


@contextmanager
def _exposure_starts() -> Iterator[dict[int, float]]:
    """By the number of each image, when the box was told to take it."""
    began_s: dict[int, float] = {}
    running_s = collected_s = 0.0
    start, collect, add = BoxBursts.start, BoxBursts.collect, Feed.add

    def timed_start(bursts: BoxBursts, *arguments: Any) -> None:
        nonlocal running_s
        running_s = time.time()
        start(bursts, *arguments)

    def timed_collect(bursts: BoxBursts, *arguments: Any) -> Any:
        nonlocal collected_s
        collected_s = running_s
        return collect(bursts, *arguments)

    def timed_add(feed: Feed, shot: px3ctl.Shot) -> None:
        add(feed, shot)
        if feed.latest is not None and shot.kind != "flat":
            began_s[feed.latest.number] = collected_s

    with (
        mock.patch.multiple(BoxBursts, start=timed_start, collect=timed_collect),
        mock.patch.object(Feed, "add", timed_add),
    ):
        yield began_s


def live_view() -> list[Row]:
    with _exposure_starts() as began_s, _console() as (_, page):
        page.fill("[name=exposure_s]", str(_LIVE_EXPOSURE_S))
        page.click("[data-image=KES]")
        page.click("#live-start")
        page.click("#question-yes")
        while len(began_s) < 30:
            page.wait_for_timeout(100)
        page.evaluate(_NOTE_IMAGES)
        taken = len(began_s)
        page.wait_for_timeout(1000 * _LIVE_S)
        taken = len(began_s) - taken
        drawn = page.evaluate("drawn")
    rate = len(drawn) / _LIVE_S
    delays_s = [drawn_ms / 1000 - began_s[number] for number, drawn_ms in drawn if number in began_s]
    delay_s = statistics.quantiles(delays_s, n=20)[-1]
    return [
        Row(
            "Full-size KES images in the console",
            f"{rate:.1f} a second",
            f"{taken / _LIVE_S:.1f} frames of {_LIVE_EXPOSURE_S:g} s taken",
            rate * _LIVE_S / taken,
            "10 a second or more",
            rate >= 10,
        ),
        Row(
            "From the start of an exposure to its image on the page, 95th percentile",
            f"{delay_s:.3f} s",
            f"{_LIVE_EXPOSURE_S:g} s (the exposure)",
            delay_s / _LIVE_EXPOSURE_S,
            "under 0.3 s",
            delay_s < 0.3,
        ),
    ]


def watching() -> list[Row]:
    """The same run with no page open, with one that shows its images, and with one that is frozen."""
    durations_s: dict[str, list[float]] = {"no": [], "watching": [], "stalled": []}
    lost = 0
    with _console() as (console, page):
        for index, name in enumerate([*durations_s] * 2):
            _run_with(console, page, name, f"{index}")
            run = px3ctl.open_run(console.controller.folder.root / f"{index}/run.h5")
            times_s = run.table["time_s"][run.table["good"] & (run.table["kind"] == "sample")]
            durations_s[name].append(times_s[-1] - times_s[0])
            lost += _FRAMES - times_s.size
    alone_s = min(durations_s.pop("no"))
    return [
        Row(
            f"{_FRAMES} frames of 0.1 s with a {name} page",
            f"{min(seconds):.2f} s, {lost} lost",
            f"{alone_s:.2f} s with no page",
            min(seconds) / alone_s,
            "under 1.02, none lost",
            min(seconds) / alone_s < 1.02 and not lost,
        )
        for name, seconds in durations_s.items()
    ]


def _run_with(console: Console, page: Page, name: str, out: str) -> None:
    page.goto(console.link)
    page.click("[data-tab=run]")
    page.wait_for_timeout(1000)
    if page.locator("#take-control").is_visible():
        page.click("#take-control")
    page.fill("#out", out)
    page.click("#start")
    page.click("#question-yes")
    expect(page.locator("#progress-text")).to_contain_text("flat frames", timeout=60_000)
    debugger = page.context.new_cdp_session(page)
    if name == "no":
        page.goto("about:blank")
    elif name == "stalled":
        debugger.send("Debugger.enable")
        debugger.send("Debugger.pause")
    while console.controller.activity is not None:
        time.sleep(0.5)
    debugger.detach()


def listing() -> list[Row]:
    """The whole command, start-up included, against opening each file with `px3ctl.open_run`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        first = px3ctl.run(PHANTOM, folder / "0").file
        paths = [first]
        for index in range(1, _RUNS):
            paths.append(folder / f"{index}" / "run.h5")
            paths[-1].parent.mkdir()
            paths[-1].hardlink_to(first)
        command = [sys.executable, "-m", "px3ctl", "list", name]
        ours_s, plain_s = fastest(
            lambda: subprocess.run(command, check=True, capture_output=True),
            lambda: [px3ctl.open_run(path).measured_cnr for path in paths],
            repeats=3,
        )
    work = f"`px3ctl list` of {_RUNS} runs"
    return [
        Row(
            work,
            f"{ours_s:.2f} s",
            f"{plain_s:.2f} s (opening each)",
            ours_s / plain_s,
            "under 2 s",
            ours_s < 2,
        )
    ]
