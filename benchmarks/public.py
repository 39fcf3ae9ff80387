"""Real tables: with labels hidden, and against published figures."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn import metrics

import ppci_nb as ppci
from benchmarks.designs import MEAN, Frame, Generator, Study, documents, hide
from benchmarks.harness import Rows, Run, coverage_rows, figure
from benchmarks.methods import Summary, labels_alone, ours, score

PAGE = "accuracy.md"
EXPERTS = ["expert1", "expert2", "expert3"]
JUDGES = ["gpt4o", "gemini_flash", "gemini_pro", "llama31", "gpt4o_mini", "mistral03"]
INFANTS = " ".join(f"x{j}" for j in range(1, 26))
COMPLAINTS = "countyWrong prefecWrong connect2b prevalence regionj groupIssue"
VERSUS = "versus(model_a, model_b, reference='gpt-3.5-turbo') - 1"
VOTES = {"outcome": "human", "estimand": ppci.Coefficients(VERSUS, "logistic"), "covariates": []}
HOUSEHOLDS = "age inc educ fsize marr twoearn db pira hown"
SMOKERS = "sex race age education smokeintensity smokeyrs exercise active wt71"
MOTHERS = "prenatal1 mmarried mage fbaby medu"
TRAINEES = "age education black hispanic married nodegree re74 re75"


class File(NamedTuple):
    """The columns that are used, by kind, so that a stand-in can be made."""

    source: str
    binary: str
    numbers: str
    keys: Mapping[str, Any] = {"row": [0]}
    """Each key's values. A stand-in has them in every combination."""


FILES = {
    "summeval.csv": File(
        "Fabbri et al. (2021), with the judges' scores from nitaytech/AltTest",
        "",
        " ".join(EXPERTS + JUDGES),
        {"article": range(100), "system": [*"ABCD"], "criterion": ["coherence"]},
    ),
    "arena.csv": File(
        "Chatbot Arena's votes, from Chatzi et al. (2024)",
        "human gpt4 claude3 gpt35",
        "",
        {"model_a": ["gpt-3.5-turbo", "b"], "model_b": ["c", "d"], "vote": range(500)},
    ),
    "mpdta.csv": File(
        "Callaway and Sant'Anna (2021), from R's package did",
        "",
        "lemp",
        {"first_treat": [0, 2004], "countyreal": range(200), "year": range(2003, 2008)},
    ),
    "ppi_galaxies.csv": File("Galaxy Zoo 2, as in Angelopoulos et al. (2023)", "Y", "Yhat"),
    "amazon_groups.csv": File(
        "Li and Ignatiadis (2025)", "", "stars bert_tuned", {"product": range(60)}
    ),
    "ca_schools.csv": File("R's package survey", "", "api00 api99", {"county": range(57)}),
    "politeness.csv": File("Gligorić et al. (2025)", "polite gpt4o f10", "gpt4o_confidence"),
    "panchen.csv": File("R's package dsl", f"SendOrNot pred_countyWrong {COMPLAINTS}", ""),
    "sipp1991_401k.csv": File("VC2015/DMLonGitHub", "e401 p401", f"net_tfa {HOUSEHOLDS}"),
    "nhefs.csv": File("The package causallib", "qsmk", f"wt82_71 {SMOKERS}"),
    "cattaneo2.csv": File("The package statsmodels", "mbsmoke", f"bweight {MOTHERS}"),
    "lalonde.csv": File(
        "xuyiqing/lalonde", "treat", f"re78 {TRAINEES}", {"sample": ["nsw", "cps"]}
    ),
    "ihdp_100.csv.gz": File(
        "victor5as/RieszLearning", "t", f"y mu0 mu1 {INFANTS}", {"rep": [1, 2]}
    ),
}


