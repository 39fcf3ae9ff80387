"""Users' names may have letters that Matplotlib's own font lacks."""

from functools import cache

from matplotlib.font_manager import fontManager
from matplotlib.ft2font import FT2Font

_BUNDLED = "DejaVu Sans"


def drawable(text: str) -> str:
    """With its code point in place of any letter that no installed font has."""
    return "".join(c if c == "\n" or _family(c) else f"<{ord(c):04X}>" for c in text)


def families(text: str) -> list[str]:
    """The fonts to fall back on."""
    return [family for family in dict.fromkeys(map(_family, text)) if family]


@cache
def _family(letter: str) -> str | None:
    if letter.isascii():
        return _BUNDLED if letter.isprintable() else None
    return next((name for name, path in _regular_fonts() if ord(letter) in _letters(path)), None)


@cache
def _regular_fonts() -> list[tuple[str, str]]:
    fonts = {
        font.name: font.fname
        for font in fontManager.ttflist
        if font.style == "normal" and font.weight == 400 and "Last Resort" not in font.name
    }
    return sorted(
        fonts.items(), key=lambda font: (font[0] != _BUNDLED, "Sans" not in font[0], font)
    )


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
