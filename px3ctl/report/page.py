"""Self-contained HTML from sections of facts, tables and figures."""

from __future__ import annotations

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.resources import files

import jinja2
import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from px3ctl.report.table import Facts, Table

_RIGHT_TO_LEFT = re.compile(r"[\u0590-\u08ff]+(?: [\u0590-\u08ff]+)*")
_DEFAULT_FONT = "DejaVu Sans"


@dataclass(frozen=True)
class Chapter:
    title: str
    note: str = ""
    facts: Facts = field(default_factory=list)
    tables: Sequence[Table] = ()
    figures: Sequence[Callable[[], Figure]] = ()
    """Drawn one at a time, to keep memory low."""


@contextmanager
def style() -> Iterator[None]:
    """Users' names are plain text in plots, whatever dollars or scripts they hold."""
    settings = {
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 9,
        "axes.titlesize": 10,
        "figure.dpi": 100,
    }
    with mpl.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout")
        yield


def _png(draw: Callable[[], Figure]) -> str:
    buffer = io.BytesIO()
    with style():
        figure = draw()
        _add_fallback_fonts(figure)
        figure.savefig(buffer, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return base64.b64encode(buffer.getvalue()).decode()


def _isolated(value: object) -> object:
    """Words written from right to left would otherwise reverse the numbers that follow them."""
    return (
        _RIGHT_TO_LEFT.sub("\u2067\\g<0>\u2069", value)
        if type(value) is str and not value.isascii()
        else value
    )


def render(
    title: str,
    sections: Sequence[Chapter],
    warnings: Sequence[str] = (),
    *,
    simulated: bool = False,
    page: bool = True,
) -> str:
    """A whole page, or with `page=False` a fragment for a notebook."""
    environment = jinja2.Environment(
        autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined, finalize=_isolated
    )
    template = environment.from_string(files("px3ctl.report").joinpath("page.html").read_text("utf-8"))
    return template.render(
        title=title, sections=sections, warnings=warnings, simulated=simulated, page=page, png=_png
    )


def _add_fallback_fonts(figure: Figure) -> None:
    """Use installed fonts for the scripts that Matplotlib's own lacks."""
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(list(families_for(text.get_text())))


def families_for(text: str) -> tuple[str, ...]:
    """The default font, and then installed ones that have the characters it lacks."""
    families = (_family_with(character) for character in text)
    return tuple(dict.fromkeys([_DEFAULT_FONT, *filter(None, families)]))


@lru_cache(maxsize=4096)
def _family_with(character: str) -> str | None:
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal") and "Last Resort" not in font.name
    ]
    for font in sorted(
        fonts, key=lambda font: (font.name != _DEFAULT_FONT, "Sans" not in font.name, font.name)
    ):
        with suppress(OSError, RuntimeError):  # removed since it was listed, or a bitmap font
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None
