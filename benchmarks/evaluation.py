"""Leaderboards, metrics, raters, label shift and small groups, on real tables with labels hidden.

    pip install -e ".[peers]"    # glide-py needs Python 3.12
    python -m benchmarks.evaluation FOLDER [STUDY ...] [--reps 300] [--seed 1000]

FOLDER holds the files below, which are not part of this project. Each table is the population:
a draw resamples its rows or its items, and hides labels. The studies of groups keep the rows.

    summeval.csv       Fabbri et al. (2021), with the judges of Calderon, Reichart and Dror (2025)
    ppi_galaxies.csv   Galaxy Zoo 2, and
    alphafold.csv      both as in Angelopoulos et al. (2023)
    amazon_groups.csv  as in Li and Ignatiadis (2025)
    ca_schools.csv     R's package survey
"""

import argparse
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn import metrics

import ppci_nb as ppci
from benchmarks import glide_peer, ppi_peer
from benchmarks.simulation import Generator
from benchmarks.tables import markdown
from ppci_nb.analysis import analyse

EXPERTS = ["expert1", "expert2", "expert3"]
JUDGES = ["gpt4o", "gemini_flash", "gemini_pro", "llama31", "gpt4o_mini", "mistral03"]
Measures = Iterator[tuple[str, dict[str, float]]]
"""Of one draw: for each line of the output, its figures."""


@cache
def table(folder: Path, name: str) -> pd.DataFrame:
    return pd.read_csv(folder / f"{name}.csv")


def judged(ends: np.ndarray, truth: np.ndarray | float) -> dict[str, float]:
    low, high = np.reshape(ends, (-1, 2)).T
    return {"coverage": np.mean((low <= truth) & (truth <= high)), "width": np.mean(high - low)}


def ends_of(rows: pd.DataFrame) -> np.ndarray:
    return rows[["low", "high"]].to_numpy()


def coherence(folder: Path) -> pd.DataFrame:
    rows = table(folder, "summeval").query("criterion == 'coherence'")
    return rows.assign(y=rows[EXPERTS].mean(axis=1))


def other_articles(rows: pd.DataFrame, rng: Generator) -> pd.DataFrame:
    drawn = pd.DataFrame({"article": rng.choice(rows.article.unique(), rows.article.nunique())})
    return drawn.reset_index(names="item").merge(rows)


def some_of_each(groups: pd.Series, size: float | pd.Series, rng: Generator) -> pd.Series:
    return pd.Series(rng.random(len(groups)), groups.index).groupby(groups).rank() <= size


def ranked(rows: pd.DataFrame, judges: list[str]) -> ppci.Result:
    estimand = ppci.Ranking("system", "item")
    return analyse(rows, outcome="y", estimand=estimand, predictions=judges, covariates=[])


def leaderboard(folder: Path, rng: Generator, labels: int, judges: list[str]) -> Measures:
    whole = coherence(folder)
    rows, truth = other_articles(whole, rng), whole.groupby("system").y.mean()
    rows["y"] = rows.y.where(some_of_each(rows.system, labels, rng))
    result = ranked(rows, judges)
    ranks = result.diagnostics["ranking"].set_index("player").loc[truth.index]
    holds = truth.rank(ascending=False).between(ranks.best_rank, ranks.worst_rank).all()
    ours = judged(ends_of(result.table.set_index("term").loc[truth.index]), truth.to_numpy())
    yield "ppci_nb", ours | {"all ranks hold": holds, "warned": bool(result.warnings)}
    systems = [(one.y.to_numpy(), one[judges].to_numpy(float)) for _, one in rows.groupby("system")]
    for name, interval in peers(len(judges), int(rng.integers(2**31))).items():
        yield name, judged(np.array([interval(*one) for one in systems]), truth.to_numpy())


def peers(judges: int, seed: int) -> dict[str, Callable[..., tuple[float, float]]]:
    found = glide_peer.estimators(judges, seed)
    return found | {"ppi_py": ppi_peer.mean} if judges == 1 else found


