"""The answer of `Result.plan`."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.display.topic import Section, Table
from ppci_nb.errors import InputError
from ppci_nb.followups.planning import MAX_ROWS, PowerInputs
from ppci_nb.ranges import require_few
from ppci_nb.report.followup import FollowUp, checked, checked_level

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 4
_MAX_SHOWN = 30
_TIED = (
    "Labeled and unlabeled rows share clusters, so a plan can only add or remove whole clusters, "
    "with both kinds of row in their present ratio. Give n_labeled alone."
)


@dataclass(frozen=True)
class Purchase:
    """The best study within a budget. The counts include any rows already in hand."""

    budget: float
    extend: bool
    n_labeled: int
    n_unlabeled: int
    width: float


@dataclass(frozen=True, repr=False)
class Plan(FollowUp):
    """The interval's width and the power at other numbers of rows.

    Attributes:
        labels_worth: the further labels that would have matched the unlabeled rows, or None.
        labels_for_power, labels_for_width: the fewest labels that reach `power` or `width`, with
            the most unlabeled rows asked about; None if not asked, or if no number does.
        best: the best split of `budget`, with `n_labeled`, `n_unlabeled` and `width`; or None.
    """

    outlook: PowerInputs
    sizes: tuple[tuple[int, int], ...]
    effect: float | None
    effect_given: bool
    power: float
    width: float | None
    level: float
    pool: int | None
    """The unlabeled rows at which labels are counted; None for those that come along."""
    best: Purchase | None
    total: int | None = None
    """The rows in all, if that is fixed, so that each label leaves one fewer unlabeled."""

    @classmethod
    def of(
        cls,
        outlook: PowerInputs,
        n_labeled: Any = None,
        n_unlabeled: Any = None,
        *,
        effect: float | None = None,
        power: float = 0.8,
        width: float | None = None,
        budget: float | None = None,
        cost_labeled: float | None = None,
        cost_unlabeled: float | None = None,
        extend: bool = False,
        level: float | None = None,
        total: int | None = None,
    ) -> Plan:
        if outlook.se(outlook.n_labeled, outlook.n_unlabeled) == 0:
            raise InputError(
                "This result's standard error is zero, so there is nothing to plan.",
                code="unsupported",
            )
        if outlook.tied and (n_unlabeled is not None or budget is not None):
            raise InputError(_TIED, code="unsupported")
        level, given = checked_level(level, outlook.level), effect is not None
        if given:
            above = "" if np.isnan(outlook.floor) else f", and above {outlook.floor:g}"
            effect = checked(
                "effect",
                effect,
                f"a number other than {outlook.null:g}{above}",
                lambda size: size != outlook.null and not size <= outlook.floor,
            )
        elif outlook.is_effect and outlook.estimate != outlook.null:
            effect = outlook.estimate
        wanted = f"a probability above {1 - level:.3g} and below 1, such as 0.8"
        power = checked("power", power, wanted, lambda power: 1 - level < power < 1)
        if width is not None:
            width = _positive("width", width)
        if total is None:
            sizes = _sizes(outlook, n_labeled, n_unlabeled)
        else:
            total = _checked_total(outlook, total, n_unlabeled, budget)
            sizes = _sizes_within(outlook, n_labeled, total)
        pool = None if n_unlabeled is None else max(m for _, m in sizes)
        best = _purchase(outlook, budget, cost_labeled, cost_unlabeled, extend, level)
        return cls(outlook, sizes, effect, given, power, width, level, pool, best, total)

    @property
    def labels_worth(self) -> float | None:
        return self.outlook.labels_worth

    @property
    def labels_for_power(self) -> int | None:
        effect, outlook = self.effect, self.outlook
        if effect is None:
            return None
        return outlook.labels_needed(
            lambda n: outlook.power(n, self._pool(n), self.level, effect) >= self.power, self.total
        )

    @property
    def labels_for_width(self) -> int | None:
        width, outlook = self.width, self.outlook
        if width is None:
            return None
        return outlook.labels_needed(
            lambda n: outlook.width(n, self._pool(n), self.level) <= width, self.total
        )

    @property
    def _notation(self) -> wording.Notation:
        return wording.Notation(is_lift=self.outlook.floor == -1)

    def _pool(self, n: Any) -> Any:
        if self.total is not None:
            return self.total - n
        return self.outlook.alongside(n) if self.pool is None else self.pool

    def summary(self) -> pd.DataFrame:
        """A row for each pair of sizes. `detectable` is the least effect found with `power`."""
        outlook, (n, m) = self.outlook, np.array(self.sizes).T
        power = np.nan if self.effect is None else outlook.power(n, m, self.level, self.effect)
        return pd.DataFrame(
            {
                "n_labeled": n,
                "n_unlabeled": m,
                "se": outlook.se(n, m),
                "width": outlook.width(n, m, self.level),
                "power": power,
                "detectable": outlook.detectable(n, m, self.level, self.power),
            }
        )

    def _fields(self) -> dict[str, Any]:
        settings = ("level", "effect", "power", "width")
        answers = ("labels_worth", "labels_for_power", "labels_for_width")
        return {
            **{name: getattr(self, name) for name in (*settings, *answers)},
            "best": None if self.best is None else asdict(self.best),
            "sizes": self.summary().to_dict("records"),
            "finding": self._finding(),
            "assumptions": self._assumptions(),
        }

    def _finding(self) -> str:
        outlook, worth = self.outlook, self.labels_worth
        now = float(outlook.width(outlook.n_labeled, outlook.n_unlabeled, self.level))
        said = [
            f"With {_rows(outlook.n_labeled, outlook.n_unlabeled)}, the "
            f"{wording.level(self.level)} interval is {self._notation.size(now)} wide."
        ]
        if worth is not None and worth >= max(0.01 * outlook.n_labeled, 1):
            said.append(f"The unlabeled rows were worth {wording.count(worth, 'more label')}.")
        elif worth is not None:
            said.append("The unlabeled rows were worth next to nothing.")
        if self.effect is not None:
            aim = f"{wording.level(self.power)} power for {self._sought()}"
            said.append(self._reaching(aim, self.labels_for_power))
        if self.width is not None:
            width = wording.level(self.width) if self._notation.is_lift else f"{self.width:,.6g}"
            said.append(self._reaching(f"a width of {width}", self.labels_for_width))
        is_asked = self.effect is not None or self.width is not None
        is_open = self.total is None and self.pool is None
        if is_asked and is_open and outlook.single_table and outlook.can_fix_total:
            rows = outlook.n_labeled + outlook.n_unlabeled
            said.append(f"That adds rows. To label more of those in hand, give total={rows}.")
        if best := self.best:
            spent = "spent on growing the study to" if best.extend else "spent on a new study of"
            said.append(
                f"A budget of {best.budget:,.10g} is best {spent} "
                f"{_rows(best.n_labeled, best.n_unlabeled)}, for a width of "
                f"{self._notation.size(best.width)}."
            )
        return " ".join(said)

    def _sought(self) -> str:
        noun = "an effect" if self.outlook.is_effect else "a difference"
        if not np.isnan(self.outlook.floor):
            noun = "a ratio" if self.outlook.floor == 0 else "a lift"
        return f"{noun} of {self._notation.number(self.effect or 0.0)}"

    def _reaching(self, aim: str, labels: int | None) -> str:
        if labels is None and self.total is not None:
            return f"Even labeling all {self.total:,} rows would not give {aim}."
        if labels is None:
            pool = wording.count(int(self._pool(self.outlook.n_labeled)), "unlabeled row")
            return f"With {pool}, no number of labels gives {aim}."
        if labels == self.outlook.fewest_labeled:
            return f"Even the smallest study gives {aim}."
        return f"For {aim}, you need {_rows(labels, int(self._pool(labels)))}."

    def _assumptions(self) -> list[str]:
        outlook = self.outlook
        said = [
            "New rows are taken to be like those in hand, and the models to fit as well as they do "
            "now. Far fewer labels would do worse than shown, and far more may do better."
        ]
        if self.effect is not None and not self.effect_given:
            said.append("Power is for the estimate itself; give effect= for one that matters.")
        if outlook.n_unlabeled == 0:
            said.append("Unlabeled rows would come from the same population as the labeled ones.")
        elif outlook.single_table and outlook.shifted:
            said.append(
                "Labeled rows differ from the rest, so there is no gain over them alone to quote. "
                "Every row's chance of a label is scaled alike, which fails as chances near 1."
            )
        elif not outlook.pooling:
            fixed = f"The target population is held fixed, as with target={outlook.kappa:.3g}."
            differ = "The samples differ, so labels alone would estimate something else."
            said.append(f"{differ} {fixed}" if outlook.shifted else fixed)
        if np.isfinite(outlook.df):
            said.append("With clusters, rows come in whole new clusters of the present sizes.")
        return said

    def _section(self) -> Section:
        frame, now = self.summary(), (self.outlook.n_labeled, self.outlook.n_unlabeled)
        narrowest, has_power = float(frame.width.min()), self.effect is not None
        header = ["", "Labeled", "Unlabeled", "Width", *["Power"] * has_power]
        rows = [
            [
                "now" if (n, m) == now else "",
                f"{n:,}",
                f"{m:,}",
                self._notation.size(width, narrowest),
                *([wording.percent(power) if power < 0.9995 else ">99.9%"] if has_power else []),
                self._notation.number(detectable, narrowest),
            ]
            for n, m, _, width, power, detectable in frame[:_MAX_SHOWN].itertuples(index=False)
        ]
        header.append(f"Detectable at {wording.level(self.power)}")
        more = [f"summary() has all {len(frame):,} rows."] * (len(frame) > _MAX_SHOWN)
        return Section(
            "Planning a study",
            self._finding(),
            explanation=[*more, " ".join(self._assumptions())],
            tables=[Table(header, rows)],
            plots=["plan"],
        )

    def _figure(self) -> Figure:
        """The width, and the power, against the number of labels."""
        from ppci_nb.display import figure as style

        outlook, level = self.outlook, self.level
        marks = [("now", "o", [(outlook.n_labeled, outlook.n_unlabeled)])]
        marks += [("planned", "s", list(self.sizes))] * (len(self.sizes) == 1)
        if self.best is not None:
            marks.append(
                ("best for the budget", "*", [(self.best.n_labeled, self.best.n_unlabeled)])
            )
        counts = [n for n, _ in self.sizes] + [points[0][0] for _, _, points in marks]
        n = np.geomspace(max(min(counts) / 2, outlook.fewest_labeled), 2 * max(counts), 80)
        pools, ticks = sorted({m for _, m in self.sizes}), _round_counts(n[0], n[-1])
        spaced = np.unique(np.rint(np.linspace(0, len(pools) - 1, _MAX_CURVES)).astype(int))
        curves: dict[str, Any] = {f"{pools[i]:,} unlabeled": pools[i] for i in spaced}
        if outlook.tied:
            curves = {"unlabeled rows in proportion": outlook.alongside(n)}
        elif self.total is not None:
            n = n.clip(max=self.total)
            curves = {f"{self.total:,} rows in all": self._pool(n)}

        def measures(n: Any, m: Any) -> list[Any]:
            power = [] if self.effect is None else [outlook.power(n, m, level, self.effect)]
            return [outlook.width(n, m, level), *power]

        figure, panels = style.canvas(3.0, columns=1 + (self.effect is not None))
        for (label, m), dashes in zip(curves.items(), ["-", "--", "-.", ":"], strict=False):
            for axes, values in zip(panels, measures(n, m), strict=True):
                axes.plot(n, values, dashes, label=label, linewidth=1.6)
        for label, marker, points in marks:
            at = np.array(points).T
            for axes, values in zip(panels, measures(*at), strict=True):
                size = 9 if marker == "*" else 5
                axes.plot(at[0], values, marker, color=style.INK, markersize=size, label=label)
        for axes, aim in zip(panels, (self.width, self.power), strict=False):
            axes.set(xscale="log", xlabel="labeled rows", ylim=(0, None))
            if aim is not None:
                axes.axhline(aim, color=style.FAINT, linewidth=1.2, zorder=0)
            axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
            axes.set_xticks([], minor=True)
        panels[0].set_ylabel(f"width of the {wording.level(level)} interval")
        if self._notation.is_lift:
            panels[0].yaxis.set_major_formatter(lambda width, _: wording.level(width))
        for axes in panels[1:]:
            axes.set(ylabel=f"power for {self._sought()}", ylim=(0, 1.03))
            axes.yaxis.set_major_formatter("{x:.0%}")
        style.legend(figure, panels[0])
        return style.finished(figure, f"Precision against the number of labels. {self._finding()}")


def _rows(n: int, m: int) -> str:
    return f"{n:,} labeled and {m:,} unlabeled rows" if m else f"{n:,} labeled rows"


def _round_counts(low: float, high: float) -> list[int]:
    """Up to five ticks for a logarithmic axis."""
    for steps in ((1, 2, 5), (1, 3), (1,)):
        ticks = [
            s * 10**power for power in range(13) for s in steps if low <= s * 10**power <= high
        ]
        if len(ticks) <= 5:
            return ticks
    return ticks[:: len(ticks) // 3]


def _positive(name: str, value: Any) -> float:
    return checked(name, value, "a positive number", lambda number: number > 0)


def _counts(name: str, given: Any, fewest: int, why: str = "") -> list[int]:
    require_few(name, given)
    several = isinstance(given, Iterable) and not isinstance(given, str)
    wanted = f"a whole number of rows from {fewest:,}{why}, or a list of them"
    return [
        int(checked(name, count, wanted, lambda c: fewest <= c <= MAX_ROWS and c == int(c)))
        for count in ((list(given) or [[]]) if several else [given])
    ]


def _sizes(outlook: PowerInputs, n_labeled: Any, n_unlabeled: Any) -> tuple[tuple[int, int], ...]:
    n, m = outlook.n_labeled, outlook.n_unlabeled
    if n_labeled is not None:
        labels = _counts("n_labeled", n_labeled, outlook.fewest_labeled)
    else:
        labels = [n] if n_unlabeled is not None else [n, 2 * n, 4 * n]
    if n_unlabeled is not None:
        why = " (the target population consists of them)" * (outlook.fewest_unlabeled > 0)
        pools = _counts("n_unlabeled", n_unlabeled, outlook.fewest_unlabeled, why)
    elif n_labeled is not None or outlook.tied or (outlook.kappa == 1 and not outlook.pooling):
        return tuple((count, int(outlook.alongside(count))) for count in labels)
    elif m == 0:
        pools = [0, 10 * n]
    else:
        pools = [*[0] * (outlook.pooling and not outlook.shifted), m, 4 * m]
    require_few("n_labeled", range(len(labels) * len(pools)))
    return tuple(product(labels, pools))


def _checked_total(outlook: PowerInputs, total: Any, n_unlabeled: Any, budget: Any) -> int:
    if n_unlabeled is not None or budget is not None:
        raise InputError(
            "total= settles the unlabeled rows, so leave out n_unlabeled= and budget=.",
            code="conflicting-options",
            option="total",
        )
    if outlook.tied:
        raise InputError(_TIED, code="unsupported", option="total")
    if not outlook.can_fix_total:
        raise InputError(
            "total= needs labeled and unlabeled rows from one population, and the pooled target. "
            "Give n_unlabeled= instead.",
            code="unsupported",
            option="total",
        )
    least = outlook.fewest_labeled
    wanted = f"a whole number of rows from {least:,}"
    return int(checked("total", total, wanted, lambda n: least <= n <= MAX_ROWS and n == int(n)))


def _sizes_within(outlook: PowerInputs, n_labeled: Any, total: int) -> tuple[tuple[int, int], ...]:
    if n_labeled is None:
        labels = sorted({*(min(times * outlook.n_labeled, total) for times in (1, 2, 4)), total})
    elif max(labels := _counts("n_labeled", n_labeled, outlook.fewest_labeled)) > total:
        raise InputError(
            f"n_labeled={max(labels)} is more than total={total}.",
            code="conflicting-options",
            option="n_labeled",
        )
    return tuple((n, total - n) for n in labels)


def _purchase(
    outlook: PowerInputs, budget: Any, labeled: Any, unlabeled: Any, extend: Any, level: float
) -> Purchase | None:
    if not isinstance(extend, bool | np.bool_):
        raise InputError(
            f"extend= must be True or False, not {extend!r}.", code="bad-option", option="extend"
        )
    given = {"budget": budget, "cost_labeled": labeled, "cost_unlabeled": unlabeled}
    missing = [f"{name}=" for name, value in given.items() if value is None]
    if len(missing) == len(given) and not extend:
        return None
    if missing:
        raise InputError(
            f"Splitting a budget also needs {wording.listed(missing)}.",
            code="bad-option",
            option="budget",
        )
    money, *costs = (_positive(name, value) for name, value in given.items())
    n, m = outlook.best_split(money, (costs[0], costs[1]), bool(extend), level)
    return Purchase(money, bool(extend), n, m, float(outlook.width(n, m, level)))
