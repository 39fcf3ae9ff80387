"""Records of earlier format versions, brought up to the present one.

This is the only code that reads the words of a message. Those of a released format cannot change.
"""

import re
from collections.abc import Mapping

import numpy as np

from ppci_nb import wording
from ppci_nb.core.groups import everyone_among
from ppci_nb.display.topic import Record, Records
from ppci_nb.errors import Message

_ONLY_THE_FIRST = (
    "This result was saved in format version 1, which keeps this only for the first row of the "
    "table. Run ppci.estimate again."
)
_READING_GUIDE = re.compile(
    r"The figures in the checks |The checks show |The estimate, its interval and the posterior "
    r"|The curve is a natural |In rows? .* of result\.table|.* The headline is the first "
    r"|Added to the covariates|The labeled rows were drawn with the chances"
)
# How the warnings of versions 1 and 2 start, by code. The first that matches counts.
_OPENINGS = {
    "runaway-weights": r"Poor overlap: part of the target has no labeled rows",
    "poor-overlap": r"Poor overlap: ",
    "small-sample": r"Small sample: ",
    "uneven-weights": r"Weak overlap: ",
    "vanishing-weights": r"Every weight is zero",
    "weights-at-bound": r"Weights of labeled rows|Over \d+% of the labeled rows",
    "imbalance": r"The weights leave ",
    "extrapolation": r"Extrapolation: ",
    "leftover-bias": r"The regression misses ",
    "poor-regression": r"The regression predicts ",
    "no-cross-fitting": r"With folds=1 ",
    "influential-rows": r"A few (row|cluster)s dominate",
    "estimators-disagree": r"The estimating equation gives ",
    "estimate-out-of-range": r"The estimating equation puts ",
    "unbounded-ratio": r"The denominator may be zero",
    "unstable-ratio": r"The mean of .* is not clearly away from zero",
    "repeated-rows": r"Repeated rows: ",
    "rows-in-both-tables": r"About \d+% of the labeled rows are also",
    "predictions-differ": r"Given the covariates, the predictions differ",
    "predictions-trained-on-labels": r"The predictions .* seem to come from a model",
    "failed-predictions": r"The predictions .* That could move the estimate",
    "not-converged": r"(The sampler|SVI|The (fit of|network for) the weights.*) did not converge",
    "slow-mixing": r"The sampler mixed slowly",
    "divergences": r"[\d,]+ of the sampler's .* were divergent",
    "tree-depth": r".* of the sampler's steps were cut short",
    "few-draws": r"[\d,]+ draws? cannot place",
    "models-disagree": r"The Bayesian model gives |The posterior mean is ",
    "miscalibrated": r"The calibration ratio ",
    "labeling-mismatch": r"labeling= .* does not match",
    "step-too-small": r"A step of ",
    "too-few-knots": r"The data show more bends",
    "unbounded-interval": r"Too few labeled rows lie beyond",
    "weak-instrument": r"Weak instrument: ",
    "trends-not-parallel": r"The trends were not parallel",
    "effects-left-out": r"The effects of .* are left out",
    "always-treated": r".* treated from the first period on",
    "ambiguous-start": r"A start of 0 ",
    "start-between-periods": r"Some starts lie between",
    "forgotten-clusters": r"The labeled rows were drawn as whole clusters",
    "unused-label-probabilities": r"The labeled rows were drawn with the unequal",
    "skipped-labels": r"Of the [\d,]+ chosen rows",
    "unchosen-labels": r"There are labels in ",
    "labels-follow-unused": r"Column .* so it counts as known only in the labeled rows",
    "suspected-missing-code": r"Column .* looks like a code for a missing value",
    "reversed-codes": r"In the treatment .* is stored as 0|The outcome .* So a higher value",
    "classes-as-amounts": r"The outcome .* is used by its codes",
    "untuned-learner": r"\w+= got no score",
    "learner-drops-column": r"\w+= drops ",
    "no-overlap": r"There is no overlap |All rows with the same ",
    "unseen-level": r"In .* no labeled row|Missing values in |.* (only records which rows are"
    r" labeled|never varies in the labeled rows|duplicates .* in the labeled rows but)",
    "identifier-covariate": r".* (looks|is named) like an id",
    "treatment-leak": r".* the treatment .*, so adjusting for it leaves no overlap",
    "outcome-leak": r".* the outcome .*(: a leak|may be a leak)",
    "prediction-as-covariate": r".* looks like a prediction of ",
}
_MEANING = re.compile(r"This is (.*?), ((?:among .* )?in the population behind .*)\.", re.DOTALL)
_FAMILY = re.compile(r" in the (linear|logistic|Poisson) regression of ")
_UNCHECKABLE = re.compile(r"\s*The data cannot check this( either)?\.")
_NO_EFFECTS = ("Mean", "Quantile", "Coefficient")
_LOSS = {
    "ukl": "unnormalised Kullback–Leibler",
    "bkl": "binary Kullback–Leibler",
    "pu": "positive-unlabeled",
}
_REGRESSIONS = (
    (r"linear", "linear regression"),
    (r"linear, ridge", "ridge regression"),
    (r"gradient boosting, stopped early", "gradient boosting with early stopping"),
    (r"random forest, (.*)", r"a random forest with \1"),
    (r"neural network, (\w+), stopped early", r"neural networks (\1) with early stopping"),
    (r"Bayesian, your model ?(.*)", r"a Bayesian model of our own (\1)"),
    (r"Bayesian ([^,]*), ([^,]*)", r"a Bayesian \1 model with a \2"),
    (r"Bayesian ([^,]*), ([^,]*), (.*)", r"a Bayesian \1 model with a \2 and \3"),
)
_WEIGHTS = (
    (r"adaptive dictionary, ", "features chosen from the data, "),
    (r"(linear|polynomial|spline|forest|embedding) dictionary, ", r"\1 features, "),
    (r"fourier dictionary, ", "random Fourier features, "),
    (r"nystroem dictionary, ", "Nyström features, "),
)


