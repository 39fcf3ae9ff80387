"""Any result as ArviZ's own container: posterior draws, or else Bayesian-bootstrap draws."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from ppci_nb import arviz_compat
from ppci_nb.bayes.posterior import student_factors
from ppci_nb.core.answer import Answer
from ppci_nb.core.ratios import from_linear, to_linear
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record, Records, Topic
from ppci_nb.errors import Message, PPCIWarning

_UNBOUNDED = Message(
    "The interval is unbounded, as with a weak instrument, and no draws can show that. Theirs is "
    "far too narrow, so report the result's own interval.",
    "unbounded-interval",
)
_MAX_CONTRIBUTIONS = 1_000
_CHAINS, _DRAWS = 4, 1_000
_RESERVED = (
    "theta",
    "plug_in",
    "theta_by",
    "plug_in_by",
    "y",
    "chain",
    "draw",
    "row",
    "estimate",
    "theta_table",
    "table_row",
)


def distil(answer: Answer) -> Record | None:
    """The largest contributions to the error, which alone give the bootstrap its shape."""
    if answer.estimates.draws is not None:
        return None
    influence = answer.influence.contributions(0, by_unit=True)
    if len(influence) > _MAX_CONTRIBUTIONS:
        largest = np.argpartition(-np.abs(influence), _MAX_CONTRIBUTIONS)[:_MAX_CONTRIBUTIONS]
        influence = influence[np.sort(largest)]
    return {"contributions": influence, "df": answer.estimates.df[0]}


def to_arviz(records: Records) -> Any:
    overview = records["overview"]
    attrs = {"estimand": overview["estimand"], "outcome": overview["outcome"]}
    attrs["inference_library"] = "ppci_nb"
    if not np.isfinite(overview["ci"]).all():
        attrs["warning"] = str(_UNBOUNDED)
        warnings.warn(_UNBOUNDED, PPCIWarning, stacklevel=3)
    if "posterior" in records:
        return _posterior(records, attrs)
    attrs["draws"] = "Bayesian bootstrap of the fitted scores; the regression has no posterior"
    return arviz_compat.build({"posterior": {"theta": _bootstrap(records)}}, attrs=attrs)


def _bootstrap(records: Records) -> Any:
    """Exponential masses on the stored contributions, and a normal for the rest of the variance."""
    overview, record = records["overview"], records["bootstrap"]
    contributions, se, count = record["contributions"], overview["se"], _CHAINS * _DRAWS
    size = np.linalg.norm(contributions)
    contributions = contributions * (se / size if size > se else 1.0)
    rng = np.random.default_rng([overview["seed"], 0, 4])
    errors = (rng.standard_exponential((count, len(contributions))) - 1) @ contributions
    errors += np.sqrt(max(se**2 - size**2, 0.0)) * rng.standard_normal(count)
    errors *= student_factors(np.array([record["df"]]), (rng.permutation(count) + 0.5) / count)[
        :, 0
    ]
    estimate, floor, level = overview["estimate"], records["table"]["floor"][0], overview["level"]
    # An interval that is no multiple of the standard error lends each side its own scale.
    sides = np.abs(to_linear(estimate, overview["ci"], floor))
    usual = se * critical_value(level, record["df"])
    if np.isfinite(sides).all() and usual > 0 and not np.allclose(sides, usual, 1e-6):
        drawn = np.abs(np.quantile(errors, [(1 - level) / 2, (1 + level) / 2]))
        errors *= np.where(errors < 0, *(sides / drawn))
    return from_linear(estimate, errors, floor).reshape(_CHAINS, _DRAWS)


def _posterior(records: Records, attrs: dict[str, Any]) -> Any:
    record, predictive = records["posterior"], records["predictive"]
    posterior = {name: record[name][..., 0].copy() for name in ("theta", "plug_in")}
    coords, dims = {"row": predictive["rows"]}, {"y": ["row"]}
    if len(record["estimates"]) > 1:
        coords["estimate"] = _distinct(record["estimates"])
        for name in ("theta", "plug_in"):
            posterior[f"{name}_by"], dims[f"{name}_by"] = record[name].copy(), ["estimate"]
    if "table" in record and record["table"].shape[-1] > 1:
        posterior["theta_table"], dims["theta_table"] = record["table"].copy(), ["table_row"]
    # A slash, as from NumPyro's scopes, would be read as a path.
    names = _distinct((name.replace("/", ".") for name in record["parameters"]), _RESERVED)
    for name, values in zip(names, record["parameters"].values(), strict=True):
        posterior[name] = values.copy()
        if name in record["axes"]:
            axis, labels = record["axes"][name]
            coords[axis], dims[name] = _distinct(labels), [axis]
    simulated = predictive["origin"] + predictive["unit"] * predictive["simulated"].astype(float)
    groups = {
        "posterior": posterior,
        "sample_stats": {k: v.copy() for k, v in records["sampling"].get("stats", {}).items()},
        "log_likelihood": {"y": predictive["log_likelihood"].astype(float)},
        "observed_data": {"y": predictive["observed"].copy()},
        "posterior_predictive": {"y": simulated},
    }
    approximate = record["sampler"] == "svi"
    attrs["draws"] = f"one-step posterior, {'approximate (SVI)' if approximate else 'NUTS'}"
    attrs["rows"] = f"{len(predictive['rows'])} of {records['overview']['n_labeled']} labeled rows"
    return arviz_compat.build(groups, coords, dims, attrs | {"approximate": approximate})


def _distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    seen, kept = set(taken), []
    for name in names:
        while name in seen:
            name += "_"
        seen.add(name)
        kept.append(name)
    return kept


TOPIC = Topic("bootstrap", distil)
