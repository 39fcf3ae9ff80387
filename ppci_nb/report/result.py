"""The result of an analysis."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.data.outcomes import as_names
from ppci_nb.display.topic import Records, plain
from ppci_nb.errors import InputError, Message, PPCIWarning, did_you_mean
from ppci_nb.estimands.declaration import Feature, estimand_saved_as
from ppci_nb.followups.benchmarks import Refit, refits
from ppci_nb.followups.kept import KeptEffect, kept_effects
from ppci_nb.followups.policy import learn_policy
from ppci_nb.followups.variation import curve, projection
from ppci_nb.io.writing import PathLike, written
from ppci_nb.report import (
    groups,
    migrations,
    posterior_export,
    retained,
    small_groups,
    table,
    text,
    topics,
)
from ppci_nb.report.anytime import Anytime
from ppci_nb.report.combination import Combination, combine, difference
from ppci_nb.report.distillation import records_of
from ppci_nb.report.followup import at_width, checked, checked_level
from ppci_nb.report.monitor import Monitor
from ppci_nb.report.paper import estimates, maketables
from ppci_nb.report.paper.entries import Model
from ppci_nb.report.paper.exhibit import Exhibit
from ppci_nb.report.paper.facts import Facts
from ppci_nb.report.paper.methods import methods_text
from ppci_nb.report.paper.tabulated import Tabulated
from ppci_nb.report.planning import Plan
from ppci_nb.report.rows import Rows
from ppci_nb.report.sensitivity import Sensitivity
from ppci_nb.report.shrinkage import Shrinkage
from ppci_nb.report.variation import Policy, Variation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Warned = TypeVar("Warned", Variation, Policy, Combination, Shrinkage, Anytime, "Result")
_MAX_ROWS_TO_REFIT = 200_000


class Result(Tabulated):
    """An estimate with its interval, its warnings and its report. Made by `ppci.estimate`.

    Attributes:
        estimate, se, ci, p_value: the answer; `ci` is at `level`, and `p_value` tests zero, or
            one for a ratio.
        table, covariance: every estimate, with the answer first, and their covariance.
        n_labeled, n_unlabeled: the numbers of rows with an outcome, and without. A second table's
            rows are all that count as unlabeled beside it.
        kappa: the labeled rows' share of the target population.
        warnings: each reason to doubt the answer, as text that has a `.code`.
        diagnostics: the figures behind the report's checks, by name.
        groups: estimates by group or by pair of arms; None if there is only one estimate.
        options: the keywords of the call, with objects described in words.
    """

    def __init__(
        self,
        records: Records,
        refits: Sequence[Refit | None] = (),
        kept: Sequence[KeptEffect | str] = (),
        margins: Callable[[Any], Result] | None = None,
    ) -> None:
        self._records = records = migrations.current(records)
        # These hold the data, and are neither saved nor pickled.
        self._refits, self._kept, self._margins = refits, kept, margins
        record = records["overview"]
        self.estimate: float = record["estimate"]
        self.se: float = record["se"]
        self.ci: tuple[float, float] = (record["ci"][0], record["ci"][1])
        self.p_value: float = record["p_value"]
        self.level: float = record["level"]
        self.n_labeled: int = record["n_labeled"]
        self.n_unlabeled: int = record["n_unlabeled"]
        self.kappa: float = record["kappa"]
        self.warnings: list[Message] = topics.warnings(records)
        self.diagnostics: Mapping[str, Any] = _Diagnostics(records)
        self.options: dict[str, Any] = plain(records["provenance"]["options"])

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate. The simultaneous intervals cover all the rows together."""
        return table.frame(self._facts.records)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the estimates in `table`, by their positions."""
        record = self._facts.records["table"]
        return pd.DataFrame(table.covariance(record, range(len(record["term"]))))

    def combine(
        self,
        f: Callable[[Floats], Any],
        *,
        level: float | None = None,
        null: float = 0.0,
        name: str | None = None,
    ) -> Combination:
        """Any smooth function of the estimates, with `.estimate`, `.se`, `.ci` and `.p_value`.

        `f` takes the column `table.estimate` as an array, and gives one number. The p-value tests
        `null`, which for a ratio should be 1. `name` labels it in tables and plots. The interval
        follows the function's curve, so that of `np.exp(t[0])` is the first row's, exponentiated.
        """
        level = checked_level(level, self.level)
        return self._warned(combine(self._facts, f, level, null, name))

    def difference(self, a: Any, b: Any, *, level: float | None = None) -> Combination:
        """Row `a` of `table` less row `b`, with a test that allows for their covariance.

        Name each by its outcome, group, term or `at`, by a tuple of these, or by its position.
        Two groups, or two outcomes, stand for their first effects. Where a number could be a group
        or a position, say which, as in `{"group": 1}` or `{"position": 1}`.
        """
        return self._warned(difference(self._facts, a, b, checked_level(level, self.level)))

    @property
    def groups(self) -> pd.DataFrame | None:
        if "small_groups" in self._records:
            return small_groups.frame(self._records)
        return groups.frame(self._records) if "groups" in self._records else None

    def summary(self) -> pd.DataFrame:
        """One row with the estimate, its standard error, its interval and its p-value."""
        names = ["estimate", "se", "low", "high", "p_value", "n_labeled", "n_unlabeled"]
        row = [self.estimate, self.se, *self.ci, self.p_value, self.n_labeled, self.n_unlabeled]
        record = self._records["overview"]
        # Programs look the row up by the estimand, so a fuller name goes in the corner.
        fuller = record.get("row_name", record["estimand"])
        columns = pd.Index(names, name=None if fuller == record["estimand"] else fuller)
        return pd.DataFrame([row], [record["estimand"]], columns)

    def to_dict(self) -> dict[str, Any]:
        """The answer as strict JSON values; a number that is not finite becomes None."""
        record = self._records["overview"]
        answer = {name: record[name] for name in _IN_JSON}
        answer["warnings"] = self.warnings
        answer["warning_codes"] = [warning.code for warning in self.warnings]
        answer["variance_parts"] = self.diagnostics["variance_parts"]
        answer["gain"] = self.diagnostics["gain"]
        answer["table"] = table.listing(self._facts.records)
        if "groups" in self._records:
            answer["groups"] = groups.listing(self._records)
        answer["checks"] = [
            {"title": section.title, "verdict": section.verdict, "finding": section.finding}
            for section in topics.sections(self._records)
            if section.verdict
        ]
        return _strict(answer | self._records["provenance"])

    def plot(self, kind: str = "estimate", *, width: float | None = None) -> Figure:
        """A Matplotlib figure. An unknown `kind` lists those that this result has.

        `width`, in inches, lays it out for a journal's column: about 3.3 for one, and 7 for two.
        """
        plots = topics.plots(self._records)
        if not isinstance(kind, str) or kind not in plots:
            raise InputError(
                f"This result has no plot {kind!r}.{did_you_mean(kind, plots)} "
                f"It has {', '.join(plots)}.",
                code="bad-option",
                option="kind",
            )
        return at_width(plots[kind], width)

    def sensitivity(
        self,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        null: float | None = None,
        level: float | None = None,
        benchmark: Any = None,
        row: int | str = 0,
    ) -> Sensitivity:
        """Bounds on the estimate under a hidden confounder, and how strong one would have to be.

        `cf_y` and `cf_d` are the shares of the outcome's residual variance and of the weights'
        variance that it explains, and `rho` is how closely the two align. `benchmark` names
        covariates whose own strength is found by refitting, which a loaded result cannot do.
        `row` is a position in `table`, or one of its outcomes, groups or terms. `null` is by
        default the value that its p-value tests.
        """
        row = Rows(self._records).one(row)
        inputs = retained.sensitivity_inputs(self._records, row)
        refit = self._refits[row] if self._refits else None
        return Sensitivity.of(
            inputs, refit, cf_y, cf_d, rho=rho, null=null, level=level, benchmark=benchmark
        )

    def plan(
        self,
        n_labeled: int | Sequence[int] | None = None,
        n_unlabeled: int | Sequence[int] | None = None,
        *,
        effect: float | None = None,
        power: float = 0.8,
        width: float | None = None,
        budget: float | None = None,
        cost_labeled: float | None = None,
        cost_unlabeled: float | None = None,
        extend: bool = False,
        level: float | None = None,
        row: int | str = 0,
        total: int | None = None,
    ) -> Plan:
        """The interval's width, and the power to find `effect`, at other numbers of rows.

        It also finds the labels needed for `power` or `width`, and the best split of `budget`
        given the cost of a row of each kind. With `extend`, the budget adds to the rows in hand.
        `total` fixes the rows in all, as when you can only label more of a table in hand.
        `row` is as for `sensitivity`.
        """
        return Plan.of(
            retained.power_inputs(self._records, Rows(self._records).one(row)),
            n_labeled,
            n_unlabeled,
            effect=effect,
            power=power,
            width=width,
            budget=budget,
            cost_labeled=cost_labeled,
            cost_unlabeled=cost_unlabeled,
            extend=extend,
            total=total,
            level=level,
        )

    def projection(self, columns: Any = None, *, row: int | str = 0) -> Variation:
        """The best linear summary of how the effect varies, with a test of whether it does.

        `columns` are covariates, or a formula in them; by default all. `row` is as for
        `sensitivity`. A loaded result has no rows, and so cannot do this.
        """
        effect = self._effect(row)
        return self._warned(Variation(effect, projection(effect, columns), self._facts))

    def curve(
        self, column: Hashable = None, *, knots: int | None = None, row: int | str = 0
    ) -> Variation:
        """The effect along one covariate, with a band for the whole curve; or in each level."""
        effect = self._effect(row)
        return self._warned(Variation(effect, curve(effect, column, knots), self._facts))

    def learn_policy(
        self,
        columns: Any = None,
        depth: int = 2,
        cost: float = 0,
        *,
        lower_is_better: bool = False,
        row: int | str = 0,
    ) -> Policy:
        """A tree of at most `depth` questions on `columns` that says whom to treat.

        `cost` is that of treating one row, in the outcome's units. The tree is learned on half of
        the rows, and its gain is measured on the other half.

        The search is exact over two levels at a time, with 19 thresholds for each column and at
        most 500 in all. Cross-validation may stop it short of `depth`, and each leaf has at least
        15 labeled rows.
        """
        declared = estimand_saved_as(self._records["overview"]["estimand"])
        if declared is not None and Feature.LEARN_POLICY in declared.refuses:
            raise InputError(declared.refuses[Feature.LEARN_POLICY], code="unsupported")
        effect, cost = self._effect(row), checked("cost", cost, "a number", math.isfinite)
        depth = int(checked("depth", depth, "from 1 to 4", lambda depth: depth in (1, 2, 3, 4)))
        names = effect.covariates if columns is None else map(effect.column, as_names(columns))
        sign, seed = -1 if lower_is_better else 1, self._records["overview"]["seed"]
        learned = learn_policy(effect, [*dict.fromkeys(names)], depth, cost, sign, seed)
        return self._warned(Policy(effect, learned, cost, self._facts))

    def shrink(self, kind: str = "empirical", *, row: int | str = 0) -> Shrinkage:
        """After `by=`: every group's estimate, with strength borrowed from the other groups.

        A group with no labels gets one too. The intervals cover on average over the groups, and
        not for each one. "bayes" samples the same model with NumPyro. `row` is one of the table's
        rows for everyone.
        """
        return self._warned(Shrinkage(self._facts, Rows(self._records).one(row), kind))

    def anytime(self, planned: float) -> Anytime:
        """Wider intervals, which hold however often you look and whenever you stop.

        They are tightest at `planned` labels. Fix that number before the first look.
        """
        return self._warned(Anytime(self._facts, planned))

    def margins(self, at: Any = None) -> Result:
        """After `Coefficients`: each column's average marginal effect, as a result of its own.

        That is a slope for a number, and for a category the change from its reference level.
        `at={"age": [30, 50]}` gives instead the mean prediction with every row set to those values,
        and `at="age"` picks typical ones. It costs about as much as the fit did.
        """
        if self._margins is None and (at is not None or "margins" not in self._records):
            if not self._facts.prose.is_regression or "margins" in self._facts.procedure.settings:
                raise InputError(
                    "Margins are those of a regression. Fit ppci.Coefficients, and ask of that.",
                    code="unsupported",
                )
            raise _not_saved()
        found = self._average_effects if at is None or not self._margins else self._margins(at)
        return self._warned(found)

    @cached_property
    def _average_effects(self) -> Result:
        return self._margins(None) if self._margins else Result(self._records["margins"])

    def _effect(self, row: int | str) -> KeptEffect:
        if not self._kept:
            raise _not_saved()
        if isinstance(kept := self._kept[Rows(self._records).one(row)], str):
            raise InputError(kept, code=getattr(kept, "code", "unsupported"))
        return kept

    def _warned(self, answer: Warned) -> Warned:
        for warning in answer.warnings:
            if warning not in self.warnings:
                warnings.warn(warning, PPCIWarning, stacklevel=3)
        return answer

    def to_html(self, path: PathLike | None = None) -> str:
        """The report as one self-contained page, which is also written to `path` if given."""
        from ppci_nb.report import html

        return written(
            html.page(self._records, html.fragment(self._records, every_plot=True)), path
        )

    def methods(self, path: PathLike | None = None, *, format: str | None = None) -> str:
        """What was done for this result, as a methods paragraph with its references.

        `format` is "text", "markdown" or "latex". By default it follows the ending of `path`,
        to which the text is also written, and is "text" without one.
        """
        return methods_text(self._facts, path, format)

    def _exhibit(self, digits: int | None) -> Exhibit:
        return estimates.of_result(self._facts, digits)

    @property
    def _model(self) -> Model:
        return Model.of(self._facts)

    @cached_property
    def _facts(self) -> Facts:
        return Facts(small_groups.joined(self._records))

    # How maketables reads a model.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables.coefficients(self._facts)

    @property
    def __maketables_depvar__(self) -> str:
        return ", ".join(self._facts.outcomes)

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._facts.fixed_effects).replace(" × ", "^") or None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return maketables.variance(self._facts)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return dict(maketables.LABELS)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [
            key for key, value in maketables.statistics(self._facts).items() if value is not None
        ]

    def __maketables_stat__(self, key: str) -> Any:
        return maketables.statistics(self._facts).get(key)

    def to_arviz(self) -> Any:
        """The installed ArviZ's own container, whose posterior holds `theta`.

        Without `regression="bayes"` the draws are a Bayesian bootstrap, and are labelled as such.
        """
        return posterior_export.to_arviz(self._records)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `ppci.load` turns back into this result."""
        from ppci_nb.report import storage

        storage.write(self._with_margins(), path)

    def _with_margins(self) -> Records:
        """The records, with a regression's marginal effects unless those would take long."""
        is_quick = (
            self.n_labeled + self.n_unlabeled <= _MAX_ROWS_TO_REFIT and not self._facts.has_draws
        )
        if self._margins and (is_quick or "_average_effects" in vars(self)):
            with suppress(InputError):  # Some formulas have none.
                return {**self._records, "margins": dict(self._average_effects._records)}
        return self._records

    @cached_property
    def _fragment(self) -> str:
        from ppci_nb.report import html

        return html.fragment(self._records)

    def __repr__(self) -> str:
        return text.render(self._records)

    def _repr_html_(self) -> str:
        return self._fragment

    def __reduce__(self) -> tuple[type[Result], tuple[Records]]:
        return type(self), (self._records,)


