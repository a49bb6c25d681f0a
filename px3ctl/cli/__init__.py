"""The command line: parse, call, print. Heavy modules are imported inside the commands."""

from __future__ import annotations

import importlib

from px3ctl.cli.common import run_app

# Importing a module registers its commands, in the order that --help lists them.
for _module in ("plan", "acquire", "analyze", "browse", "operate"):
    importlib.import_module(f"px3ctl.cli.{_module}")


def main() -> None:
    raise SystemExit(run_app())
