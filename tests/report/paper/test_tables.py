"""A result's table says what the result does, in Markdown and in compiled LaTeX."""

import numpy as np
import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.report.paper import markdown, tex_text
from ppci_nb.report.paper.numbers import Digits, points
from tests.report.paper.fits import KINDS, NAMES, QUICK, compared, fit, one_line, study
from tests.report.paper.reading import compiled, number, parsed, pieces


def figures(result, **options):
    """The rows that have estimates, by their headers."""
    header, *rows = parsed(result.to_markdown(**options))[0]
    return [dict(zip(header, row, strict=True)) for row in rows if row[1]]


def notes(result):
    return " ".join(parsed(result.to_markdown())[1])


@pytest.mark.parametrize("kind", KINDS)
def test_every_estimate_and_warning_is_printed(kind):
    result = fit(kind)
    printed, sets = figures(result), result.diagnostics["fieller_sets"]
    assert len(printed) == len(result.table)
    for row, true in zip(printed, result.table.itertuples(), strict=True):
        _, estimate, se, interval = list(row.values())[:4]
        close = {"abs": 0.051 * true.se or 0.01}
        assert number(estimate) == pytest.approx(true.estimate, **close) or true.se > 100
        assert number(se) == pytest.approx(true.se, rel=0.051, abs=1e-9)
        wanted = sets.get(true.Index, [(true.low, true.high)])
        assert np.ravel(pieces(interval)) == pytest.approx(np.ravel(wanted), **close)
    assert all(f"Warning: {one_line(warning)}" in notes(result) for warning in result.warnings)
    assert f"{result.n_labeled:,}" in notes(result)


def test_each_kind_of_interval_is_named():
    assert "90% CI" in figures(fit("unsplit"))[0]
    assert "95% CrI" in figures(fit("version-1-bayes"))[0]
    assert "confidence" not in notes(fit("version-1-bayes"))
    ratio, mean, _ = figures(fit("fieller"))
    assert ratio[""] == "Ratio for d (1 vs 0)†" and len(pieces(ratio["95% CI"])) == 2
    assert "† Fieller’s" in notes(fit("fieller")) and "ratio of 1" in notes(fit("fieller"))
    assert mean["p"] == ""
    assert "†† The Anderson–Rubin" in notes(fit("weak")) and "Fieller" not in notes(fit("weak"))
    assert figures(fit("quantiles"))[1]["95% CI"].endswith(", ∞)")
    assert figures(fit("version-2-quantiles"))[0][""] == "Quantile, q = 0.2‡"


def test_rows_are_named_and_counted():
    rows = [row[0] for row in parsed(fit("everything").to_markdown())[0]]
    assert rows[1::4] == ["All", "side = east", "side = west"]
    assert [row[""] for row in figures(fit("did"))][:2] == ["Overall", "Event time −2"]
    assert [row[""] for row in figures(fit("classes"))] == ["calm", "happy", "sad"]
    assert "500 labeled and 400 unlabeled rows for visits" in notes(fit("outcomes"))
    assert "to the unlabeled rows’ population" in notes(fit("two tables"))
    assert "Clustered by school (40 clusters with labels)" in notes(fit("everything"))


@pytest.mark.parametrize(
    ("estimate", "se", "printed"),
    [
        (1.23456, 0.0996, "1.23"),
        (-0.0004, 0.25, "0.00"),
        (-8065.4, 1234.0, "−8,065"),
        (1.234e-9, 2.1e-10, "1.23 × 10⁻⁹"),
        (5.678e15, 3.3e14, "5.68 × 10¹⁵"),
        (12.3456, 0.0, "12.3"),
        (np.inf, np.nan, "∞"),
    ],
)
def test_digits_follow_the_standard_error(estimate, se, printed):
    assert Digits.of(estimate, se, []).number(estimate) == printed


def test_points_of_a_curve_stay_apart():
    assert points([0.5, 0.999]) == ["0.5", "0.999"]
    assert len(set(points(list(1e6 + np.arange(20) / 300)))) == 20


