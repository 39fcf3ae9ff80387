"""A formula with a placeholder for each name and quoted text.

The parsers then meet only plain words, so a column may be called `class`, `Sepal.Length` or `µg`.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

_PIECE = re.compile(
    r"""`(?P<name>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<kept>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|and|or|not|True|False|\.)(?![\w.])
    | (?P<called>[\w.]+)\s*(?=\(|=(?!=))
    | (?P<word>[\w.]+)""",
    re.VERBOSE,
)
_PLACEHOLDER = re.compile(r"\b_\d+_\b")


@dataclass(frozen=True)
class Masked:
    formula: str
    names: dict[str, str]
    texts: dict[str, str]
    written: dict[str, str]

    @classmethod
    def of(cls, formula: str) -> Masked:
        names: dict[str, str] = {}
        texts: dict[str, str] = {}
        written: dict[str, str] = {}

        def mask(piece: re.Match[str]) -> str:
            if piece["kept"] or piece["called"]:
                return piece[0] if piece["kept"] else piece["called"]
            placeholder = f"_{len(written)}_"
            written[placeholder] = piece[0]
            if piece["text"]:
                texts[placeholder] = piece["text"][1:-1]
            else:
                names[placeholder] = piece["name"] or piece["word"]
            return f" {placeholder} "

        # R writes a power with ^, which Python would give the precedence of a bitwise or.
        masked = " ".join(_PIECE.sub(mask, formula).replace("^", "**").split())
        return cls(masked, names, texts, written)

    def restore(self, masked: str) -> str:
        return _PLACEHOLDER.sub(lambda found: self.written.get(found[0], found[0]), masked)