def _not_saved() -> InputError:
    return InputError(
        "This needs the rows of the data, which a saved result does not keep. Fit again, and ask "
        "of that result; in the shell, put these flags on the line that fits.",
        code="not-saved",
    )


def result_of(
    answer: Answer, options: Mapping[str, Any], margins: Callable[[Any], Result] | None = None
) -> Result:
    refitting = [refit for one in answer.by_outcome for refit in refits(one)]
    return Result(records_of(answer, options), refitting, kept_effects(answer), margins)


def load(path: PathLike) -> Any:
    """The result or the `Monitor` that `save` wrote to `path`. Nothing in the file is run."""
    from ppci_nb.report import storage

    records = storage.read(path)
    return Monitor(migrations.current(records)) if "monitor" in records else Result(records)


_IN_JSON = (
    *("estimand", "meaning", "estimate", "se", "ci", "p_value", "level"),
    *("n_labeled", "n_unlabeled", "kappa", "method", "assumptions", "notes", "models"),
    *("scale", "null"),
)


class _Diagnostics(Mapping[str, Any]):
    """Each entry is computed when it is first read."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._makers: dict[str, Callable[[Records], Any]] = {}
        for topic in topics.present(records):
            self._makers |= topic.diagnostics
        self._made: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        if name not in self._made:
            self._made[name] = self._makers[name](self._records)
        return self._made[name]

    def __contains__(self, name: object) -> bool:
        return name in self._makers

    def __iter__(self) -> Iterator[str]:
        return iter(self._makers)

    def __len__(self) -> int:
        return len(self._makers)

    def __reduce__(self) -> tuple[type[_Diagnostics], tuple[Records]]:
        return type(self), (self._records,)

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return (
                f"<frame of {len(value)} rows>" if isinstance(value, pd.DataFrame) else repr(value)
            )

        return "{" + ",\n ".join(f"{name!r}: {brief(self[name])}" for name in self) + "}"


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    if isinstance(value, Message):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
