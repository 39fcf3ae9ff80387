"""The result's fields, text, HTML and plots."""

import gc
import json
import pickle
import subprocess
import sys
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import ppci_nb as ppci
from ppci_nb import wording
from ppci_nb.display.plots import compare_figure
from ppci_nb.report import topics
from tests.report.studies import dosed, fit, grouped, observed, people, typical, words

KINDS = "groups overlap weights balance samples residuals stability influence estimate variance"
MARKUP, TEX = "<img src=x onerror=alert(1)>", "$x_{$"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_fields_agree_in_every_form():
    result = typical()
    assert (result.n_labeled, result.n_unlabeled, result.kappa) == (600, 3000, 600 / 3600)
    assert result.ci == pytest.approx(result.estimate + 1.96 * result.se * np.array([-1, 1]), 0.02)
    row, fields = result.summary().loc["ATE"], json.loads(json.dumps(result.to_dict()))
    assert (row.estimate, row.se, row.low, row.high) == (result.estimate, result.se, *result.ci)
    assert (fields["estimate"], fields["ci"]) == (result.estimate, list(result.ci))
    assert [group["estimate"] for group in fields["groups"]] == result.groups.estimate.tolist()
    assert result.groups.index.tolist() == ["east", "west"]
    assert fit(observed()).groups is None
    assert f"ATE = {result.estimate:.3f}" in str(result)
    assert "600 labeled rows and the 3,000 unlabeled rows together" in words(result)


def test_the_population_and_the_assumption_follow_the_scenario():
    gappy = words(fit(observed(1500).assign(y=lambda rows: rows.y.where(rows.c < 0.5))))
    assert "all 1,500 rows, with or without an outcome" in gappy
    assert "Missing at random" in gappy
    carried = words(fit(observed(), people(900), target="unlabeled"))
    assert "in the population behind the 900 unlabeled rows" in carried
    assert "One outcome model" in carried
    alone = words(fit(observed(), estimand=ppci.ATT("d")))
    assert "among rows with d = 1" in alone
    assert "One outcome model" not in alone


