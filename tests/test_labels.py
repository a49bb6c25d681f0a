"""A tomography engineer finds the field's words by searching the help, the reports and the manual."""

import pytest

import px3ctl
from support import ROOT

FIXTURES = ROOT / "tests" / "fixtures"


@pytest.mark.parametrize("words", ["flat field", "centre of rotation", "basis materials"])
def test_the_help_and_the_tutorial_use_the_fields_words(cli, words):
    for text in (cli("reconstruct", "--help")[1], (ROOT / "docs" / "tutorial.md").read_text("utf-8")):
        assert words in " ".join(text.split())


def test_the_reports_of_a_scan_and_a_volume_use_the_fields_words():
    scan = str(px3ctl.open_run(FIXTURES / "v2" / "scan.h5"))
    for label in ("Flat field", "Basis materials", "Exposure per view, s"):
        assert label in scan
    assert "Centre of rotation" in str(px3ctl.open_volume(FIXTURES / "volume-v1.h5"))