def current(records: Records) -> Records:
    """A pickle has no version, so each is told by its records."""
    if "table" not in records:
        records = _from_version_1(records)
    if "doubts" in records["overview"]:
        records = _from_version_2(records)
    return records


def _from_version_2(records: Records) -> Records:
    """Its warnings are under "doubts". They, its notes and its refusals are text with no code."""
    new = {name: dict(record) for name, record in records.items()}
    for name, record in new.items():
        if "doubts" in record:
            record["warnings"] = [_warning(text, name) for text in record.pop("doubts")]
    new["table"] = _table_of_version_3(records, new["table"])
    new["procedure"] = procedure_of_version_3(records)
    new["overview"]["notes"] = [
        Message(note, "reading-guide" if _READING_GUIDE.match(note) else "other")
        for note in records["overview"]["notes"]
    ]
    for key in ("exposures", "outlooks"):
        new["followups"][key] = [
            Message(entry, "unsupported") if isinstance(entry, str) else entry
            for entry in records["followups"][key]
        ]
    return _with_new_names(new)


def _with_new_names(records: dict[str, Record]) -> Records:
    records = _renamed(records, holes="unseen")
    if "balance" in records:
        records["balance"] = _renamed(records["balance"], chance="sampling_noise")
    if "predictions" in records:
        records["predictions"] = _renamed(records["predictions"], gap="difference")
    if "overlap" in records:
        arms = records["overlap"]["arms"]
        records["overlap"]["arms"] = [_renamed(arm, edge_chance="labeled_at_edge") for arm in arms]
    if "copies" in records:
        records["copies"]["findings"] = [
            wording.sentence(text.removeprefix("Repeated rows: "))
            for text in records["copies"]["findings"]
        ]
    return records


def _renamed(record: Record, **names: str) -> Record:
    return {names.get(key, key): value for key, value in record.items()}


def procedure_of_version_3(records: Records) -> Record:
    """The record was optional, and had no words for a paper."""
    overview = records["overview"]
    assumptions = [_UNCHECKABLE.sub("", text).removesuffix(".") for text in overview["assumptions"]]
    return (records.get("procedure") or _inferred_procedure(records)) | {
        "title": overview["estimand"],
        "is_effect": overview["estimand"] not in _NO_EFFECTS,
        "learners": {role: _learner(role, text) for role, text in overview["models"].items()},
        "assumptions": [text[0].lower() + text[1:] for text in assumptions],
    }


def _inferred_procedure(records: Records) -> Record:
    overview, options = records["overview"], records["provenance"]["options"]
    found = _MEANING.fullmatch(overview["meaning"])
    phrase, population = found.groups() if found else (f"the {overview['estimand']}", "")
    family = _FAMILY.search(phrase) if overview["estimand"] == "Coefficient" else None
    given = options["predictions"] if overview["n_unlabeled"] else None
    entries = [*given.values()] if isinstance(given, Mapping) else [] if given is None else [given]
    columns = [name for e in entries for name in (e if isinstance(e, list) else [e])]
    cluster = re.fullmatch(r"The clusters in (.*) are sampled .*", overview["assumptions"][-1])
    return {
        "phrase": phrase,
        "among": population.partition("in the population behind")[0].removeprefix("among ").strip(),
        "is_one_table": options["unlabeled"] is None,
        "predictions": list(dict.fromkeys(map(str, columns))),
        "cluster": cluster[1] if cluster else None,
        "settings": {"family": family[1].lower()} if family else {},
    }


def _learner(role: str, description: str) -> Record:
    if role == "riesz":
        loss = re.search(r"(\w+) loss", description)
        return {"prose": _weights(description), "kind": loss[1] if loss else ""}
    if role != "labeling":
        return {"prose": _regression(description), "kind": ""}
    kind, _, how = description.partition(", ")
    if kind == "known":
        source = f"as recorded in {how[8:-1]}" if how.startswith("column ") else f"at {how}"
        prose = f"The probability of being labeled was taken as known, {source}."
    elif kind == "classifier":
        prose = f"The probability of being labeled was estimated by {_regression(how)}."
    else:
        kind = "balanced"
        prose = (
            "The weights that carry the labeled observations to the target population were "
            f"estimated by balancing, using {_weights(how)}."
        )
    return {"prose": prose, "kind": kind}


