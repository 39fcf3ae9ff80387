"""A table in LaTeX, laid out so that nothing runs off the page."""

import math
import re
from collections.abc import Iterator, Sequence

from ppci_nb.report.paper.exhibit import Exhibit, Panel, Row, one_line
from ppci_nb.report.paper.tex_text import escaped, stand_ins, width_of, with_stand_ins

# In ems, for the text width of the article class: at the usual size, and at \footnotesize.
_LINE, _SMALL_LINE, _GAP = 32.5, 38.5, 0.7
_MAX_NAME, _MIN_NAME, _MIN_WORDS = 15.0, 7.5, 6.0
# A float cannot break across pages. It would lose its last rows without an error.
_MAX_LINES = 42
_UNBROKEN = 4


def table(exhibit: Exhibit, label: str | None) -> str:
    layout = _Layout(exhibit)
    caption = _caption(exhibit.caption, label)
    notes = [f"{escaped(note)}\\par" for note in exhibit.notes]
    is_long = layout.lines > _MAX_LINES
    body = [*(layout.over_pages if is_long else layout.floating)(caption, notes)]
    needs = f"% Needs \\usepackage{{booktabs{',longtable' * is_long}}}"
    return "\n".join([needs, *stand_ins("".join(body)), *body]) + "\n"


def _caption(text: str, label: str | None) -> str:
    full = escaped(text)
    listed = "" if with_stand_ins(full) == full else f"[{{{with_stand_ins(full)}}}]"
    caption = f"\\caption{listed}{{{full}}}" if full or label else ""
    return caption + (f"\\label{{{label}}}" if label else "")


