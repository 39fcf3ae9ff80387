"""What each part of the default models buys: the same random studies, with that part switched off.

    python -m benchmarks.parts --first 7000 --plain 60 --hard 33 [PART ...]

A study's loss is its squared distance from the oracle's estimate, in the oracle's standard errors.
That leaves out the noise that every method shares. A study in which a part did nothing is not
fitted again.
"""

import argparse
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from benchmarks.random_designs import draw
from benchmarks.random_study import fit
from benchmarks.tables import markdown

_LEARNERS = "ppci_nb.learners."


@dataclass(frozen=True)
class Part:
    function: str
    without: Callable[..., Any]
    """From the function itself and its arguments, what it gives with the part switched off."""
    is_used: Callable[[Any], Any] = lambda returned: True


def _of_search(function: str, *how: Any) -> Part:
    return Part(f"regression.adaptive.{function}", *how)


def _family(is_of_it: Callable[[Any], bool]) -> Part:
    return _of_search(
        "families.supported",
        lambda run, *given: [term for term in run(*given) if not is_of_it(term)],
        lambda terms: any(map(is_of_it, terms)),
    )


def _single(kind: str) -> Part:
    return _of_search(
        "search.choose",
        lambda run, fit, terms: run(fit, {t: v for t, v in terms.items() if t.kind != kind}),
        lambda chosen: any(term.kind == kind for term in chosen[0]),
    )


def _nothing(value: Any) -> Callable[..., Any]:
    return lambda *given, **named: value


PARTS = {
    "curves": _single("curve"),
    "steps": _single("step"),
    "products": _single("product"),
    "products with a whole category": _single("category"),
    "further lines": _family(lambda term: term.kind == "lines"),
    "all squares": _family(lambda term: term.kind == "squares"),
    "all pairs": _family(lambda term: term.kind == "pairs"),
    "slopes by level": _family(lambda term: term.kind == "levels" and bool(term.factors)),
    "dense directions": _of_search("directions.Directions.find", _nothing(False), bool),
    "exact cuts": _of_search("search.recut", lambda run, fit, term: term),
    "precision weights": _of_search("smoother.Smoother.reweigh", _nothing(False), bool),
    "undersmoothing": _of_search("learner.undersmooth", lambda run, fit: fit.prior_precisions),
    "boosted trees": _of_search("learner._with_trees", _nothing(None), bool),
    "leftover confounding": _of_search("learner.fit_remainder", _nothing({}), bool),
    "raking": Part(
        "riesz.imbalance._ratios",
        lambda run, target, *others: np.ones(len(target)),
        lambda ratios: np.any(ratios != 1),
    ),
}


@contextmanager
def replaced(part: Part, by: Callable[..., Any]) -> Iterator[None]:
    """`by` is given the function, and then its arguments."""
    original = pkgutil.resolve_name(_LEARNERS + part.function)
    with patch(_LEARNERS + part.function, lambda *a, **k: by(original, *a, **k)):
        yield


def visit(measure: Callable[[], dict[str, Any]], names: list[str]) -> list[dict[str, Any]]:
    """A record with every part, and one without each that was used."""
    used = set()

    def watching(name: str) -> Callable[..., Any]:
        def call(run: Callable[..., Any], *given: Any, **named: Any) -> Any:
            if PARTS[name].is_used(returned := run(*given, **named)):
                used.add(name)
            return returned

        return call

    with ExitStack() as stack:
        for name in names:
            stack.enter_context(replaced(PARTS[name], watching(name)))
        records = [measure() | {"without": ""}]
    for name in used:
        with replaced(PARTS[name], PARTS[name].without):
            records.append(measure() | {"without": name})
    return records


def of_study(seed: int, hard: bool, names: list[str]) -> list[dict[str, Any]]:
    study = draw(seed, hard)
    facts = {"study": f"{seed} {hard}", "oracle": (study.oracle - study.truth) / study.oracle_se}
    return visit(lambda: fit(study, {}) | facts, names)


def summary(records: pd.DataFrame, names: list[str]) -> list[dict[str, object]]:
    records = records.assign(loss=(records.error - records.oracle) ** 2).set_index("study")
    whole, rows = records[records.without == ""], []
    for name in names:
        own = records[records.without == name]
        figures = ["loss", "width", "seconds"]
        change = (own[figures] - whole[figures]).fillna(0) / whole[figures].mean()
        rows.append(
            {
                "Without": name,
                "Used in": f"{len(own) / len(whole):.0%}",
                "Loss": f"{change.loss.mean():+.0%} (±{change.loss.sem():.0%})",
                "Width": f"{change.width.mean():+.1%}",
                "Time": f"{change.seconds.mean():+.0%}",
            }
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(PARTS), help="all by default")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--plain", type=int, default=60, help="ordinary studies")
    parser.add_argument("--hard", type=int, default=33, help="studies that one stress dominates")
    parser.add_argument("--rows", metavar="FILE.csv", help="save a row for each fit")
    args = parser.parse_args()
    counts = {True: args.hard, False: args.plain}
    studies = [(args.first + k, hard) for hard, count in counts.items() for k in range(count)]
    found = Parallel(-1)(delayed(of_study)(*study, args.parts) for study in studies)
    records = pd.DataFrame([record for of_one in found for record in of_one])
    if args.rows:
        records.to_csv(args.rows, index=False)
    print(markdown(summary(records, args.parts)))


if __name__ == "__main__":
    main()
