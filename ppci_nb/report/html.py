"""The report as HTML, with no scripts and nothing to fetch."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jinja2

from ppci_nb.display.topic import Records, Section
from ppci_nb.report import overview, topics


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("ppci_nb.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def fragment(records: Records, every_plot: bool = False) -> str:
    """The report for a notebook's output.

    Plots take most of its time, so by default a folded check only names its plots, unless it is
    about the posterior.
    """
    record, sections = records["overview"], topics.sections(records)
    plots = topics.plots(records)
    ahead, opening, parts = topics.layout(records, sections)
    template = _environment().get_template("report.html")
    return template.render(
        overview=record,
        top=overview.headline(record),
        fitting=overview.fitting(record),
        version=records["provenance"]["versions"]["ppci_nb"],
        trust=topics.trust(records),
        warnings=topics.warnings(records),
        ahead=ahead,
        opening=opening,
        parts=parts,
        flagged=[section for section in sections if section.verdict in ("note", "warning")],
        passed=[section for section in sections if section.verdict == "ok"],
        is_drawn=lambda kind: every_plot or kind in topics.OF_THE_POSTERIOR,
        picture=lambda kind: _image(plots[kind]()),
    )


def page(records: Records, body: str) -> str:
    """A document of its own around a fragment."""
    record = records["overview"]
    template = _environment().get_template("page.html")
    return template.render(title=f"{record['estimand']} of {record['outcome']}", body=body)


def section_html(section: Section, plot: Callable[[str], Any]) -> str:
    """One section alone, in the report's style. `plot` gives the figure for each of its kinds."""
    template = _environment().get_template("section.html")
    return template.render(section=section, picture=lambda kind: _image(plot(kind)))


def _image(figure: Any) -> str:
    from ppci_nb.display.figure import image

    return image(figure)
