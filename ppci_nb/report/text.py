"""The report for a terminal."""

import textwrap
from collections.abc import Iterable

from ppci_nb.display.topic import Records, Section, Table
from ppci_nb.report import overview, topics

_WIDTH = 88


def render(records: Records) -> str:
    record, sections = records["overview"], topics.sections(records)
    top, trust, warnings = (
        overview.headline(record),
        topics.trust(records),
        topics.warnings(records),
    )
    ahead, opening, parts = topics.layout(records, sections)
    first_row = [
        [
            _printable(f"{top['estimand']} = {top['estimate']}"),
            f"{top['interval_name']} {top['interval']}, {top['se_name']} {top['se']}"
            + ("" if ahead else f", {top['p_value']} against {top['null']}"),
        ],
        _wrapped(record["meaning"]),
        *map(_opening, opening),
    ]
    doubts = _wrapped(trust)
    if warnings:
        listed = [_wrapped(trust, "  "), *(_wrapped(text, "  ! ") for text in warnings)]
        doubts = _block("Warnings", listed)
    blocks = [
        *([*map(_part, ahead), doubts, *first_row] if ahead else [*first_row, doubts]),
        *map(_part, parts),
        _block("Assumptions", (_wrapped(text, "  - ") for text in record["assumptions"])),
        _block("Checks", (_check(section) for section in sections if section.verdict)),
        _block("Notes", (_wrapped(note, "  - ") for note in record["notes"])),
        _block(
            "How it was fitted",
            (_wrapped(text, f"  {name}: ") for name, text in overview.fitting(record).items()),
        ),
    ]
    return "\n\n".join("\n".join(lines) for lines in blocks if lines)


def section_text(section: Section) -> str:
    """One section alone."""
    paragraphs = filter(None, [section.advice, *section.explanation])
    blocks = [_part(section), *(_wrapped(text, "  ") for text in paragraphs)]
    return "\n\n".join("\n".join(lines) for lines in blocks)


def table(cells: Table) -> list[str]:
    rows = [[_printable(cell) for cell in row] for row in (cells.header, *cells.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def _opening(section: Section) -> list[str]:
    picture = section.intervals.lines() if section.intervals else []
    advice = _wrapped(f"What would help. {section.advice}", "  ") if section.advice else []
    return _block(section.title, [picture, _wrapped(section.finding, "  "), advice])


def _part(section: Section) -> list[str]:
    return _block(section.title, [_wrapped(section.finding, "  "), *map(table, section.tables)])


def _check(section: Section) -> list[str]:
    return _wrapped(f"{section.title}. {section.finding}", f"  {section.verdict:<8}")


def _block(title: str, items: Iterable[list[str]]) -> list[str]:
    lines = [line for item in items for line in item]
    return [_printable(title), *lines] if lines else []


def _wrapped(text: str, first: str = "") -> list[str]:
    return textwrap.wrap(
        _printable(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_on_hyphens=False,
    )


def _printable(text: str) -> str:
    """A column's name must not send control codes to the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)
