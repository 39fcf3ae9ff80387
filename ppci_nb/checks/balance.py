"""Held-out balance: do the weights make the labeled rows resemble the target?

True weights have mean α f = L(f) for every f. This takes f = g(d) × (covariate − its target mean),
where g marks an arm or, for a dose, is 1 or the dose itself.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.arrays import Floats
from ppci_nb.checks.common import IN_SAMPLE, arm_names, filled, panel_title
from ppci_nb.core.findings import Findings
from ppci_nb.core.heldout import HeldOut
from ppci_nb.data.points import Points
from ppci_nb.display.topic import Record, Records, Section, Table, Topic, verdict
from ppci_nb.errors import Message
from ppci_nb.learners.features.training import design_effects

if TYPE_CHECKING:
    from matplotlib.figure import Figure

USUAL_LIMIT, _MAX_IMBALANCE = 0.1, 0.25
# The default regression's variance allows for what its steady weights leave unbalanced.
_MAX_IMBALANCE_IF_ALLOWED_FOR = 0.4
_SLOPES_OF_G = np.array([[0.0], [1.0]])
REMEDY = (
    "The regression alone must adjust for what is left. Compare with another regression= or a "
    "richer riesz=, and check the overlap."
)
_MAX_PLOTTED, _MAX_LISTED = 15, 8


def distil(findings: Findings) -> Record | None:
    held, design = findings.replicates[0].held, findings.design
    layout = design.study.layout
    if not layout.features:
        return None
    names, imbalances, noise = _imbalance(held)
    if not names:
        return None
    labels = [feature.label for feature in layout.features]
    # Held-out rows are out of balance by chance too, the more so the more columns are looked at.
    sampling_noise = noise * np.sqrt(2 * np.log(2 * imbalances[1].size))
    record = {
        "covariates": labels,
        "against": names,
        "before": imbalances[0],
        "after": imbalances[1],
    }
    by_column = np.outer(sampling_noise, _clustering(held))
    most = _MAX_IMBALANCE_IF_ALLOWED_FOR if held.has_finite_sample_term else _MAX_IMBALANCE
    excess = np.abs(imbalances[1]) / np.maximum(most, USUAL_LIMIT + by_column)
    part, column = np.unravel_index(np.argmax(excess), excess.shape)
    warning = Message(
        f"The weights leave {labels[column]} out of balance by "
        f"{abs(imbalances[1][part, column]):.2f} standard deviations{_where(names[part])}, a sign "
        f"of poor overlap or of too rigid a model for the weights. {REMEDY}",
        "imbalance",
    )
    return record | {
        "sampling_noise": sampling_noise,
        "warnings": [warning] if excess.max() > 1 else [],
    }


def is_noteworthy(record: Record) -> bool:
    limit = np.clip(record["sampling_noise"] / 2, USUAL_LIMIT, _MAX_IMBALANCE)[:, None]
    return bool(np.any(np.abs(record["after"]) > limit))


def _clustering(held: HeldOut) -> Floats | float:
    """How much more sampling noise each column's imbalance has when its rows come in clusters."""
    sample = held.labeled.sample
    if sample.cluster is None:  # Spares a pass over every row to look for missing values.
        return 1.0
    return np.sqrt(design_effects(sample, filled(held, sample.points.z)))


def _imbalance(held: HeldOut) -> tuple[list[str], Floats, Floats]:
    """The names of the g; the imbalances before and after, by g and covariate; their noise."""
    design, labeled = held.design, held.labeled
    layout, points = design.study.layout, labeled.sample.points
    if layout.continuous and layout.treatment is not None:
        names = [f"across {layout.treatment.name}", "against the target"]
    else:
        names = arm_names(design)

    def g(at: Points) -> Floats:
        if layout.continuous:
            return np.vstack([np.ones_like(at.d), at.d])
        # With the weights' sign, so that a policy's gains and losses do not cancel.
        sign = 1.0 if at.factor is None else np.sign(at.factor)
        return (at.d == np.arange(layout.arms)[:, None]) * sign

    signed, absolute = _target_moments(held, g)
    tests = g(points)
    if layout.continuous:
        # Before: the weights that would be right for a normal dose that ignores the covariates.
        gram = (tests * labeled.share) @ tests.T
        naive = np.linalg.lstsq(gram, signed[:, 0])[0] @ tests
        sizes = [labeled.share @ np.abs(weight) / 2 for weight in (naive, held.residual_weight)]
        masses = np.outer(np.maximum(sizes, abs(signed[1, 0])), np.ones(2))
        mass, masses = masses[1], np.where(masses > 0, masses, masses[1])
    else:
        factor = np.sign(signed[:, 0]) @ tests if points.factor is None else points.factor
        mass = absolute[:, 0]
        masses = np.vstack([mass, mass])
        inside = np.abs(tests)
        seen = inside @ (labeled.share * np.abs(factor))
        naive = factor * (np.divide(mass, seen, out=0 * mass, where=seen > 0) @ inside)
    weights = np.vstack(
        [tests * (labeled.share * weight) for weight in (naive, held.residual_weight)]
    )
    imbalances = _moments(held, weights, points.z).reshape(2, len(names), -1) - signed
    used = mass > 0
    centre = absolute[used, 1:] / absolute[used, :1]
    imbalances = imbalances[:, used, 1:] - imbalances[:, used, :1] * centre
    sign = np.where(signed[used, :1] < -1e-9 * mass[used, None], -1.0, 1.0)
    after = weights[len(names) :]
    noise = np.sqrt(np.einsum("ij,ij->i", after, after))[used] / mass[used]
    kept = [name for name, is_used in zip(names, used, strict=True) if is_used]
    return kept, sign * imbalances / masses[:, used, None], noise