def test_options(tmp_path):
    result = fit("plain")
    assert figures(result, digits=5)[0]["Estimate"] == f"{result.estimate:.5f}"
    text = result.to_markdown(tmp_path / "t.md", caption="50% *of* it")
    assert (tmp_path / "t.md").read_text("utf-8") == text
    assert parsed(text)[1][0] == "Table: 50% *of* it"
    assert "caption" not in result.to_latex(caption="")
    for bad in ({"digits": -1}, {"digits": 1.5}, {"caption": 3}, {"label": "a}b"}, {"path": 3}):
        with pytest.raises(ppci.InputError, match=next(iter(bad))):
            result.to_latex(**bad)


def test_follow_ups_have_tables_with_the_warnings_of_their_fit():
    result = analyse(study()[:60], **QUICK)
    assert result.warnings
    with pytest.warns(ppci.PPCIWarning):
        answers = [result.projection(), result.curve("age"), result.learn_policy(depth=1)]
    for answer in answers:
        printed = [number(row["Estimate"]) for row in figures(answer, digits=6)]
        assert printed == pytest.approx(list(answer.table.estimate), abs=1e-6)
        assert all(warning in notes(answer) for warning in answer.warnings)
    assert str(answers[2].rule) in notes(answers[2])


def test_names_stay_text_in_markdown():
    assert [row[""] for row in figures(fit("names"))][:-1] == list(map(one_line, NAMES))
    side_by_side = ppci.compare(dict.fromkeys(NAMES, fit("plain")))
    assert parsed(side_by_side.to_markdown())[0][0][1:] == list(map(one_line, NAMES))
    signs = np.array(list("ab 1_*[]()<>\\`|&#;:!~é"))
    for text in map("".join, np.random.default_rng(0).choice(signs, (500, 8))):
        table = f"| a |\n|---|\n| {markdown.escaped(text)} |"
        assert parsed(table)[0][1] == [one_line(text)]


def test_latex_compiles_and_reads_back(tmp_path):
    wide = compared("plain", "unsplit", "odds", "weak", "short", "long", "everything")
    tables = [*map(fit, KINDS), compared("short", "long", "logistic"), wide]
    body = [own.to_latex(label=f"tab:{n}") + r"\clearpage" for n, own in enumerate(tables)]
    body += [rf"See table \ref{{tab:{len(tables) - 1}}}.", fit("plain").to_latex(caption="Last")]
    text, log = compiled("\n".join([*body, fit("everything").methods(format="latex")]), tmp_path)
    assert "Overfull" not in log and "too large" not in log
    assert f"See table {len(tables)}." in text and f"Table {len(tables) + 1}: Last" in text
    squeezed = "".join(text.split()).replace("-", "")
    for name in NAMES:
        assert "".join(name.split()).replace("-", "") in squeezed
    assert "`q`--" in text and "95%confidenceintervalsuseStudent’st" in squeezed
    for result in tables[: len(KINDS)]:
        for row in figures(result):
            assert "".join("".join(list(row.values())[1:4]).split()) in squeezed
    assert "Weakinstrument" in squeezed


def test_any_letter_compiles_with_no_packages_for_it(tmp_path):
    codes = [*range(32, 0x250), *range(0x370, 0x460), *range(0x2010, 0x2050), 0x5E74, 0x1F600]
    letters = " ".join(map(chr, codes))
    table = fit("plain").to_latex(caption="年 ą")
    rest = tex_text.escaped(letters)
    table += "\n".join([*tex_text.stand_ins(rest), rest])
    assert "年" in table and tex_text.escaped("β_1 ≤ 2") == r"$\beta$\_1 $\leq$ 2"
    text, _ = compiled(r"\listoftables" + table, tmp_path, preamble=r"\usepackage{lmodern}")
    assert "[U+5E74]" in text and "β" in text
