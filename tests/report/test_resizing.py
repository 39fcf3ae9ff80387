"""Plots fit a journal's column, and save with fonts that a journal accepts."""

import re
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import pytest
from matplotlib.text import Text

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.display.figure import message
from ppci_nb.report import topics
from ppci_nb.report.resizing import resized
from tests.report.paper.fits import QUICK, compared, fit, study

LONG = "household income in $1,000s, before $ taxes"


def texts(figure):
    """Those that are drawn."""
    found = [text for legend in figure.legends for text in legend.get_texts()]
    for axes in figure.axes:
        found.append(axes.title)
        for axis in (axes.xaxis, axes.yaxis):
            low, high = sorted(axis.get_view_interval())
            ticks = zip(axis.get_ticklocs(), axis.get_ticklabels(), strict=False)
            found += [axis.label, *(text for at, text in ticks if low <= at <= high)]
    return [text for text in found if text.get_visible() and text.get_text()]


def assert_fits(figure, width):
    figure.draw_without_rendering()
    assert figure.get_figwidth() == width and figure.get_figheight() < 9
    boxes = [(text.get_text(), text.get_window_extent()) for text in texts(figure)]
    page = figure.bbox.padded(0.5)
    assert [n for n, b in boxes if not (page.contains(*b.min) and page.contains(*b.max))] == []
    assert [(m, n) for (m, a), (n, b) in combinations(boxes, 2) if a.padded(-0.5).overlaps(b)] == []
    assert min(text.get_fontsize() for text in figure.findobj(Text) if text.get_text()) >= 7
    assert min(axes.get_position().width for axes in figure.axes) * width > 1.3


def test_every_plot_of_a_result_fits_a_column():
    rows = study().rename(columns={"income": LONG}).assign(y=lambda rows: 1e5 * rows.y[:400])
    result = analyse(rows, **QUICK | {"covariates": ["age", LONG], "by": "side"})
    for kind in topics.plots(result._records):
        assert_fits(result.plot(kind, width=3.3), 3.3)
    for answer in (result.projection(), result.curve(LONG), result.plan(effect=2e4)):
        assert_fits(answer.plot(width=3.3), 3.3)


@pytest.mark.parametrize("kind", ["weak", "did", "dose", "short", "names", "fieller"])
def test_other_results_fit_a_column(kind):
    assert_fits(fit(kind).plot(width=3.3), 3.3)


@pytest.mark.parametrize("width", [3.3, 7])
def test_comparisons_fit(width):
    names = {f"{LONG} {kind}": fit(kind) for kind in ("short", "long", "logistic")}
    for both in (ppci.compare({n[-20:]: own for n, own in names.items()}), compared("odds", "did")):
        assert_fits(both.plot(width=width), width)


@pytest.mark.filterwarnings("error")
def test_a_message_in_place_of_a_plot_wraps():
    figure = resized(message("There is nothing to show here. " * 3), 3.3)
    figure.draw_without_rendering()
    box = figure.axes[0].texts[0].get_window_extent()
    assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


def test_vector_files(tmp_path):
    figure, before = fit("names").plot(width=3.3), dict(matplotlib.rcParams.copy())
    for name in ("f.pdf", "f.svg"):
        figure.savefig(tmp_path / name)
    with pytest.raises(OSError, match="absent"):
        figure.savefig(tmp_path / "absent" / "f.pdf")
    assert dict(matplotlib.rcParams.copy()) == before
    pdf = (tmp_path / "f.pdf").read_bytes()
    assert b"/FontFile2" in pdf and b"/Type3" not in pdf and b"/Subtype /Image" not in pdf
    assert float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", pdf)[1]) == pytest.approx(3.3 * 72)
    assert ElementTree.parse(tmp_path / "f.svg").getroot().get("width") == "237.6pt"


@pytest.mark.parametrize("width", [0, 85, "single", True, float("nan")])
def test_a_bad_width(width):
    with pytest.raises(ppci.InputError, match="inches"):
        fit("plain").plot(width=width)
