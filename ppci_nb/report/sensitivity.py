"""The answer of `Result.sensitivity`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.display.topic import Section, Table
from ppci_nb.errors import InputError
from ppci_nb.followups.benchmarks import Benchmark, Refit
from ppci_nb.followups.sensitivity import SensitivityInputs, strength
from ppci_nb.ranges import LARGEST, require_few
from ppci_nb.report.followup import FollowUp, checked, checked_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SUPPOSED = "supposed"
_MAX_PLOTTED = 0.95
_NEGLIGIBLE = 0.1  # Of a standard error.


@dataclass(frozen=True, repr=False)
class Sensitivity(FollowUp):
    """Bounds on the estimate if a confounder of a given strength is missing from the covariates.

    Attributes:
        bounds: the lowest and highest value that such a confounder allows.
        ci: those bounds widened by their sampling error, at `level`.
        robustness_value: the least cf_y = cf_d at which a bound reaches `null`.
        robustness_value_ci: the same for the interval.
        benchmarks: the strength of each set of observed covariates that was asked for.
    """

    exposure: SensitivityInputs
    cf_y: float
    cf_d: float
    rho: float
    null: float
    level: float
    benchmarks: tuple[Benchmark, ...]

    @classmethod
    def of(
        cls,
        exposure: SensitivityInputs,
        refit: Refit | None,
        cf_y: float = 0.03,
        cf_d: float = 0.03,
        *,
        rho: float = 1.0,
        null: float | None = None,
        level: float | None = None,
        benchmark: Any = None,
    ) -> Sensitivity:
        if not exposure.exposed:
            raise InputError(
                "The mean of the labeled rows themselves cannot be confounded, so there is nothing "
                "to bound. Sensitivity needs a treatment, or unlabeled rows in the target.",
                code="unsupported",
            )
        share = "a share from 0 to below 1, such as 0.03"
        settings = (
            checked("cf_y", cf_y, "a share from 0 to 1, such as 0.03", lambda c: 0 <= c <= 1),
            checked("cf_d", cf_d, share, lambda c: 0 <= c < 1),
            checked("rho", rho, "a correlation, from -1 to 1", lambda r: abs(r) <= 1),
            checked(
                "null",
                exposure.null if null is None else null,
                "a number",
                lambda x: abs(x) <= LARGEST,
            ),
            checked_level(level, exposure.level),
        )
        require_few("benchmark", benchmark)
        sets = [_as_list(names) for names in _as_list(benchmark)] if benchmark is not None else []
        if not all(sets):
            raise InputError(
                "benchmark= holds an empty list. Name a covariate in it.",
                code="bad-option",
                option="benchmark",
            )
        if sets and refit is None:
            raise InputError(
                "benchmark= refits the analysis, and a saved or copied result keeps no data. Run "
                "ppci.estimate again, or leave benchmark out.",
                code="not-saved",
                option="benchmark",
            )
        return cls(exposure, *settings, (*refit.without(sets, exposure),) if refit else ())

    @property
    def bounds(self) -> tuple[float, float]:
        return self._limits(self.cf_y, self.cf_d, 0.0)

    @property
    def ci(self) -> tuple[float, float]:
        return self._limits(self.cf_y, self.cf_d, self.level)

    @property
    def robustness_value(self) -> float:
        return self.exposure.robustness(self.null, self.rho, 0.0)

    @property
    def robustness_value_ci(self) -> float:
        return self.exposure.robustness(self.null, self.rho, self.level)

    def summary(self) -> pd.DataFrame:
        """A row for the supposed confounder, and one for a confounder like each benchmark."""
        scenarios = [(_SUPPOSED, self.cf_y, self.cf_d)]
        scenarios += [(f"like {_name(b)}", b.cf_y, b.cf_d) for b in self.benchmarks]
        frame = pd.DataFrame(
            [
                (y, d, *self._limits(y, d, 0.0), *self._limits(y, d, self.level))
                for _, y, d in scenarios
            ],
            pd.Index([name for name, _, _ in scenarios], name="confounder"),
            ["cf_y", "cf_d", "lower_bound", "upper_bound", "low", "high"],
        )
        if self.benchmarks:
            frame["observed_rho"] = [np.nan, *(b.rho for b in self.benchmarks)]
            frame["change"] = [np.nan, *(b.change for b in self.benchmarks)]
        return frame

    @property
    def _notation(self) -> wording.Notation:
        return wording.Notation(is_lift=self.exposure.floor == -1)

    def _limits(self, cf_y: float, cf_d: float, level: float) -> tuple[float, float]:
        if cf_d == 1 and cf_y * self.rho != 0:
            return -np.inf, np.inf
        push = strength(cf_y, cf_d, self.rho) if cf_d < 1 else 0.0
        low, high = (float(self.exposure.limit(side, push, level)) for side in (-1, 1))
        return low, high

    def _fields(self) -> dict[str, Any]:
        names = ("cf_y", "cf_d", "rho", "null", "level", "bounds", "ci")
        return {
            "estimate": self.exposure.estimate,
            **{n: getattr(self, n) for n in (*names, "robustness_value", "robustness_value_ci")},
            "sigma2": self.exposure.sigma2,
            "nu2": self.exposure.nu2,
            "benchmarks": self.summary().iloc[1:].reset_index().to_dict("records"),
            "finding": self._finding(),
        }

    def _finding(self) -> str:
        exposure, null, se = self.exposure, self._notation.exact(self.null), self.exposure.se
        estimate, level = self._notation.number(exposure.estimate, se), wording.level(self.level)
        if self.robustness_value == 1:
            needed = f"No confounder could move the estimate of {estimate} to {null}."
        else:
            needed = (
                f"To move the estimate of {estimate} to {null}, a hidden variable would have to "
                f"explain {wording.percent(self.robustness_value)} of the remaining variation in "
                f"both {exposure.outcome} and {exposure.exposed}."
            )
        if self.robustness_value_ci == 0:
            needed += f" The {level} interval includes {null} with no confounding at all."
        elif self.robustness_value_ci < 1:
            share = wording.percent(self.robustness_value_ci)
            needed += f" At {share}, the {level} interval would include {null}."
        return " ".join(filter(None, [needed, exposure.caveat, *self._on_understated()]))

    def _on_understated(self) -> Iterator[str]:
        """A benchmark's shares are differences of noisy variances, which may even come out as 0."""
        exposure = self.exposure
        for one in self.benchmarks:
            allowed = exposure.scale * strength(one.cf_y, one.cf_d, 1.0) if one.cf_d < 1 else np.inf
            if abs(one.change) > allowed + _NEGLIGIBLE * exposure.se:
                yield (
                    f"The benchmark {_name(one)} is uninformative: hiding it moved the estimate by "
                    f"{self._notation.size(abs(one.change), exposure.se)}, which is more than its "
                    "estimated strength allows. Go by that change, and not by its bounds."
                )

    def _section(self) -> Section:
        exposure, se = self.exposure, self.exposure.se
        header = ["Confounder", "cf_y", "cf_d", "Bounds", f"{wording.level(self.level)} interval"]
        unconfounded = self._notation.interval(*self._limits(0.0, 0.0, self.level), se)
        rows = [["none", "0%", "0%", self._notation.number(exposure.estimate, se), unconfounded]]
        for name, (cf_y, cf_d, *ends) in self.summary().iterrows():
            cells = [wording.shortened(str(name), 28), wording.percent(cf_y), wording.percent(cf_d)]
            bounded = np.isfinite(ends[0])
            cells += [
                self._notation.interval(low, high, se) if bounded else "unbounded"
                for low, high in (ends[:2], ends[2:4])
            ]
            rows.append(cells)
        explanation = [
            f"cf_y is the hidden variable's share of the variance of {exposure.outcome} that the "
            "covariates leave. cf_d is its share of the weights' mean square: roughly, how much "
            f"better it would let you predict {exposure.exposed}. "
            + (
                "The bounds take the worst case, in which the two act wholly together (rho = 1)."
                if abs(self.rho) == 1
                else f"The bounds take the two to be correlated by at most rho = {abs(self.rho):g}."
            )
        ]
        if not np.isnan(exposure.floor):
            explanation.append("For a ratio, the bounds are taken to first order on the log scale.")
        if self.benchmarks:
            moves = (
                f"{self._notation.number(b.change, se)} for {_name(b)} (rho = {b.rho:.2f})"
                for b in self.benchmarks
            )
            explanation.append(
                "Each benchmark comes from a refit without it, which moved the estimate by "
                f"{wording.listed(list(moves))}."
            )
        return Section(
            "Sensitivity to hidden confounding",
            self._finding(),
            explanation=explanation,
            tables=[Table(header, rows)],
            plots=["contour"],
        )

    def _figure(self) -> Figure:
        """Contours of the bound that lies towards `null`, over both strengths."""
        from ppci_nb.display import figure as style

        exposure, frame = self.exposure, self.summary()
        side, which = (-1, "lower") if exposure.estimate >= self.null else (1, "upper")
        reach = 1.3 * frame[["cf_d", "cf_y"]].to_numpy().max(axis=0)
        reach = np.maximum(reach, 2 * self.robustness_value).clip(0.02, [_MAX_PLOTTED, 1.0])
        # Squared steps, since the contours bend most near the axes.
        cf_d, cf_y = np.meshgrid(*(most * np.linspace(0, 1, 80) ** 2 for most in reach))
        push = strength(cf_y, cf_d, self.rho)
        bound, limit = (exposure.limit(side, push, level) for level in (0.0, self.level))

        figure, (axes,) = style.canvas(3.8)
        if np.ptp(bound) > 0:
            self._draw_contours(axes, cf_d, cf_y, bound)
        for surface, colour, dashes, label in (
            (bound, style.ORANGE, "solid", "bound"),
            (limit, style.BLUE, "dashed", f"{wording.level(self.level)} interval"),
        ):
            if surface.min() < self.null < surface.max():
                axes.contour(
                    cf_d, cf_y, surface, [self.null], colors=colour, linestyles=dashes, linewidths=2
                )
                label += f" reaches {self._notation.exact(self.null)}"
                axes.plot([], [], color=colour, linestyle=dashes, linewidth=2, label=label)
        for place, (name, row) in enumerate(frame.iterrows()):
            point = min(row.cf_d, reach[0]), row.cf_y
            marker = "D" if place == 0 else ">" if row.cf_d > reach[0] else "o"
            axes.plot(*point, marker, color=style.INK, markersize=5, clip_on=False, zorder=3)
            turn = -1 if point[0] > 0.75 * reach[0] else 1
            axes.annotate(
                wording.shortened(str(name), 24),
                point,
                (6 * turn, 4),
                textcoords="offset points",
                ha="left" if turn > 0 else "right",
                color=style.INK,
                fontsize=8.5,
                bbox={"color": "white", "alpha": 0.75, "pad": 0.5},
            )
        axes.set(
            xlim=(0, reach[0]),
            ylim=(0, reach[1]),
            xlabel=f"cf_d: strength on {wording.shortened(exposure.exposed, 70)}",
            ylabel=f"cf_y: strength on {wording.shortened(exposure.outcome, 24)}",
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda share, _: wording.level(share))
        axes.plot([], [], color=style.GREY, linewidth=0.8, label=f"{which} bound")
        style.legend(figure, axes)
        return style.finished(figure, f"Contours of the {which} bound. {self._finding()}")

    def _draw_contours(self, axes: Axes, cf_d: Any, cf_y: Any, bound: Any) -> None:
        from matplotlib.ticker import MaxNLocator

        from ppci_nb.display.figure import GREY, INK

        ticks = np.asarray(MaxNLocator(7).tick_values(bound.min(), bound.max()))
        step, reach = ticks[1] - ticks[0], np.array([cf_d.max(), cf_y.max()])
        apart = np.abs(ticks[:, None] - [self.null, bound.min(), bound.max()]).min(axis=1)
        values = ticks[(ticks > bound.min()) & (ticks < bound.max()) & (apart > step / 4)]
        lines = axes.contour(
            cf_d, cf_y, bound, values, colors=GREY, linewidths=0.8, linestyles="solid"
        )
        marked = self.summary()[["cf_d", "cf_y"]].to_numpy() / reach

        def written(value: float) -> str:
            value = round(value / step) * step
            return self._notation.exact(value) if self._notation.is_lift else f"{value:,.10g}"

        axes.clabel(
            lines,
            fmt=written,
            manual=[reach * _clearing(np.vstack(line) / reach, marked) for line in lines.allsegs],
            colors=INK,
            fontsize=8,
        )


def _clearing(line: Any, marked: Any) -> Any:
    """The point of a line in the unit square that is most clear of the marks and the edges."""
    from_marks = np.linalg.norm(line[:, None] - marked, axis=2).min(axis=1)
    room = np.minimum(from_marks, 3 * np.minimum(line, 1 - line).min(axis=1)).clip(max=0.25)
    return line[np.argmax(room - 0.01 * np.abs(line[:, 0] - line[:, 1]))]


def _as_list(names: Any) -> list[Hashable]:
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]


def _name(benchmark: Benchmark) -> str:
    return " + ".join(map(str, benchmark.covariates))
