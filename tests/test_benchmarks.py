"""The benchmarks' summaries, their writer, and their blocks. `.ci/run figures` runs them."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from benchmarks import __main__ as command
from benchmarks import headline, pages
from benchmarks.designs import Study
from benchmarks.harness import FIGURES, FIRST_SEED, Figure, Run
from benchmarks.methods import Answer, Summary, from_ends, score

PAGE = (
    "Before\n<!-- figure: a -->\nold\n<!-- end -->\nBetween\n<!-- figure: b -->\nb\n<!-- end -->\n"
)


def answer(estimates, warnings=()):
    """Standard errors are 1, and intervals 4 wide."""
    values = np.ravel(estimates)
    table = pd.DataFrame({"estimate": values, "se": 1.0, "low": values - 2, "high": values + 2})
    return Answer(table, warnings)


def test_a_summary_equals_the_hand_calculation():
    answers = [answer(1), answer(-3), answer(4), answer(-4, ["poor-overlap"]), None]
    found = Summary.of(pd.DataFrame([score(Study({}, 0.0), own) for own in answers]))
    # The refusal is a miss with no error. Only the third is gross and has no warning.
    assert (found.draws, found.coverage, found.warned, found.silent) == (5, 0.2, 0.2, 1)
    assert (found.error, found.width) == pytest.approx((np.sqrt((1 + 9 + 16 + 16) / 4), 4))
    assert found.over(found._replace(width=5)) == {"Error": "1.00", "Width": "0.80"}
    assert found.cells("Coverage", "Warns") == {"Coverage": "0.20", "Warns": "20%"}


def test_rows_are_scored_each_or_jointly_in_the_units_of_the_study():
    three = answer([0, 3, 99])
    assert score(Study({}, [0, 0]), three)["covers"] == 0.5
    assert score(Study({}, [0, 0], is_joint=True), three)["covers"] == 0
    scaled = score(Study({}, lambda rows: [0, 0], unit=2), three)
    assert (scaled["width"], scaled["squared_error"]) == (2, 9 / 2 / 4)
    wider = three.table.assign(simultaneous_low=[-3, 0, 96], simultaneous_high=[3, 6, 102])
    assert score(Study({}, [0, 0, 99]), Answer(wider))["together"] == 1


def test_methods_share_seeded_draws_and_the_method_says_which():
    run = Run()
    near, far = run.records(
        lambda rng: Study({}, rng.normal()), 19, lambda _: from_ends(-1, 1), lambda _: answer(9)
    )
    truths = [np.random.default_rng(FIRST_SEED + k).normal() for k in range(19)]
    np.testing.assert_allclose([-near.first_error, 9 - far.first_error], [truths, truths])
    assert run.method([]) == f"19 draws from seed {FIRST_SEED}; Monte Carlo error of coverage 0.050"


def test_a_benchmark_that_is_always_refused_fails():
    with pytest.raises(RuntimeError, match="refused"):
        Run().records(lambda rng: Study({}, 0), 2, lambda study: None)


def test_a_table_leaves_missing_cells_blank():
    text = pages.table([{"a": "1"}, {"a": "2", "b": "3"}])
    assert text == "| a | b |\n|---|---|\n| 1 |  |\n| 2 | 3 |"


def test_writing_touches_only_its_block_and_is_idempotent(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(PAGE)
    for _ in range(2):
        pages.write(page, "a", r"new \1")
        assert page.read_text() == PAGE.replace("old", "\nnew \\1\n")


@pytest.mark.parametrize(
    "text", ["None\n", PAGE + PAGE, PAGE.replace("old\n<!-- end -->", ""), "<!-- figure: a -->\n"]
)
def test_a_missing_or_repeated_marker_is_an_error(tmp_path, text):
    page = tmp_path / "page.md"
    page.write_text(text)
    with pytest.raises(pages.MarkerError, match=r"page.md needs one line <!-- figure: a -->"):
        pages.write(page, "a", "new")
    assert page.read_text() == text


def test_a_figure_that_lacks_its_needs_is_left_as_it_is(tmp_path, monkeypatch, capsys):
    (tmp_path / "page.md").write_text(PAGE)
    monkeypatch.setattr(command, "DOCS", tmp_path)
    monkeypatch.setitem(FIGURES, "a", Figure(None, "page.md", ["absent-peer"], ["absent.csv"]))
    command.main(["a", "--data", str(tmp_path)])
    assert capsys.readouterr().out == "a is left as it is, for lack of absent-peer, absent.csv.\n"
    assert (tmp_path / "page.md").read_text() == PAGE


def test_each_figure_has_one_block_and_each_block_a_figure():
    paths = [pages.ROOT / "README.md", *command.DOCS.glob("*.md")]
    blocks = [
        (n, path.name) for path in paths for n in pages.MARKER.findall(path.read_text("utf-8"))
    ]
    expected = [(name, figure.page) for name, figure in FIGURES.items()]
    assert Counter(blocks) == Counter(
        [*expected, ("headline", "README.md"), ("hardware", "speed.md")]
    )


def test_the_headline_is_of_the_stored_values():
    assert headline.bullets(headline.stored()) in (pages.ROOT / "README.md").read_text("utf-8")
