"""The command line: parse, call, print. Heavy modules are imported inside the commands."""

from __future__ import annotations

from px3ctl.cli import operate
from px3ctl.cli.common import app, run_app

__all__ = ["main"]


def main() -> None:
    raise SystemExit(run_app())
