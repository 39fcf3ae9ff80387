"""Between a typed line and its words. Nothing is expanded, so `$` and braces arrive intact."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ppci_nb.errors import InputError

_IN_QUOTES = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
# A quote inside a word is a letter, as in mother's_age. So is the # of a column called #visits.
_TOKEN = re.compile(
    rf"""(?P<skip>\#(?:[ \t].*)?$|^[ \t]*\#.*|\\$)
       | (?P<flag>--[\w-]+=)?(?:(?P<quoted>(?:{_IN_QUOTES})+)(?!\S)|(?P<open>["'].*))
       | (?P<bare>(?:\\[ ]|\S)+)""",
    re.VERBOSE | re.MULTILINE,
)
_NEEDS_NO_QUOTES = re.compile(r"-?[\w./][\w./:+=-]*")


class Quoted(str):
    """A word in quotes, which is never taken for a flag or for a variable's name."""


@dataclass(frozen=True)
class Token:
    word: str
    start: int
    end: int
    closed: bool = True


def scan(text: str) -> Iterator[Token]:
    """The words of a line that may be unfinished, with their places."""
    for match in _TOKEN.finditer(text):
        if match["flag"]:
            yield Token(match["flag"][:-1], *match.span("flag"))
        if match["quoted"]:
            pieces = re.findall(_IN_QUOTES, match["quoted"])
            yield Token(Quoted("".join(map(_unquote, pieces))), *match.span("quoted"))
        elif match["open"]:
            yield Token(Quoted(match["open"][1:]), *match.span("open"), closed=False)
        elif match["bare"]:
            yield Token(match["bare"].replace("\\ ", " "), *match.span())


def split(text: str) -> list[str]:
    tokens = list(scan(text))
    for token in tokens:
        if not token.closed:
            raise InputError(
                f"The quote that opens {text[token.start : token.end]} must be closed at the end "
                "of a word. Write a quote inside quotes with a backslash before it.",
                code="bad-command",
            )
    return [token.word for token in tokens]


def quote(word: str) -> str:
    """The spelling that `split` reads back as this word."""
    if not isinstance(word, Quoted) and word != "-h" and _NEEDS_NO_QUOTES.fullmatch(word):
        return word
    mark = "'" if '"' in word and "'" not in word else '"'
    return mark + word.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def _unquote(piece: str) -> str:
    return re.sub(rf"\\([\\{piece[0]}])", r"\1", piece[1:-1])
