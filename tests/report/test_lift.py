"""A lift is a percentage where people read it, and a plain number where programs do."""

from functools import cache

import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.wording import Notation
from tests.report.paper.fits import QUICK, hiding


@cache
def lift():
    options = {"estimand": ppci.ATE("d", scale="lift"), "by": "side", "predictions": "y_hat"}
    return analyse(hiding("y"), **QUICK | options)


@pytest.mark.parametrize(
    ("value", "se", "text"),
    [
        (0.1234, 0.02, "+12.3%"),
        (-0.1234, 0.004, "-12.34%"),
        (25, 9, "+2,500.0%"),
        (0, 0.1, "0.0%"),
        (float("inf"), 0.1, "inf"),
    ],
)
def test_its_notation(value, se, text):
    assert Notation(is_lift=True).number(value, se) == text


def test_every_text_has_the_percentage():
    result = lift()
    for shown in (
        *(result, result._repr_html_(), result.to_markdown(), result.to_latex().replace("\\", "")),
        *(result.plan(), result.sensitivity(), ppci.compare({"a": result})),
    ):
        assert f"{result.estimate:+.1%}" in str(shown) and f"{result.estimate:.3f}" not in str(
            shown
        )
    assert f"{result.table.estimate[3]:+.1%}" in str(result)
    assert f"{result.estimate:+.2%} | " in result.to_markdown(digits=2)
    assert f" {result.table.estimate[1]:.2f} | " in result.to_markdown(digits=2)
    gap = result.difference("east", "west")
    assert f"{gap.estimate:+.1%}" in str(gap) and "percentage points" in gap.to_markdown()
    assert "%" not in str(result.difference(1, 2)).replace("95%", "")
    assert result.to_dict()["estimate"] == result.table.estimate[0] == result.estimate < 1


def test_every_axis_has_percentages():
    figures = [lift().plot(kind, width=3.3) for kind in ("table", "groups", "gain")]
    for figure in (*figures, ppci.compare({"a": lift()}).plot()):
        figure.canvas.draw()
        assert {tick.get_text()[-1] for tick in figure.axes[0].get_xticklabels()} == {"%"}