def _regression(description: str) -> str:
    if description.startswith("penalised "):
        model, *terms = description.split(" + ")
        found = f" (typically with {wording.listed(terms)})" if terms else ""
        return f"an adaptive {model} regression{found}"
    for pattern, prose in _REGRESSIONS:
        if match := re.fullmatch(pattern, description):
            return match.expand(prose).removesuffix(" ()")
    return description


def _weights(description: str) -> str:
    for pattern, prose in _WEIGHTS:
        description = re.sub(f"^{pattern}", prose, description)
    description = re.sub(r", ([^,]* loss)", r" and the \1", description, count=1)
    return re.sub(r"\b(ukl|bkl|pu)(?= loss)", lambda name: _LOSS[name[0]], description)


def _table_of_version_3(records: Records, table: Record) -> Record:
    ends = np.array([table["columns"]["low"], table["columns"]["high"]])
    is_open_ended = np.isinf(ends).any(axis=0) & ~np.isnan(table["at"])
    return table | {
        "class": _classes(records),
        "at_atoms": table.get("at_atoms", []),
        "open_ended": np.flatnonzero(is_open_ended).tolist(),
    }


def _classes(records: Records) -> list[str | None]:
    """A class came before a colon in the term, or was the whole term of its share."""
    outcomes, terms = list(map(str, records["table"]["outcome"])), records["table"]["term"]
    if records["overview"]["responses"] == len(set(outcomes)):
        return [None] * len(terms)
    if records["overview"]["estimand"] == "Mean":
        return [None if term == "mean" else term for term in terms]
    return [term.rpartition(": ")[0] or None for term in terms]


def _warning(text: str, record_name: str) -> Message:
    # A warning about another row of the table starts with that row's name.
    prefix = "For .*?: " if record_name == "others" else ""
    for code, opening in _OPENINGS.items():
        if re.match(f"{prefix}(?:{opening})", text, re.DOTALL):
            return Message(text, code)
    return Message(text, "other")


def _from_version_1(records: Records) -> Records:
    """It has one outcome on the scale of differences, no arms' means and no covariance."""
    new = dict(records)
    new["overview"] = records["overview"] | {
        "scale": "difference",
        "null": 0.0,
        "checked": {},
        "responses": 1,
    }
    exposure, outlook = (
        _renamed(new.pop(name), freedom="df") | {"null": 0.0, "floor": np.nan}
        for name in ("exposure", "outlook")
    )
    new["table"] = _table(records, exposure["df"])
    rest = [_ONLY_THE_FIRST] * (len(new["table"]["term"]) - 1)
    new["followups"] = {"exposures": [exposure, *rest], "outlooks": [outlook, *rest]}
    if "leftover" in records:
        new["leftover"] = records["leftover"] | {"only_curves": True}
    if "bootstrap" in records:
        new["bootstrap"] = _renamed(records["bootstrap"], freedom="df")
    return new


def _table(records: Records, df: float) -> Record:
    overview, groups = records["overview"], records.get("groups")
    (low, high), p_value, everyone = overview["ci"], overview["p_value"], everyone_among(())
    first = {
        "estimate": overview["estimate"],
        "se": overview["se"],
        "low": low,
        "high": high,
        "p_value": p_value,
    }
    together = {"simultaneous_low": low, "simultaneous_high": high, "p_adjusted": p_value}
    columns = {name: np.array([value]) for name, value in (first | together).items()}
    group, term = [everyone], ["mean" if overview["estimand"] == "Mean" else overview["estimand"]]
    if groups is not None and groups["names"][-1] == "comparison" and _has_first_row(groups, first):
        columns, term = groups["columns"], groups["labels"][-1]
        group = groups["labels"][0] if len(groups["labels"]) > 1 else [everyone] * len(term)
    elif groups is not None:  # Its simultaneous intervals are for the groups without everyone.
        first |= dict.fromkeys(together, np.nan)
        columns = {
            name: np.append(first[name], values) for name, values in groups["columns"].items()
        }
        group = [everyone_among(groups["labels"][0]), *groups["labels"][0]]
        term *= len(group)
    covariance = np.full((len(term), len(term)), np.nan)
    np.fill_diagonal(covariance, columns["se"] ** 2)
    return {
        "outcome": [overview["outcome"]] * len(term),
        "group": group,
        "term": term,
        "at": np.full(len(term), np.nan),
        "is_leading": np.full(len(term), True),
        "columns": columns,
        "covariance": covariance,
        "df": np.full(len(term), df),
        "floor": np.full(len(term), np.nan),
        "fieller": [],
        "doubts": [],
    }


def _has_first_row(groups: Record, first: Record) -> bool:
    """Tells comparisons of arms from the groups of a column that is named "comparison"."""
    return bool(groups["columns"]["estimate"][0] == first["estimate"])
