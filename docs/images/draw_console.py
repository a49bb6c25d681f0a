"""Takes the manual's picture of the console, on the simulator. It needs Playwright and Chromium.

python docs/images/draw_console.py
"""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

import px3ctl
from px3ctl.console.server import running

HERE = Path(__file__).parent

if __name__ == "__main__":
    expect.set_options(timeout=120_000)
    experiment = HERE.parents[1] / "examples" / "sandstone_core.toml"
    with (
        tempfile.TemporaryDirectory() as folder,
        running(px3ctl.load_instrument("sim"), experiment, Path(folder)) as console,
        sync_playwright() as playwright,
    ):
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": 1366, "height": 680})
        page.goto(console.link)
        expect(page.locator("[name=voltage_kv]")).not_to_have_value("")
        page.click("#live-start")
        page.click("#question-yes")
        expect(page.locator("#image-caption")).to_contain_text("°")
        page.wait_for_timeout(10_000)
        page.screenshot(path=HERE / "console.png")