def _target_moments(held: HeldOut, g: Callable[[Points], Floats]) -> tuple[Floats, Floats]:
    """L(g × (1, z)), and the same with each coefficient made positive and g left out for a dose."""
    continuous, total = held.design.study.layout.continuous, []
    for stratum, kappa in held.strata:
        # Terms mostly share one covariate matrix, which is then read once.
        by_matrix: dict[int, tuple[Floats, Floats]] = {}
        for term in stratum.sample.contrast.terms if kappa > 0 else ():
            mass, z = kappa * stratum.share * term.coefficient, term.points.z
            tests = g(term.points)
            both = np.empty((2 * len(tests), len(mass)))
            signed, absolute = np.split(both, 2)
            np.multiply(_SLOPES_OF_G if term.is_slope else tests, mass, out=signed)
            np.abs(mass if continuous else signed, out=absolute)
            if id(z) in by_matrix:
                both += by_matrix[id(z)][0]
            by_matrix[id(z)] = both, z
        total += [_moments(held, weights, z) for weights, z in by_matrix.values()]
    signed, absolute = np.split(np.sum(total, axis=0), 2)
    return signed, absolute


def _moments(held: HeldOut, weights: Floats, z: Floats) -> Floats:
    sums = weights @ z
    if np.isnan(sums).any():
        sums = weights @ filled(held, z)
    return np.column_stack([weights.sum(axis=1), sums])


def _where(name: str) -> str:
    if not name:
        return ""
    return f" in the rows with {name}" if " = " in name else f" {name}"


def _worst(record: Record, when: str) -> Floats:
    return np.abs(record[when]).max(axis=0)


def _ranked(record: Record, most: int) -> list[int]:
    """The covariates that are worst after weighting, and those that were worst before."""
    ranks = [np.argsort(np.argsort(-_worst(record, when))) for when in ("after", "before")]
    chosen = np.argsort(np.minimum(ranks[0], ranks[1] + 0.5))[:most]
    return sorted(chosen.tolist(), key=lambda column: ranks[1][column])


def section(records: Records) -> Section:
    record, held_out = records["balance"], records["overview"]["folds"] > 1
    before, after, labels = _worst(record, "before"), _worst(record, "after"), record["covariates"]
    finding = (
        f"The largest imbalance is {before.max():.2f} standard deviations before weighting and "
        f"{after.max():.2f} after ({wording.shortened(labels[after.argmax()])}), on "
        f"{'held-out rows' if held_out else 'the fitted rows, as folds=1 holds none out'}."
    )
    noteworthy = is_noteworthy(record)
    rows = [
        [wording.shortened(labels[column]), f"{before[column]:.2f}", f"{after[column]:.2f}"]
        for column in _ranked(record, _MAX_LISTED)
    ]
    explanation = [
        "Imbalance is how far a covariate's weighted mean lies from the target's, in standard "
        "deviations; for a dose, also how much the covariate moves with it. Up to 0.1, the shaded "
        "band, is usually thought negligible, and chance alone leaves more in a small sample."
    ]
    if len(labels) > _MAX_LISTED:
        explanation.append(
            f"The worst of {len(labels):,} columns are shown. result.diagnostics['balance'] has "
            "them all."
        )
    if not held_out:
        explanation.append(IN_SAMPLE)
    return Section(
        "Balance",
        finding,
        verdict(record, noteworthy or not held_out),
        REMEDY if noteworthy or record["warnings"] else "",
        explanation,
        [Table(["Covariate", "Largest before", "Largest after"], rows)],
        ["balance"],
    )


def draw(records: Records) -> Figure:
    from ppci_nb.display import figure as style

    record = records["balance"]
    columns = _ranked(record, _MAX_PLOTTED)
    parts = sorted(np.argsort(-np.abs(record["after"]).max(axis=1))[:3])
    figure, panels = style.canvas(1.25 + 0.2 * len(columns), len(parts), sharex=True, sharey=True)
    for axes, part in zip(panels, parts, strict=True):
        before, after = record["before"][part, columns], record["after"][part, columns]
        rows = np.arange(len(columns))
        axes.axvspan(-USUAL_LIMIT, USUAL_LIMIT, color=style.FAINT, alpha=0.5, linewidth=0)
        axes.axvline(0, color=style.GREY, linewidth=0.8)
        axes.hlines(rows, before, after, color=style.GREY, linewidth=0.8)
        axes.plot(
            before, rows, "o", color=style.ORANGE, mfc="white", ms=5, label="before weighting"
        )
        axes.plot(after, rows, "o", color=style.BLUE, ms=5, label="after weighting")
        axes.set(title=panel_title(record["against"][part]), xlabel="standardised difference")
        style.name_rows(axes, [record["covariates"][column] for column in columns])
    style.legend(figure, panels[0])
    alt = "Each covariate's imbalance before and after weighting. "
    return style.finished(figure, alt + section(records).finding)


def _frame(records: Records) -> pd.DataFrame:
    record = records["balance"]
    levels = [record["against"], record["covariates"]]
    index = pd.MultiIndex.from_product(levels, names=["arm", "covariate"])
    return pd.DataFrame({when: record[when].ravel() for when in ("before", "after")}, index)


TOPIC = Topic("balance", distil, section, {"balance": draw}, {"balance": _frame})