def equal_systems(folder: Path, rng: Generator, labels: int) -> Measures:
    """The experts' means are made equal, and the judge keeps its favourites."""
    whole = coherence(folder)
    whole["y"] -= whole.groupby("system").y.transform("mean")
    rows = other_articles(whole, rng)
    rows["y"] = rows.y.where(some_of_each(rows.system, labels, rng))
    differences = ranked(rows, JUDGES[:1]).diagnostics["differences"]
    yield "16 equal systems", {"any called different": differences.differ.any()}


def raters(folder: Path, rng: Generator, shares: list[float]) -> Measures:
    """300 rows have a rating, from a rater drawn by `shares`; a fifth of them have a second."""
    whole = coherence(folder)
    rows = other_articles(whole, rng)
    first = rng.choice(3, len(rows), p=shares)
    second = np.where(rng.random(len(rows)) < 0.2, (first + rng.integers(1, 3, len(rows))) % 3, -1)
    is_rated = rng.permutation(len(rows)) < 300
    for rater, name in enumerate(EXPERTS):
        rows[name] = rows[name].where(is_rated & ((first == rater) | (second == rater)))
    options = {"predictions": JUDGES[0], "covariates": [], "cluster": "item"}
    result = analyse(rows, outcome=ppci.Ratings(EXPERTS), estimand=ppci.Mean(), **options)
    yield "ppci_nb", judged(result.ci, whole.y.mean()) | {"warned": bool(result.warnings)}
    means = rows[EXPERTS].mean(axis=1).to_numpy()
    interval = ppi_peer.mean(means, rows[JUDGES[:1]].to_numpy(float))
    yield "ppi_py, of the rows' means", judged(interval, whole.y.mean())


@cache
def true_metrics(folder: Path, name: str) -> dict[str, float]:
    y, score = (table(folder, name)[column] for column in ("Y", "Yhat"))
    said = score >= 0.5
    return {
        "accuracy": metrics.accuracy_score(y, said),
        "precision": metrics.precision_score(y, said),
        "recall": metrics.recall_score(y, said),
        "specificity": metrics.recall_score(y, said, pos_label=0),
        "f1": metrics.f1_score(y, said),
        "auc": metrics.roc_auc_score(y, score),
    }


def classifier(folder: Path, rng: Generator, name: str, labels: int) -> Measures:
    rows = table(folder, name)[["Y", "Yhat"]].sample(4000, replace=True, random_state=rng)
    rows["Y"] = rows.Y.where(np.arange(len(rows)) < labels)
    found = analyse(rows, outcome="Y", estimand=ppci.Metrics("Yhat")).table.set_index("term")
    for metric, truth in true_metrics(folder, name).items():
        yield metric, judged(ends_of(found.loc[[metric]]), truth)
    is_right = ((rows.Yhat >= 0.5) == rows.Y).astype(float).where(rows.Y.notna()).to_numpy()
    sureness = np.maximum(rows.Yhat, 1 - rows.Yhat).to_numpy()[:, None]
    for peer, interval in peers(1, 0).items():
        truth = true_metrics(folder, name)["accuracy"]
        yield f"accuracy, {peer}", judged(interval(is_right, sureness), truth)


def label_shift(folder: Path, rng: Generator, labels: int, share: float) -> Measures:
    """The labeled galaxies are 26% spirals, and the unlabeled ones are `share`."""
    whole = table(folder, "ppi_galaxies")
    weights = np.where(whole.Y == 1, share / whole.Y.mean(), (1 - share) / (1 - whole.Y.mean()))
    old = whole.sample(labels, replace=True, random_state=rng)
    new = whole.sample(3000, replace=True, weights=weights, random_state=rng)[["Yhat"]]
    for name, shift in (('shift="label"', "label"), ("the default", "covariate")):
        options = {"outcome": "Y", "predictions": "Yhat", "target": "unlabeled"}
        result = analyse(old, unlabeled=new, estimand=ppci.Mean(shift=shift), **options)
        yield name, judged(result.ci, share) | {"warned": bool(result.warnings)}


def these_rows(folder: Path, rng: Generator, labels: int) -> Measures:
    rows = table(folder, "ppi_galaxies").sample(1000, random_state=rng)
    hidden = rows.assign(Y=rows.Y.where(np.arange(len(rows)) < labels))
    for target in ("rows", "pooled"):
        options = {"outcome": "Y", "predictions": "Yhat", "target": target}
        result = analyse(hidden, estimand=ppci.Mean(), **options)
        yield f'target="{target}"', judged(result.ci, rows.Y.mean())


