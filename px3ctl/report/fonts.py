"""Finding installed fonts for the scripts that Matplotlib's own lacks."""

from __future__ import annotations

from contextlib import suppress
from functools import lru_cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

_DEFAULT = "DejaVu Sans"


def add_fallback_fonts(figure: Figure) -> None:
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            text.set_fontfamily(list(families_for(text.get_text())))


def families_for(text: str) -> tuple[str, ...]:
    """The default font, and then installed ones that have the characters it lacks."""
    families = (_family_with(character) for character in text)
    return tuple(dict.fromkeys([_DEFAULT, *filter(None, families)]))


@lru_cache(maxsize=4096)
def _family_with(character: str) -> str | None:
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal") and "Last Resort" not in font.name
    ]
    for font in sorted(fonts, key=lambda font: (font.name != _DEFAULT, "Sans" not in font.name, font.name)):
        with suppress(OSError, RuntimeError):  # removed since it was listed, or a bitmap font
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None
