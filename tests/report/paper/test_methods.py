"""The methods text says what was done and nothing else, and cites only that."""

import re
from dataclasses import dataclass, replace

import pytest

import ppci_nb as ppci
from ppci_nb.analysis import analyse
from ppci_nb.estimands import declaration
from ppci_nb.estimands.declaration import Words
from ppci_nb.report.migrations import procedure_of_version_3
from tests.report.paper.fits import KINDS, NAMES, QUICK, fit, hiding, one_line, panel, study
from tests.report.paper.reading import parsed

# Each phrase, and the only results that may have it.
ONLY_IN = {
    "van der Laan and Rubin, 2006": {"everything"},
    "sampling weights in w": {"everything"},
    "known, as recorded in chance": {"everything"},
    "averaged over 2 random splits": {"everything", "version-1-groups"},
    "clustered by": {"everything", "did"},
    "Kallus and Mao": {"everything", "rate", "version-2-quantiles"},
    "denominator visits served": {"rate"},
    "Angelopoulos et al.": {"short", "predicted treatment", "version-2-coefficients"},
    "lacked d.": {"predicted treatment"},
    "Fieller (1954)": {"fieller", "version-2"},
    "log scale": {"odds", "rate", "version-2"},
    "Anderson and Rubin": {"weak"},
    "Imbens and Angrist": {"weak"},
    "Woodruff": {"quantiles", "version-2-quantiles"},
    "Callaway": {"did"},
    "a panel": {"did"},
    "period with those not yet treated": {"did"},
    "Yiu et al.": {"version-1-bayes"},
    "2 chains of 30 draws": {"version-1-bayes"},
    "credible": {"version-1-bayes"},
    "without cross-fitting": {"unsplit"},
    "Ridge(alpha=3)": {"unsplit"},
    "90% confidence": {"unsplit"},
    "least squares": {"long", "names"},
    "a logistic regression of": {"logistic", "version-2-coefficients"},
    "transported from the study": {"two tables"},
    "from two samples": {"two tables", "version-1-groups", "version-1-bayes"},
    "within each level of side": {"everything", "version-1-groups", "version-1-bayes", "version-2"},
    "500 labeled and 400 unlabeled observations for visits": {"outcomes"},
    "spline with 4 knots": {"dose"},
    "each class of mood": {"classes"},
    "finite-sample term": {"version-2"},
    "no intercept": set(),
    "None": set(),
}


@pytest.mark.parametrize("kind", KINDS)
def test_it_says_what_was_done(kind):
    result = fit(kind)
    account, *_ = result.methods().split("\n\n")
    assert {phrase for phrase in ONLY_IN if phrase in account} == {
        phrase for phrase, kinds in ONLY_IN.items() if kind in kinds
    }
    is_textbook = kind in ("long", "names", "logistic", "did")
    assert ("cross-fit" in account) != is_textbook
    assert f"{result.n_labeled:,} " in account and "version 0.1.0" in account
    assert all(one_line(warning) in result.methods() for warning in result.warnings)


@pytest.mark.parametrize("kind", KINDS)
def test_the_references_are_those_cited(kind):
    text, _, listed = fit(kind).methods().partition("\n\nReferences\n\n")
    cited = re.findall(
        r"((?:van der )?[A-Z]\w+)(?: et al\.| and [\w’]+)?(?:, | \()(\d{4}[ab]?)\b", text
    )
    entries = re.findall(r"^([^,\n]+),.*? \((\d{4}[ab]?)\)\.", listed, re.MULTILINE)
    assert sorted(set(cited)) == sorted(entries)


@pytest.mark.parametrize("kind", ["everything", "short", "weak", "did", "outcomes"])
def test_a_loaded_result_says_the_same(kind, tmp_path):
    fit(kind).save(tmp_path / "fit.nc")
    assert ppci.load(tmp_path / "fit.nc").methods() == fit(kind).methods()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind.startswith("version")])
def test_a_file_without_the_optional_record_cites_the_same(kind):
    records = dict(fit(kind)._records)
    del records["procedure"]
    records["procedure"] = procedure_of_version_3(records)
    older, newer = ppci.Result(records).methods(), fit(kind).methods()
    then, now = ({*text.partition("References")[2].split("\n")} for text in (older, newer))
    # No release that lacked the record used those intervals.
    assert then == {work for work in now if not work.startswith("Zou, G. Y. and Donner")}
    assert ("clustered by" in older) == ("clustered by" in newer) and "None" not in older


@pytest.mark.parametrize("is_known", [True, False])
def test_an_estimand_with_only_a_title_is_written_up(is_known, monkeypatch, tmp_path):
    monkeypatch.setattr(declaration, "_DEFINED", dict(declaration._DEFINED))

    @dataclass(frozen=True)
    class F1(ppci.Mean):
        words = Words("F1 score")

        def bind(self, study, smooth):
            question = super().bind(study, smooth)
            return replace(question, name="F1", phrase="the F1 score of y", means={})

    result = analyse(hiding("y"), **QUICK | {"estimand": F1(), "by": "side"})
    if not is_known:
        result.save(tmp_path / "fit.nc")
        del declaration._DEFINED[F1.words.command]
        result = ppci.load(tmp_path / "fit.nc")
    assert result.methods().startswith(
        "We estimated the F1 score of y. We did the same within each level of side. The data had"
    )
    assert "The covariates were age" in result.methods()
    rows, _ = parsed(result.to_markdown())
    assert "Table: F1 score of y, by side" in result.to_markdown() and "p" not in rows[0]
    assert "F1 score for y" in ppci.compare({"a": result}).plot().axes[0].get_xlabel()


def test_notes_that_guide_a_reader_are_left_out():
    result = analyse(study(), **QUICK | {"estimand": ppci.ATE("mood", scale="ratio")})
    guides = [note for note in result.to_dict()["notes"] if "headline" in note or "checks" in note]
    assert len(guides) == 2
    assert not any(note in result.methods() for note in guides)
    assert (
        "Rows count as independent"
        in analyse(
            panel(), outcome="y", estimand=ppci.DiD("start", "year"), covariates=[]
        ).methods()
    )


def test_a_treatment_with_gaps_is_not_passed_over():
    late = {"estimand": ppci.LATE("took", "offer"), "predictions": {"took": "d_hat"}}
    result = analyse(hiding("took"), **QUICK | late)
    assert "Only 300 had the treatment took" in result.methods()
    assert "d_hat served as a surrogate" in result.methods()
    assert "Only 300 rows have the treatment took" in result.to_markdown()


def test_small_cohorts_are_still_said_to_be_adjusted():
    rows = panel().query("unit < 30").eval("x = unit % 7")
    text = analyse(rows, outcome="y", estimand=ppci.DiD("start", "year", "unit")).methods()
    assert "We adjusted for x." in text and "adjusted by ridge regression" in text


def test_formats(tmp_path):
    result = fit("names")
    assert all(one_line(name) in result.methods() for name in NAMES)
    assert parsed(result.methods(format="markdown"))[1] == result.methods().strip().split("\n\n")
    assert result.methods(tmp_path / "m.tex") == (tmp_path / "m.tex").read_text("utf-8")
    assert r"95\%" in (tmp_path / "m.tex").read_text("utf-8")
    with pytest.raises(ppci.InputError, match="text, markdown, latex"):
        result.methods(format="tex")