def in_groups(rows: pd.DataFrame, outcome: str, prediction: str, by: str, target: str) -> tuple:
    options = {"outcome": outcome, "predictions": prediction, "covariates": [], "by": by}
    result = analyse(rows, estimand=ppci.Mean(), target=target, **options)
    return result.groups, result.shrink().table.set_index("group")


def products(folder: Path, rng: Generator, judge: str) -> Measures:
    """A fifth of each product's reviews have their stars."""
    whole = table(folder, "amazon_groups")
    by = whole["product"]
    is_labeled = some_of_each(by, by.groupby(by).transform("size") // 5, rng)
    rows = whole.assign(stars=whole.stars.where(is_labeled))
    own, rest = (part.groupby("product").stars.mean() for part in (whole, whole[~is_labeled]))
    fits = in_groups(rows, "stars", judge, "product", "rows")
    for name, found in zip(("unshrunk", "shrunk"), fits, strict=True):
        found = found.loc[own.index]
        errors = {
            "1,000 × squared error": 1000 * np.mean((found.estimate - own) ** 2),
            "against the unlabeled rows": 1000 * np.mean((found.estimate - rest) ** 2),
        }
        yield name, judged(ends_of(found), own.to_numpy()) | errors


def counties(folder: Path, rng: Generator) -> Measures:
    """200 of 6,194 schools have their score, so about a third of the counties have none."""
    whole = table(folder, "ca_schools")
    rows = whole.assign(api00=whole.api00.where(rng.permutation(len(whole)) < 200))
    truth = whole.groupby("county").api00.mean()
    fits = in_groups(rows, "api00", "api99", "county", "rows")
    for name, found in zip(("unshrunk", "shrunk"), fits, strict=True):
        found = found.dropna(subset="estimate")
        own = truth[found.index].to_numpy()
        error = np.sqrt(np.mean((found.estimate - own) ** 2))
        yield name, judged(ends_of(found), own) | {"counties": len(found), "error": error}


STUDIES: dict[str, Callable[[Path, Generator], Measures]] = {
    **{f"ranking-{n}": partial(leaderboard, labels=n, judges=JUDGES[:1]) for n in (20, 50)},
    "ranking-30-six-judges": partial(leaderboard, labels=30, judges=JUDGES),
    **{f"equal-{n}": partial(equal_systems, labels=n) for n in (20, 50)},
    "raters-even": partial(raters, shares=[1 / 3] * 3),
    "raters-uneven": partial(raters, shares=[0.7, 0.2, 0.1]),
    "galaxies-100": partial(classifier, name="ppi_galaxies", labels=100),
    "alphafold-300": partial(classifier, name="alphafold", labels=300),
    "label-shift": partial(label_shift, labels=300, share=0.6),
    "these-rows": partial(these_rows, labels=500),
    **{f"amazon-{name}": partial(products, judge=f"bert_{name}") for name in ("tuned", "base")},
    "counties": counties,
}


def one_draw(study: str, folder: Path, seed: int) -> list[dict[str, object]]:
    measures = STUDIES[study](folder, np.random.default_rng(seed))
    return [{"method": name, **{k: float(v) for k, v in row.items()}} for name, row in measures]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("studies", nargs="*", default=[*STUDIES], help=", ".join(STUDIES))
    parser.add_argument("--reps", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1000, help="of the first draw")
    parser.add_argument("--jobs", type=int, default=-1)
    args = parser.parse_args()
    for study in args.studies:
        seeds = range(args.seed, args.seed + args.reps)
        draws = Parallel(args.jobs)(delayed(one_draw)(study, args.folder, seed) for seed in seeds)
        lines = pd.DataFrame([row for draw in draws for row in draw])
        means = lines.groupby("method", sort=False).mean().map("{:.3f}".format).replace("nan", "")
        print(f"\n{study}, {args.reps} draws\n")
        print(markdown(means.reset_index().to_dict("records")), flush=True)


if __name__ == "__main__":
    from benchmarks import evaluation  # Workers find its cached functions only under this name.

    evaluation.main()
