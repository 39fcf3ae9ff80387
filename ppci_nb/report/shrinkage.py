"""The answer of `Result.shrink`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import arviz_compat, wording
from ppci_nb.arrays import Floats
from ppci_nb.bayes.mixing import mixing
from ppci_nb.core.tails import critical_value
from ppci_nb.display.topic import Record, Section, Table
from ppci_nb.errors import InputError, Message
from ppci_nb.followups.shrinking import GroupModel
from ppci_nb.report.followup import FollowUp
from ppci_nb.report.paper.estimates import background
from ppci_nb.report.paper.exhibit import Exhibit, Panel
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.numbers import Digits
from ppci_nb.report.paper.tabulated import Tabulated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("empirical", "bayes")
_AT_EACH_END, _MAX_R_HAT, _MIN_ESS = 5, 1.05, 200
# A larger group's variance is blended with that of this many usual labels.
_USUAL_LABELS = 20
_ON_AVERAGE = (
    "These intervals cover on average over the groups, and not for each one: a group that is truly "
    "unlike the others is pulled toward them, and is missed more often."
)


class Shrinkage(FollowUp, Tabulated):
    """Each group's estimate, with strength borrowed from the others. Made by `Result.shrink`.

    Its intervals cover on average over the groups, and not for each one.

    Attributes:
        table: `group`, `estimate`, `se`, `low` and `high`; and unshrunk, `direct` and `direct_se`.
        spread: the standard deviation of the groups about what their predictions foretell.
        diagnostics: with "bayes", the sampler's largest `r_hat`, least `ess` and `divergences`.
        warnings: the fit's, and any of its own.
    """

    def __init__(self, facts: Facts, row: int, kind: Any) -> None:
        if not (isinstance(kind, str) and kind in KINDS):
            raise InputError(
                f"shrink takes 'empirical' or 'bayes', not {kind!r}.",
                code="bad-option",
                option="kind",
            )
        if facts.by is None:
            raise InputError(
                "shrink needs groups. Fit again with by=.", code="missing-option", option="by"
            )
        self._facts, self._row, self.level = facts, facts.rows.iloc[row], facts.overview["level"]
        self._posterior: dict[str, Any] = {}
        self.diagnostics: dict[str, float] = {}
        direct, record = _in_each_group(facts.rows, row), facts.records.get("shrinking", {})
        noise, averaging, predictors = _inputs(record, direct["se"].to_numpy(), row)
        low, high = record["limits"][row] if "limits" in record else (-np.inf, np.inf)
        shares = None
        # Only a shared model's predictions are sure to be on the estimates' scale.
        if "noise" in record and np.isfinite([high - low, *predictors[:, 0]]).all():
            shares = (predictors[:, 0] - low) / (high - low)
        model = GroupModel.of(
            direct["estimate"].to_numpy(), noise, _luck(record, noise), predictors, shares
        )
        if kind == "bayes":
            estimate, se, ends = self._sampled(model, averaging)
        else:
            estimate, variance, self.spread = model.integrated()
            se = np.sqrt(variance + averaging)
            ends = estimate + np.outer([-1, 1], critical_value(self.level, np.inf) * se)
        self.table = pd.DataFrame(
            {
                "group": direct["group"].tolist(),
                "estimate": estimate.clip(low, high),
                "se": se,
                "low": ends[0].clip(low, high),
                "high": ends[1].clip(low, high),
                "direct": direct["estimate"].to_numpy(),
                "direct_se": direct["se"].to_numpy(),
            }
        )
        inherited = [one for one in facts.warnings if one.code != "groups-without-labels"]
        self.warnings = [*self._of_the_sampler(), *inherited]

    def summary(self) -> pd.DataFrame:
        return self.table.copy()

    def to_arviz(self) -> Any:
        """The draws of `shrink("bayes")`: each group's `theta`, and `tau` and `beta`."""
        if not self._posterior:
            raise InputError("There are no draws. Use shrink('bayes').", code="missing-option")
        drawn = {name: self._posterior[name] for name in ("theta", "tau", "beta")}
        groups = {"posterior": drawn, "sample_stats": {"diverging": self._posterior["diverging"]}}
        return arviz_compat.build(
            groups, {"group": self.table["group"].astype(str).tolist()}, {"theta": ["group"]}
        )

    def _sampled(self, model: GroupModel, averaging: Floats) -> tuple[Floats, Floats, Floats]:
        seed = self._facts.overview["seed"]
        self._posterior = drawn = model.sampled(seed)
        drawn["theta"] += np.sqrt(averaging) * np.random.default_rng([seed, 1]).standard_normal(
            drawn["theta"].shape
        )
        self.spread = float(drawn["tau"].mean())
        r_hat, ess = mixing(np.concatenate([drawn["beta"], drawn["tau"][..., None]], axis=-1))
        self.diagnostics = {
            "r_hat": float(r_hat.max()),
            "ess": float(ess.min()),
            "divergences": int(drawn["diverging"].sum()),
        }
        tail = (1 - self.level) / 2
        return (
            drawn["mean"],
            drawn["theta"].std(axis=(0, 1)),
            np.quantile(drawn["theta"], [tail, 1 - tail], (0, 1)),
        )

    def _of_the_sampler(self) -> list[Message]:
        found = self.diagnostics
        if not found or (
            found["r_hat"] <= _MAX_R_HAT and found["ess"] >= _MIN_ESS and found["divergences"] <= 10
        ):
            return []
        text = f"The chains have not mixed well: {self._mixing()} Use shrink() alone."
        return [Message(text, "not-converged")]

    def _mixing(self) -> str:
        found = self.diagnostics
        return (
            f"R-hat is at most {found['r_hat']:.2f}, the effective sample size is at least "
            f"{found['ess']:,.0f}, and {wording.count(found['divergences'], 'step')} diverged."
        )

    @property
    def _subject(self) -> str:
        return f"{self._row.term} of {self._row.outcome}"

    def _figure(self) -> Figure:
        from ppci_nb.display.ordered import in_order

        label = (
            f"{self._subject}; {wording.level(self.level)} intervals, on average over the groups"
        )
        return in_order(
            self.table.set_index("group"), label, str(self._facts.by), self._row.estimate
        )

    def _fields(self) -> dict[str, Any]:
        rows = self.table.astype({"group": str}).to_dict("records")
        return {
            "table": rows,
            "spread": self.spread,
            "level": self.level,
            "warnings": self.warnings,
            **self.diagnostics,
        }

    def _section(self) -> Section:
        rows, level = self.table.sort_values("estimate", ascending=False), wording.level(self.level)
        finding = f"The {self._subject} in {len(rows):,} groups. {_ON_AVERAGE}"
        explanation = [
            f"About what their predictions foretell, the groups have a standard deviation of "
            f"{wording.number(self.spread)}."
        ]
        if unlabeled := int(rows["direct"].isna().sum()):
            explanation.append(
                f"{unlabeled:,} have no estimate of their own, and rest on that alone."
            )
        if len(rows) > 2 * _AT_EACH_END:
            rows = pd.concat([rows[:_AT_EACH_END], rows[-_AT_EACH_END:]])
            explanation.append("These are the highest and the lowest; .table has all.")
        cells = [
            [
                wording.shortened(str(row.group)),
                wording.number(row.estimate, row.se),
                wording.interval(row.low, row.high, row.se),
                wording.number(row.direct, row.se),
            ]
            for row in rows.itertuples()
        ]
        return Section(
            f"Shrunk estimates by {self._facts.by}",
            " ".join([finding, *(f"Warning: {warning}" for warning in self.warnings)]),
            explanation=[" ".join(explanation), *([self._mixing()] if self.diagnostics else [])],
            tables=[
                Table(
                    [
                        wording.shortened(str(self._facts.by)),
                        "Shrunk",
                        f"{level} interval",
                        "Unshrunk",
                    ],
                    cells,
                )
            ],
            plots=["groups"],
        )

    def _exhibit(self, digits: int | None) -> Exhibit:
        rows = []
        for row in self.table.itertuples():
            written = (
                Digits.of(row.estimate, row.se, [(row.low, row.high)])
                if digits is None
                else Digits(-digits, is_fixed=True)
            )
            direct = "" if np.isnan(row.direct) else written.number(row.direct)
            rows.append(
                [
                    str(row.group),
                    written.number(row.estimate),
                    written.interval([(row.low, row.high)]),
                    direct,
                ]
            )
        how = "sampled in NumPyro" if self._posterior else "integrated numerically"
        note = (
            f"Estimates are shrunk under the model of Fay and Herriot (1979), {how}. {_ON_AVERAGE}"
        )
        return Exhibit(
            f"{wording.sentence(self._subject)}, shrunk, by {self._facts.by}",
            ["", "Estimate", f"{wording.level(self.level)} interval", "Unshrunk"],
            [Panel(rows)],
            " ".join([note, *background(self._facts)]),
            [],
            [f"Warning: {warning}" for warning in self.warnings],
        )