@pytest.mark.arviz
def test_the_page_is_self_contained_and_has_every_plot_with_alt_text(tmp_path):
    page = typical().to_html(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == page
    tags = Page(page).tags
    images = [attributes for tag, attributes in tags if tag == "img"]
    assert len(images) == len(KINDS.split()) + 1
    assert set(topics.plots(typical()._records)) == {*KINDS.split(), "estimators", "table", "gain"}
    assert all(image["src"].startswith("data:") and len(image["alt"]) > 40 for image in images)
    assert not {"script", "link", "iframe"} & {tag for tag, _ in tags}
    assert "url(" not in page
    assert "Pareto k is" in page


@pytest.mark.arviz
def test_hostile_names_stay_text():
    names = {"a": MARKUP, "b": TEX, "c": "年齢\x1b[2J", "d": f"d{TEX}", "y": f"y{TEX}{MARKUP}"}

    def renamed(rows):
        return rows.assign(g=np.where(rows.c > 0, MARKUP, TEX)).rename(columns=names)

    options = {"outcome": names["y"], "estimand": ppci.ATE(names["d"]), "by": "g"}
    result = fit(renamed(observed()), renamed(people(2000, shift=3)), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        page = Page(result._repr_html_())
        compare_figure({TEX: result, MARKUP: result}).canvas.draw()
    assert not any("onerror" in attributes for _, attributes in page.tags)
    assert MARKUP in page.text
    assert TEX in page.text
    assert "mathjax_ignore" in page.tags[0][1]["class"]
    assert "\x1b" not in str(result)
    for kind in ("balance", "samples", "groups"):
        texts = {text.get_text().removeprefix("g = ") for text in result.plot(kind).findobj(Text)}
        assert {MARKUP, TEX} <= texts


@pytest.mark.arviz
def test_hundreds_of_covariates_and_many_rows_stay_small(tmp_path):
    def wide(rows):
        noise = np.random.default_rng(len(rows)).normal(size=(len(rows), 300))
        return rows.join(pd.DataFrame(noise).add_prefix("a long name of a survey item, number "))

    for result in (
        fit(wide(observed(800)), wide(people(1000)), loss="squared"),
        fit(observed(100_000), people(200_000), loss="squared"),
    ):
        assert len(result.to_html()) < 300_000
        assert len(pickle.dumps(result)) < 150_000
        assert len(str(result).splitlines()) < 90


DEGENERATE = {
    "no covariates": lambda: fit(observed()[["d", "y"]]),
    "a bare mean": lambda: fit(observed()[["y"]], people(50), estimand=ppci.Mean()),
    "no noise": lambda: fit(observed().assign(y=lambda rows: rows.d), people(100)),
    "tiny": lambda: fit(observed(14, treated=lambda rows, u: np.arange(14) % 2), people(2)),
    "huge units": lambda: fit(
        dosed().assign(y=lambda r: 1e15 + 1e13 * r.y), estimand=ppci.AME("d")
    ),
    "zero weights": lambda: fit(observed().assign(w=np.arange(600) % 3), weights="w"),
    "five arms": lambda: fit(grouped(observed()).assign(d=np.arange(600) % 5), by="side"),
}


@pytest.mark.arviz
@pytest.mark.parametrize("case", DEGENERATE)
def test_degenerate_studies_report_quietly(case):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = DEGENERATE[case]()
        json.dumps(result.to_dict(), allow_nan=False)
        repr(result.diagnostics)
        text = Page(result.to_html()).text + str(result)
        for kind in {"overlap", "samples", "stability"} & set(topics.plots(result._records)):
            assert result.plot(kind).alt
    assert not {"nan", "nan%", "inf", "None"} & set(text.replace(".", " ").split())


def test_plots_leave_matplotlib_alone_and_draw_in_threads():
    before = dict(matplotlib.rcParams)
    results = {"first": typical(), "doubted": fit(observed(60))}
    with ThreadPoolExecutor(2) as pool:
        figures = list(pool.map(compare_figure, [results] * 2))
        pictures = list(pool.map(lambda figure: figure._repr_png_()[0], figures))
    assert pictures[0] == pictures[1]
    assert dict(matplotlib.rcParams) == before
    (axes,) = figures[0].axes
    assert isinstance(figures[0], Figure)
    ends = [segment[:, 0].tolist() for segment in axes.collections[0].get_segments()]
    assert ends == [list(result.ci) for result in results.values()]
    assert axes.get_legend_handles_labels()[1] == ["has warnings"]


def test_an_unknown_plot_lists_the_known():
    with pytest.raises(
        ppci.InputError, match=r"Did you mean 'balance'\? It has estimate, gain, table, groups, "
    ):
        typical().plot("balanse")


def test_the_first_report_imports_nothing_heavy():
    code = (
        "import sys, ppci_nb as ppci; rows = ppci.datasets.star().data;"
        "r = ppci.estimate(rows, outcome='score', estimand=ppci.ATE('small_class'),"
        "predictions='early_score'); r.to_dict(); repr(r); r._repr_html_();"
        "heavy = {'arviz', 'matplotlib', 'sklearn', 'scipy.stats', 'jax', 'h5py'};"
        "print(*heavy & set(sys.modules))"
    )
    root = __file__.rpartition("tests")[0]
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert (run.returncode, run.stdout.strip()) == (0, ""), run.stderr


def test_a_result_lets_go_of_the_tables_and_pickles_without_them():
    data, other = observed(), people(60_000)
    alive = weakref.ref(other)
    policy = ppci.APE("d", policy=lambda rows: (rows.a > 0) * 1, baseline=0)
    result = fit(data, other, estimand=policy, loss="squared")
    del other
    gc.collect()
    assert alive() is None
    assert str(pickle.loads(pickle.dumps(result))) == str(result)
    assert result.options["unlabeled"] == "a DataFrame"
    assert "like b" in str(result.sensitivity(benchmark="b"))


@pytest.mark.parametrize(
    ("value", "precision", "text"),
    [
        (8102.44, 1121.0, "8,102"),
        (3.49612, 0.526, "3.496"),
        (-0.00001, 0.5, "0.000"),
        (1.23456e-9, 2e-11, "1.2346e-09"),
        (1e9 + 0.25, 0.1, "1,000,000,000.250"),
        (-1.4167e40, 0.9, "-1.42e+40"),
        (2.0, 0.0, "2.00"),
        (0.0, None, "0"),
        (float("nan"), 1.0, "n/a"),
    ],
)
def test_numbers_show_the_digits_that_their_error_warrants(value, precision, text):
    assert wording.number(value, precision) == text


def test_the_text_says_what_its_p_value_tests():
    assert str(typical()).splitlines()[1].endswith(" against zero")
