"""Plain text as LaTeX that prints it unchanged, with any engine and font encoding."""

import re
import unicodedata

from ppci_nb.report.paper.exhibit import one_line

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho varsigma "
    "sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATH = {
    "−": "-",
    "<": "<",
    ">": ">",
    "∞": r"\infty",
    "∪": r"\cup",
    "×": r"\times",
    "±": r"\pm",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "†": r"{}^\dagger",
    "‡": r"{}^\ddagger",
    **{
        chr(ord(first) + place): f"\\{name}" if len(name) > 1 else f"\\mathrm{{{name}}}"
        for first, names in (("α", _GREEK), ("Α", _CAPITALS))
        for place, name in enumerate(names.split())
        if name != "-"
    },
}
# LaTeX's first font encoding, which is still the default, lacks these.
_T1_SYMBOLS = {
    "ð": "dh",
    "Ð": "DH",
    "þ": "th",
    "Þ": "TH",
    "đ": "dj",
    "Đ": "DJ",
    "ŋ": "ng",
    "Ŋ": "NG",
    "«": "guillemotleft",
    "»": "guillemotright",
    "‹": "guilsinglleft",
    "›": "guilsinglright",
    '"': "textquotedbl",
    "„": "quotedblbase",
    "‚": "quotesinglbase",
}
_COMMANDS = {
    **{sign: f"\\{sign}" for sign in "_%&#${}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "–": "--{}",
    "—": "---{}",
    "‘": "{}`{}",
    "’": "'{}",
    "“": "{}``",
    "”": "''{}",
    "…": r"\dots{}",
    **{sign: f"${math}$" for sign, math in _MATH.items()},
    **{sign: f"\\UseTextSymbol{{T1}}{{\\{name}}}" for sign, name in _T1_SYMBOLS.items()},
    **{
        letter: f"{{\\fontencoding{{T1}}\\selectfont\\k{{{base}}}}}"
        for letter, base in zip("ąĄęĘįĮųŲǫǪ", "aAeEiIuUoO", strict=True)
    },
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331",
        "`'^~=u.\"rHvdcb",
        strict=True,
    )
)
_RAISED = "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED, "-0123456789")
_PIECE = re.compile(f"(?P<power>[{_RAISED}]+)|(?P<ligature>-(?=[-–—])|,(?=,)|'(?=['”]))|.")
_LAST_LATIN_1 = "ÿ"


def escaped(text: str) -> str:
    return _PIECE.sub(_piece, _composed(text))


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", one_line(text))


def _piece(found: re.Match[str]) -> str:
    if found["power"]:
        return f"$^{{{found[0].translate(_LOWERED)}}}$"
    return found[0] + "{}" if found["ligature"] else _COMMANDS.get(found[0], found[0])


def stand_ins(source: str) -> list[str]:
    """Lines that keep pdfLaTeX from stopping at a letter of `source` that it has no font for.

    They do nothing where the document can set that letter, as with XeLaTeX or babel.
    """
    letters = sorted({letter for letter in source if letter > _LAST_LATIN_1})
    lines = [
        f"\\ifcsname u8:\\detokenize{{{letter}}}\\endcsname\\else\\expandafter"
        f"\\gdef\\csname u8:\\detokenize{{{letter}}}\\endcsname{{{_stand_in(letter)}}}\\fi"
        for letter in letters
    ]
    remark = "% A letter that pdfLaTeX has no font for prints as its code. XeLaTeX can set it."
    return [remark, *lines] if lines else []


def with_stand_ins(source: str) -> str:
    """For text that is set before `stand_ins` take effect, as in a list of tables."""
    return "".join(_stand_in(c) if c > _LAST_LATIN_1 else c for c in source)


def _stand_in(letter: str) -> str:
    parts = unicodedata.normalize("NFD", letter)
    if parts[0].isascii() and (accent := _ACCENTS.get(parts[1:])):
        return f"\\{accent}{{{parts[0]}}}"
    return f"{{[U+{ord(letter):04X}]}}\\allowbreak{{}}"


def width_of(text: str) -> float:
    """Roughly, in ems of Computer Modern."""
    return sum(map(_letter_width, _composed(text)))


def _letter_width(letter: str) -> float:
    if letter in " .,:;'[]|ijl" or letter in _RAISED:
        return 0.31
    if letter in "()frst":
        return 0.39
    if letter.isupper() or letter in "mw%&#@=+<>∞∪−×≤≥…":
        return 0.85 if letter in "MWm%@∞…" else 0.78
    is_coded = letter > _LAST_LATIN_1 and letter not in _COMMANDS and "U+" in _stand_in(letter)
    return 4.5 if is_coded else 0.52