def _in_each_group(rows: pd.DataFrame, row: int) -> pd.DataFrame:
    keys = rows[["outcome", "term", "at"]].astype(str).fillna("")
    is_alike = (keys == keys.iloc[row]).all(axis=1)
    return rows[is_alike & (rows["group"].astype(str) != str(rows["group"][0]))]


def _luck(record: Record, noise: Floats) -> Floats:
    """σ²/N for exactly these rows, where the labels' noise is σ² (1/n − 1/N); and else zero."""
    if "sizes" not in record:
        return np.zeros(len(noise))
    labeled, sizes = record["labeled"], record["sizes"]
    unseen = np.sum((labeled > 0) * (1 - labeled / sizes))
    return np.asarray(np.nansum(labeled * noise) / max(unseen, 1e-9) / sizes)


def _inputs(record: Record, se: Floats, row: int) -> tuple[Floats, Floats, Floats]:
    """The variance to shrink by, the variance that stays, and the groups' predictors."""
    none = np.zeros((len(se), 0))
    if "noise" in record:
        return record["noise"][:, row], record["averaging"][:, row], record["predicted"][:, [row]]
    variances, labeled = se**2, record.get("labeled")
    if labeled is not None and len(labeled) == len(
        se
    ):  # A variance from few labels is itself noise.
        usual = np.nansum(variances * labeled**2) / labeled[np.isfinite(se)].sum()
        variances = (
            (variances * labeled**2 + _USUAL_LABELS * usual)
            / (labeled + _USUAL_LABELS)
            / labeled.clip(min=1)
        )
    return variances, np.zeros(len(se)), record.get("predicted", none)
