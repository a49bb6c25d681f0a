"""`px3ctl console`: one web page for the person at the instrument. docs/console.md describes it."""

from px3ctl.console.server import serve

__all__ = ["serve"]
