import re
import shlex

import pytest

import px3ctl
from support import EXAMPLES, ROOT, small

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.DOTALL)


def test_the_tutorial_does_what_it_says(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in zip(("bench.toml", "map.toml"), blocks("tutorial.md", "toml"), strict=True):
        (tmp_path / name).write_text(text)
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        program, *arguments = shlex.split(line)
        assert (program, cli(*arguments)[0]) == ("px3ctl", 0), line
    first, second = (px3ctl.open_run(f"{name}/run.h5") for name in ("first", "second"))
    assert "calibrate" in first.summary["warnings"][-1]
    assert second.plan.high_kev == first.plan.high_kev - 1
    assert second.measured_cnr == pytest.approx(second.predicted_cnr, rel=0.05)
    assert second.summary["analysis"]["amount_mg_cm2"]["brine"]["I"]["value"] == pytest.approx(12.2, rel=0.03)
    assert (tmp_path / "second/air/KES.tif").exists()
    brine, rock, _ = px3ctl.open_volume("map/volume.h5").summary["regions"]
    assert [brine["mean"]["I"], rock["mean"]["I"]] == pytest.approx([153, 0], abs=1.5)


def test_the_api_page_runs(tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(EXAMPLES)
    monkeypatch.setattr("px3ctl.api.acquire.load_instrument", lambda _: px3ctl.load_instrument(small()))
    names = {}
    exec("".join(blocks("api.md", "python") + blocks("scripting.md", "python")), names)
    assert names["kes"].shape == names["flats"].shape[2:] == (40, 256)
    assert names["last"].shape == (2, 2, 40, 256)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