class _Layout:
    """Words wrap, then the type shrinks, and last the columns that do not fit go underneath."""

    def __init__(self, exhibit: Exhibit) -> None:
        self._exhibit = exhibit
        figures = [row for panel in exhibit.panels for row in panel.rows]
        widest = _widest([exhibit.header, *figures, *exhibit.footer])
        least = [_MIN_NAME, *(max(width, _MIN_WORDS) for width in _widest(figures)[1:])]
        self._widths = list(map(min, widest, least))
        self._blocks = self._split()
        # What room is left spares the names some wrapping, and then the other words.
        for columns, most in (([0], _MAX_NAME), (range(1, len(widest)), math.inf), ([0], math.inf)):
            for column in columns:
                used = max(self._width(block) for block in self._blocks if column in block)
                room = self._widths[column] + max(_SMALL_LINE - used, 0)
                self._widths[column] = min(widest[column], most, room)
        is_tight = max(map(self._width, self._blocks)) > _LINE
        self._size = [r"\footnotesize"] * is_tight + [r"\setlength{\tabcolsep}{3pt}"]

    def _width(self, columns: Sequence[int]) -> float:
        return sum(self._widths[column] + _GAP for column in columns) - _GAP

    def _split(self) -> list[list[int]]:
        """The columns of each tabular, in as few as fit and as evenly as can be."""
        others = range(1, len(self._widths))
        for count in others:
            size = math.ceil(len(others) / count)
            blocks = [[0, *others[start : start + size]] for start in range(0, len(others), size)]
            if max(map(self._width, blocks)) <= _SMALL_LINE:
                break
        return blocks

    @property
    def lines(self) -> float:
        rows = [*self._exhibit.rows, self._exhibit.header]
        body = sum(max(math.ceil(width_of(row[0]) / (self._widths[0] or 1)), 1) for row in rows)
        notes = sum(math.ceil(width_of(note) / _SMALL_LINE) for note in self._exhibit.notes)
        return len(self._blocks) * (body + 2) + notes

    def floating(self, caption: str, notes: Sequence[str]) -> Iterator[str]:
        yield from filter(None, [r"\begin{table}[htbp]", caption, r"\smallskip", *self._size])
        for columns in self._blocks:
            yield f"\\begin{{tabular*}}{{\\linewidth}}{{{_alignment(columns)}}}"
            yield from (*self._head(columns), *self._body(columns))
            yield r"\end{tabular*}\par\smallskip"
        yield from (r"\footnotesize", *notes, r"\end{table}")

    def over_pages(self, caption: str, notes: Sequence[str]) -> Iterator[str]:
        yield from (r"\begingroup", *self._size)
        yield r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}\setlength{\LTpost}{3pt}"
        for place, columns in enumerate(self._blocks):
            if place or not caption:  # Every longtable takes a number, caption or not.
                yield r"\addtocounter{table}{-1}"
            yield f"\\begin{{longtable}}{{{_alignment(columns)}}}"
            if caption and not place:
                yield from (caption + r"\\", *self._head(columns), r"\endfirsthead")
            yield from (*self._head(columns), r"\endhead", *self._body(columns, r"\\*"))
            yield r"\end{longtable}"
        yield from (r"\footnotesize\setlength{\parindent}{0pt}", *notes, r"\endgroup\bigskip")

    def _head(self, columns: Sequence[int]) -> list[str]:
        return [r"\toprule", self._row(self._exhibit.header, columns, "b") + r" \\", r"\midrule"]

    def _body(self, columns: Sequence[int], unbroken: str = r"\\") -> Iterator[str]:
        """`unbroken` ends a row that the next one must follow on the same page."""
        filled = [(panel.heading, _estimates(panel, columns)) for panel in self._exhibit.panels]
        for number, (heading, estimates) in enumerate(pair for pair in filled if pair[1]):
            if number:
                yield r"\addlinespace"
            if heading:
                text = _boxed(heading, _LINE, r"\raggedright", "t")
                yield f"\\multicolumn{{{len(columns)}}}{{@{{}}l}}{{\\itshape {text}}} {unbroken}"
            for place, (*upper, last) in enumerate(estimates):
                if place and upper:
                    yield r"\addlinespace[2pt]"
                yield from (f"{self._row(row, columns, 't')} {unbroken}" for row in upper)
                yield self._row(last, columns, "t") + r" \\"
        if self._exhibit.footer:
            yield r"\midrule"
        yield from (f"{self._row(row, columns, 't')} {unbroken}" for row in self._exhibit.footer)
        yield r"\bottomrule"

    def _row(self, row: Row, columns: Sequence[int], anchor: str) -> str:
        line = " & ".join(
            _boxed(row[n], self._widths[n], r"\raggedleft" if n else r"\raggedright", anchor)
            for n in columns
        )
        # After \\ or a rule, these would be read as its argument.
        return "{}" + line if line.startswith(("[", "*", "(")) else line


def _widest(rows: Sequence[Row]) -> list[float]:
    return [max(map(width_of, column)) for column in zip(*rows, strict=True)]


def _alignment(columns: Sequence[int]) -> str:
    return r"@{\extracolsep{\fill}}l" + "r" * (len(columns) - 1) + "@{}"


def _estimates(panel: Panel, columns: Sequence[int]) -> list[list[Row]]:
    """The rows of each estimate that has any figure in these columns."""
    estimates: list[list[Row]] = []
    for row in panel.rows:
        if row[0] or not estimates:
            estimates.append([])
        estimates[-1].append(row)
    return [rows for rows in estimates if any(rows[0][column] for column in columns[1:])]


def _boxed(text: str, width: float, side: str, anchor: str) -> str:
    """Wrapped if it is too wide, and then within a word if need be."""
    if width_of(text) <= width:
        return escaped(text)
    words = [
        _breakable(word) if _widest_part(word) > width else escaped(word)
        for word in one_line(text).split()
    ]
    return f"\\parbox[{anchor}]{{{width:.1f}em}}{{{side}\\strut {' '.join(words)}\\strut}}"


def _widest_part(word: str) -> float:
    """TeX breaks after a hyphen by itself."""
    return max(map(width_of, re.split(r"(?<=\w-)(?=\w)", word)))


def _breakable(word: str) -> str:
    pieces = (word[at : at + _UNBROKEN] for at in range(0, len(word), _UNBROKEN))
    return r"\allowbreak{}".join(map(escaped, pieces))