def write_stand_ins(folder: Path) -> Path:
    """Made-up files with the same columns, so that a quick run needs no data."""
    rng = np.random.default_rng(0)
    for name, file in FILES.items():
        keys = file.keys
        rows = pd.MultiIndex.from_product(keys.values(), names=keys).to_frame(index=False)
        rows = pd.concat([rows] * (1 if len(keys) > 1 else 2000 // len(rows)), ignore_index=True)
        shared = rng.normal(size=len(rows))
        for column in [*file.binary.split(), *file.numbers.split()]:
            values = (shared + rng.normal(size=len(rows))) / 4 + 0.5
            rows[column] = 1 * (values > 0.5) if column in file.binary.split() else values
        if name == "mpdta.csv":  # A county is in one cohort.
            rows["countyreal"] += rows.first_treat
        rows.to_csv(folder / name, index=False)
    return folder


@cache
def read(folder: Path, name: str) -> Frame:
    return pd.read_csv(folder / name)


def _some_of_each(rng: Generator, groups: pd.Series, count: Any) -> pd.Series:
    return pd.Series(rng.random(len(groups)), groups.index).groupby(groups).rank() <= count


def _summaries(rng: Generator, folder: Path) -> tuple[Frame, Frame]:
    """SummEval's coherence, and a resample of its articles."""
    whole = read(folder, "summeval.csv").query("criterion == 'coherence'")
    whole = whole.assign(y=whole[EXPERTS].mean(axis=1))
    drawn = Frame({"article": rng.choice(whole.article.unique(), whole.article.nunique())})
    return whole, drawn.reset_index(names="item").merge(whole)


def leaderboard(rng: Generator, folder: Path, labels: int, judges: int = 1) -> Study:
    whole, rows = _summaries(rng, folder)
    call = {"data": hide(rows, _some_of_each(rng, rows.system, labels)), "outcome": "y"}
    call |= {"estimand": ppci.Ranking("system", "item"), "predictions": JUDGES[:judges]}
    truth = whole.groupby("system").y.mean()
    call["covariates"] = []
    return Study(call, truth, read=lambda fit: fit.table.set_index("term").loc[truth.index])


def equal_systems(rng: Generator, folder: Path) -> Study:
    """The experts' means are made equal, and the judge keeps its favourites."""
    study = leaderboard(rng, folder, 20)
    rows = study.call["data"]
    rows["y"] -= rows.system.map(study.truth)

    def pairs(result: ppci.Result) -> Frame:
        found = result.diagnostics["differences"]
        return found.assign(low=found.simultaneous_low, high=found.simultaneous_high)

    return replace(study, truth=lambda rows: np.zeros(len(rows)), read=pairs, is_joint=True)


def uneven_raters(rng: Generator, folder: Path) -> Study:
    """300 rows have a rating, 70% from the most lenient rater, and a fifth have a second."""
    whole, rows = _summaries(rng, folder)
    first = rng.choice(3, len(rows), p=[0.7, 0.2, 0.1])
    second = np.where(rng.random(len(rows)) < 0.2, (first + rng.integers(1, 3, len(rows))) % 3, -1)
    is_rated = rng.permutation(len(rows)) < 300
    for rater, name in enumerate(EXPERTS):
        rows = hide(rows, is_rated & ((first == rater) | (second == rater)), name)
    call = {"data": rows, "outcome": ppci.Ratings(EXPERTS), "predictions": JUDGES[0]}
    return Study(MEAN | call | {"covariates": [], "cluster": "item"}, whole.y.mean())


def _galaxies(folder: Path) -> Frame:
    return read(folder, "ppi_galaxies.csv")[["Y", "Yhat"]].rename(columns={"Y": "y"})


@cache
def _true_metrics(folder: Path) -> list[float]:
    y, sureness = _galaxies(folder).T.to_numpy()
    specificity = partial(metrics.recall_score, pos_label=0)
    each = metrics.accuracy_score, metrics.precision_score, metrics.recall_score, specificity
    of_verdicts = [metric(y, sureness >= 0.5) for metric in (*each, metrics.f1_score)]
    return [*of_verdicts, metrics.roc_auc_score(y, sureness)]


def classifier(rng: Generator, folder: Path) -> Study:
    rows = _galaxies(folder).sample(4000, replace=True, random_state=rng, ignore_index=True)
    call = {"data": hide(rows, rows.index < 100), "outcome": "y", "estimand": ppci.Metrics("Yhat")}
    return Study(call, _true_metrics(folder))


def moved_classes(rng: Generator, folder: Path, shift: str) -> Study:
    """The labeled galaxies are 26% spirals, and the unlabeled ones 60%."""
    whole = _galaxies(folder)
    odds = np.where(whole.y == 1, 0.6 / whole.y.mean(), 0.4 / (1 - whole.y.mean()))
    call = {"data": whole.sample(300, replace=True, random_state=rng), "outcome": "y"}
    call["unlabeled"] = whole.sample(3000, replace=True, weights=odds, random_state=rng)[["Yhat"]]
    call |= {"estimand": ppci.Mean(shift=shift), "predictions": "Yhat", "target": "unlabeled"}
    return Study(call, 0.6)


def these_rows(rng: Generator, folder: Path) -> Study:
    rows = _galaxies(folder).sample(1000, random_state=rng, ignore_index=True)
    call = {"data": hide(rows, rows.index < 500), "predictions": "Yhat", "target": "rows"}
    return Study(MEAN | call, rows.y.mean())


def _shrunk(whole: Frame, is_labeled: Any, outcome: str, prediction: str, by: str) -> Study:
    call = {"data": hide(whole, is_labeled, outcome), "outcome": outcome, "by": by}
    call |= {"predictions": prediction, "covariates": [], "target": "rows"}
    truth = whole.groupby(by)[outcome].mean()
    return Study(
        MEAN | call, truth, read=lambda fit: fit.shrink().table.set_index("group").loc[truth.index]
    )


def products(rng: Generator, folder: Path) -> Study:
    whole = read(folder, "amazon_groups.csv")
    by = whole["product"]
    is_labeled = _some_of_each(rng, by, by.groupby(by).transform("size") // 5)
    return _shrunk(whole, is_labeled, "stars", "bert_tuned", "product")


def counties(rng: Generator, folder: Path) -> Study:
    whole = read(folder, "ca_schools.csv")
    return _shrunk(whole, rng.permutation(len(whole)) < 200, "api00", "api99", "county")


@cache
def _true_strengths(folder: Path) -> np.ndarray:
    return ppci.estimate(read(folder, "arena.csv"), **VOTES).table.estimate.to_numpy()


def paired_votes(rng: Generator, folder: Path) -> Study:
    whole = read(folder, "arena.csv")
    rows = hide(whole, rng.permutation(len(whole)) < 1000, "human")
    call = {"data": rows, "predictions": ["gpt4", "claude3", "gpt35"]}
    return Study(VOTES | call, _true_strengths(folder))


def politeness_to_choose_from(folder: Path) -> tuple[Any, ...]:
    """For `documents.chosen`. The table stands for a population, so its own slope is the truth."""
    judge = ["gpt4o", "gpt4o_confidence"]
    whole = read(folder, "politeness.csv").rename(columns={"polite": "y"})[["y", "f10", *judge]]
    question = {"outcome": "y", "estimand": ppci.Coefficients(["f10"], "logistic")}

    def resample(rng: Generator, size: int) -> Frame:
        return whole.sample(size, replace=True, random_state=rng, ignore_index=True)

    truth = ppci.estimate(whole, **question).estimate
    return resample, truth, question | {"predictions": judge}, (200, 300), len(whole)


_EVALUATIONS = ["summeval", "arena", "ppi_galaxies", "amazon_groups", "ca_schools"]


@figure(PAGE, files=[f"{name}.csv" for name in _EVALUATIONS])
def evaluation(run: Run) -> Rows:
    def on(design: Callable[..., Study], **settings: Any) -> Callable[[Generator], Study]:
        return partial(design, folder=run.folder, **settings)

    with_judges = {
        "`Ranking`, 20 labels a system": on(leaderboard, labels=20),
        "30 labels, six judges": on(leaderboard, labels=30, judges=6),
    }
    others = {
        "Equal systems, no pair called different": on(equal_systems),
        "`Ratings`, dealt unevenly": on(uneven_raters),
        "`Metrics`, 100 labels": on(classifier),
        "A share, 15 labels (simulated)": partial(documents.any_share, labels=15),
        '`target="rows"`': on(these_rows),
        'Classes moved, `shift="label"`': on(moved_classes, shift="label"),
        "The same, by default": on(moved_classes, shift="covariate"),
        "57 counties, 200 labels, shrunk": on(counties),
    }
    # Each draw of these is slow, and has many intervals.
    votes = {"1,000 paired votes, three judges": on(paired_votes)}
    rows = coverage_rows(run, with_judges, 100, labels_alone)
    rows += coverage_rows(run, votes, 20, labels_alone) + coverage_rows(run, others, 100)
    return rows + coverage_rows(run, {"200 products, shrunk": on(products)}, 20)


def _published_studies(folder: Path) -> list[tuple[str, str, Callable[[], ppci.Result]]]:
    """Each one's name, its published figure, and our fit."""

    def fit(name: str, outcome: str, covariates: str, estimand: Any, **options: Any) -> Any:
        rows = read(folder, name)
        rows = rows.query("treat == 1 or sample == 'cps'") if name == "lalonde.csv" else rows
        options |= {"outcome": outcome, "estimand": estimand, "covariates": covariates.split()}
        return partial(ppci.estimate, rows, **options)

    assets = partial(fit, "sipp1991_401k.csv", "net_tfa", HOUSEHOLDS)
    smoking = fit("nhefs.csv", "wt82_71", SMOKERS, ppci.ATE("qsmk"))
    births = fit("cattaneo2.csv", "bweight", MOTHERS, ppci.ATE("mbsmoke"))
    jobs = fit("lalonde.csv", "re78", TRAINEES, ppci.ATT("treat"))
    wages = fit("mpdta.csv", "lemp", "", ppci.DiD("first_treat", "year", "countyreal"))
    logistic = ppci.Coefficients(COMPLAINTS.split(), "logistic")
    coded = {"countyWrong": "pred_countyWrong"}
    complaints = fit("panchen.csv", "SendOrNot", "", logistic, predictions=coded)
    return [
        (
            "401(k) eligibility (US Census, 1991)",
            "8,102 (1,121), DoubleML",
            assets(ppci.ATE("e401")),
        ),
        ("Its effect on the median", "4,601 (448), DoubleML", assets(ppci.Quantile(0.5, "e401"))),
        ("`LATE` of taking part", "11,792 (1,604), DoubleML", assets(ppci.LATE("p401", "e401"))),
        ("Quitting smoking (US NCHS)", "3.50 (0.53), Hernán and Robins", smoking),
        ("Birth weight (Cattaneo, 2010)", "-231 (26), Stata", births),
        ("Job training, CPS controls (LaLonde, 1986)", "1,794 (671), the experiment", jobs),
        ("Minimum wages (Callaway and Sant'Anna, 2021)", "-0.031 (0.013), R's `did`", wages),
        ("Complaints (labels by Pan and Chen, 2018)", "-0.26 (0.22), DSL", complaints),
    ]


def _with_se(estimate: float, se: float) -> str:
    digits = max(0, 1 - int(np.floor(np.log10(se))))
    return f"{estimate:,.{digits}f} ({se:,.{digits}f})"


def _ihdp_error(rows: Frame) -> float:
    fit = ppci.estimate(rows, outcome="y", estimand=ppci.ATE("t"), covariates=INFANTS.split())
    return abs(fit.estimate - (rows.mu1 - rows.mu0).mean())


_STUDIES = ["sipp1991_401k", "nhefs", "cattaneo2", "lalonde", "mpdta", "panchen"]


@figure(PAGE, files=[*(f"{name}.csv" for name in _STUDIES), "ihdp_100.csv.gz"])
def published(run: Run) -> Rows:
    rows = []
    for name, reference, fit in _published_studies(run.folder):
        result = fit()
        own = _with_se(result.estimate, result.se) + ", warns" * bool(result.warnings)
        rows.append({"Study": name, "Defaults": own, "Reference": reference})
    replications = [own for _, own in read(run.folder, "ihdp_100.csv.gz").groupby("rep")]
    errors = pd.Series(run.map(_ihdp_error, replications))
    name = f"IHDP (Hill, 2011), mean absolute error of {len(errors)}"
    own = _with_se(errors.mean(), errors.sem())
    return [*rows, {"Study": name, "Defaults": own, "Reference": "0.096 of 1,000, MADNet"}]


STAR = {"outcome": "score", "estimand": ppci.ATE("small_class")}
STAR["covariates"] = ["gender", "black", "lunch", "area"]


@figure(PAGE)
def first_example(run: Run) -> Rows:
    truth = ppci.estimate(ppci.datasets.star(None).data, **STAR).estimate

    def pupils(**seed: int) -> Study:
        call = {"data": ppci.datasets.star(**seed).data, "predictions": "early_score"}
        return Study(STAR | call, truth)

    methods = {"Labels alone": labels_alone, "With predictions": ours}
    found = run.records(lambda rng: pupils(seed=int(rng.integers(2**31))), 200, *methods.values())
    rows = []
    for (name, method), records in zip(methods.items(), found, strict=True):
        own, shown = Summary.of(records), score(pupils(), method(pupils()))
        cells = {"Width": f"{own.width:.1f}", "Error": f"{own.error:.1f}"} | own.cells("Coverage")
        cells["The README's width"] = f"{shown['width']:.1f}"
        cells["Its error"] = f"{abs(shown['first_error']):.1f}"
        rows.append({"": name} | cells)
    ratio = found[1].width.mean() / found[0].width.mean()
    gain = {"narrower": f"{1 - ratio:.0%}", "worth": f"{round(600 / ratio**2, -1):.0f}"}
    run.headline["first_example"] = gain | {"Draws": str(own.draws)}
    return rows
