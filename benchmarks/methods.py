"""A method answers a study. Its answers are scored against the truth, and summarised."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import ppci_nb as ppci
from benchmarks.designs import Frame, Study

Z_95 = 1.959964
GROSS_ERROR = 3.5
"""In standard errors. With no warning, it is a silent miss."""


class Answer(NamedTuple):
    table: Frame
    """With estimate, se, low and high."""
    warnings: Sequence[str] = ()


Method = Callable[[Study], Answer | None]
"""None stands for a refusal of the data."""


def ours(study: Study, **options: Any) -> Answer | None:
    try:
        result = study.fit(**{**study.call, **options})
    except ppci.InputError:
        return None
    return Answer(study.read(result), [warning.code for warning in result.warnings])


def from_ends(low: Any, high: Any, estimate: Any = None) -> Answer:
    """For a method that gives only its intervals."""
    low, high = np.ravel(low), np.ravel(high)
    estimate = (low + high) / 2 if estimate is None else np.ravel(estimate)
    se = (high - low) / (2 * Z_95)
    return Answer(Frame({"estimate": estimate, "se": se, "low": low, "high": high}))


def oracle(study: Study) -> Answer:
    estimate, se = study.oracle
    return from_ends(estimate - Z_95 * se, estimate + Z_95 * se)


def labels_alone(study: Study) -> Answer | None:
    predictions, outcome = study.call.get("predictions"), study.call["outcome"]
    hidden = list(predictions) if isinstance(predictions, dict) else [outcome]
    return ours(study, data=study.call["data"].dropna(subset=hidden), predictions=None)


def score(study: Study, answer: Answer | None) -> dict[str, Any]:
    """One draw's record. A refusal counts as a miss, and has no error or width."""
    if answer is None:
        return {"covers": 0.0, "refused": True, "warned": False, "silent": False, "codes": ()}
    truth = np.ravel(study.truth(answer.table) if callable(study.truth) else study.truth)
    rows = answer.table[: len(truth)]
    covers = ((rows.low <= truth) & (truth <= rows.high)).to_numpy()
    errors = rows.estimate.to_numpy() - truth
    is_gross = not covers[0] and abs(errors[0]) > GROSS_ERROR * rows.se.iloc[0]
    record = {
        "covers": float(covers.all() if study.is_joint else covers.mean()),
        "first_error": errors[0] / study.unit,
        "squared_error": np.mean(errors**2) / study.unit**2,
        "width": np.mean(rows.high - rows.low) / study.unit,
        "refused": False,
        "warned": bool(answer.warnings),
        "silent": bool(is_gross and not answer.warnings),
        "codes": tuple(answer.warnings),
    }
    if "simultaneous_low" in rows and len(rows) == len(answer.table) > 1:
        together = (rows.simultaneous_low <= truth) & (truth <= rows.simultaneous_high)
        record["together"] = float(together.all())
    return record


class Summary(NamedTuple):
    draws: int
    coverage: float
    together: float
    """The coverage of simultaneous intervals."""
    error: float
    """The root mean square."""
    width: float
    warned: float
    silent: int

    @classmethod
    def of(cls, records: Frame) -> "Summary":
        wanted = ["covers", "together", "squared_error", "width", "warned"]
        covers, together, squared, width, warned = records.reindex(columns=wanted).mean()
        silent = int(records.silent.sum())
        return cls(len(records), covers, together, squared**0.5, width, warned, silent)

    def cells(self, *titles: str) -> dict[str, str]:
        every = {
            "Draws": str(self.draws),
            "Coverage": f"{self.coverage:.2f}",
            "Together": "" if np.isnan(self.together) else f"{self.together:.2f}",
            "Warns": f"{self.warned:.0%}",
            "Silent": str(self.silent),
        }
        return {title: every[title] for title in titles}

    def over(self, other: "Summary") -> dict[str, str]:
        ratios = {"Error": self.error / other.error, "Width": self.width / other.width}
        return {title: f"{ratio:.2f}" for title, ratio in ratios.items()}
