"""The report as HTML, with no scripts and nothing to fetch."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jinja2

from ppci_nb.report import overview, topics
from ppci_nb.report.figure import image
from ppci_nb.report.topic import Records, Section


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("ppci_nb.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )


def fragment(records: Records) -> str:
    """The report for a notebook's output."""
    record, sections = records["overview"], topics.sections(records)
    plots = topics.plots(records)
    template = _environment().get_template("report.html")
    return template.render(
        overview=record,
        top=overview.headline(record),
        fitting=overview.fitting(record),
        version=records["provenance"]["versions"]["ppci_nb"],
        doubts=topics.doubts(records),
        parts=[section for section in sections if section.verdict is None],
        checks=[section for section in sections if section.verdict is not None],
        picture=lambda kind: image(plots[kind]()),
    )


def page(records: Records, body: str) -> str:
    """A document of its own around a fragment."""
    record = records["overview"]
    template = _environment().get_template("page.html")
    return template.render(title=f"{record['estimand']} of {record['outcome']}", body=body)


def section_html(section: Section, plot: Callable[[str], Any]) -> str:
    """One section alone, in the report's style. `plot` gives the figure for each of its kinds."""
    template = _environment().get_template("section.html")
    return template.render(section=section, picture=lambda kind: image(plot(kind)))
