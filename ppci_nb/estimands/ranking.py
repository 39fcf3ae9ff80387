"""A leaderboard: each system's mean score, with ranks that allow for its error."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ppci_nb import wording
from ppci_nb.core.answer import Answer, Contest
from ppci_nb.core.choices import require_within
from ppci_nb.core.curves import scarce
from ppci_nb.data.calls import Call
from ppci_nb.data.design import read_clusters, refuse_missing
from ppci_nb.data.records import Needs, Response
from ppci_nb.errors import InputError, Message
from ppci_nb.estimands import references as works
from ppci_nb.estimands.base import Engine, Estimand, Influence
from ppci_nb.estimands.declaration import NEED_A_CONTRAST, Words, choice, column, refusing
from ppci_nb.estimands.prose import Prose, names, predictions_in
from ppci_nb.estimands.references import Citations
from ppci_nb.io.origin import Header, listed, show
from ppci_nb.io.spelling import distinct

_MAX_SYSTEMS = 1_000
_MIN_LABELS = 5
# Of the pairs of a system and an item. Past it, the systems have sat different tests.
_MAX_UNEVEN = 0.02

_RANKS = works.Reference(
    ("Mogstad, M.", "Romano, J. P.", "Shaikh, A. M.", "Wilhelm, D."),
    2024,
    "Inference for ranks with applications to mobility across neighbourhoods and academic "
    "achievement across countries",
    "The Review of Economic Studies, 91(1), 476–518",
)


class _Prose(Prose):
    is_debiased = False
    headline = "Score of {}"

    @property
    def subject(self) -> str:
        return "mean"

    def title(self, outcomes: str) -> str:
        return f"Mean {outcomes} of each {self.fit.settings['system']}"

    @property
    def plain_method(self) -> str:
        return "each system’s mean"

    def opening(self, cite: Citations) -> str:
        system, count = self.fit.settings["system"], len(self.fit.terms)
        return (
            f"We estimated the mean of {self.fit.outcomes[0]} for each {system} ({count} in all)."
        )

    def likewise(self) -> Iterator[str]:
        if self.fit.has_classes:
            yield "for the share of each class"

    def covariates(self) -> Iterator[str]:
        yield from ()  # They only help to impute.

    def imputation(self, cite: Citations) -> Iterator[str]:
        inputs = names([*self.fit.covariates, *predictions_in(self.fit.predictions)])
        yield (
            f"Missing scores were imputed from {inputs}, by {self.fit.imputation}. Each system’s "
            "mean imputed score was corrected by the weighted mean error in its own labeled "
            f"observations, as in prediction-powered inference {cite(works.PPI, works.PPI_TUNED)}."
        )

    def intervals(self, cite: Citations, level: str, clustered: str, distribution: str) -> str:
        return (
            f"{super().intervals(cite, level, clustered, distribution)} With under 100 labels, a "
            f"system’s variance was moderated toward the others’ {cite(works.MODERATED)}. Sets of "
            f"ranks come from simultaneous intervals for all the differences {cite(_RANKS)}."
        )


@dataclass(frozen=True)
class Ranking(Estimand):
    """Each system's mean outcome, from a long table with a row for each system and item.

    The judge's bias is corrected for each system by that system's own labels. With `item`, the
    differences are paired. `result.diagnostics` has "ranking" and "differences".
    """

    system: Hashable = column(
        "The column that names the system, such as a model or a prompt.",
        holds="levels",
        may_be_covariate=False,
    )
    item: Hashable | None = column(
        "The column that names what the systems were all tried on, if there is one.",
        None,
        may_be_covariate=False,
        hint="What the systems were all tried on. It pairs their differences.",
    )
    _: KW_ONLY
    best: str = choice("Which score ranks first.", ("highest", "lowest"), advanced=True)

    words = Words(
        "Leaderboard",
        help="Each system's mean score and its possible ranks, corrected for the judge's bias.",
        example="--outcome correct --system model --item question --predictions judge",
        question="Which of several systems scores best?",
        order=12,
    )
    prose = _Prose
    refuses = refusing(
        *NEED_A_CONTRAST,
        predicted_inputs="The covariates only help to predict the scores, so a predicted "
        "one adds nothing to its own prediction. List that prediction as a covariate.",
    )
    aims_at_all = True

    def __post_init__(self) -> None:
        if not (isinstance(self.best, str) and self.best in ("highest", "lowest")):
            raise InputError(
                f"best= is 'highest' or 'lowest', not {self.best!r}.",
                code="bad-option",
                option="best",
            )

    @property
    def swaying_columns(self) -> tuple[Hashable, ...]:
        return (self.system,)

    @property
    def error_scale(self) -> Literal["linear"]:
        return "linear"

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        if self.item is None or options["cluster"] is not None:
            return {}
        return {"cluster": header.require(self.item, "the item", option="item")}

    def needs(self, frame: pd.DataFrame, outcome: Hashable, covariates: Any) -> Needs:
        return Needs(covariates=(self.system,))

    def estimate(self, engine: Engine) -> Answer:
        system = engine.call.header.require(self.system, "the system", option="system")
        warnings = list(self._on_the_table(engine.call, system))
        if self.item is not None:  # Within larger clusters, it is still no covariate.
            item = engine.call.header.require(self.item, "the item", option="item")
            engine.call = engine.call.without(
                {item} - {engine.call.header.find(engine.call.options["cluster"])}
            )
        influence = engine.means_by_level(system)
        first = influence.labels[0]
        places = [f"of {label.term}{label.in_group}" for label in influence.labels]
        (outcome,) = engine.observability.outcomes
        is_share = bool(outcome.levels) and outcome.amounts.tolist() in ([], [0, 1])
        bounds = np.tile([0, 1] if is_share else [-np.inf, np.inf], (len(places), 1))
        estimates = engine.as_shares(influence, bounds)
        if (given := engine.call.options["bounds"]) is not None and len(outcome.amounts):
            require_within(outcome.column, outcome.amounts, given)
            bounds = bounds.astype(float).clip(*given)
            estimates = replace(estimates, limits=bounds)
        answer = engine.answer(
            influence,
            estimates=estimates,
            bounds=bounds,
            levels=system,
            is_known_by_title=True,
            contests=list(self._contests(influence)),
            warnings=[*warnings, *_of_few_labels(engine, system), *scarce(influence.df, places)],
            settings={"system": str(system)},
        )
        scored = Response(first.outcome, first.label).name
        question = replace(
            answer.question,
            name="Ranking",
            phrase=f"the mean of {scored} for {system} = {first.term}",
            are_outcome_means=False,
        )
        return replace(answer, question=question)

    def _contests(self, influence: Influence) -> Iterator[Contest]:
        """For the first response: among all the rows, and then in each group."""
        labels, by_group = influence.labels, dict[Hashable, list[int]]()
        for row, label in enumerate(labels):
            if label.label == labels[0].label:
                by_group.setdefault(label.group, []).append(row)
        for group, rows in by_group.items():
            players = [labels[row].term for row in rows]
            yield Contest(np.array(rows), players, group, self.best == "lowest")

    def _on_the_table(self, call: Call, system: Hashable) -> Iterator[Message]:
        frame, origin = call.frame, call.header.origin
        codes, systems = distinct(frame[system])
        refuse_missing(frame[system], codes < 0, origin, "the systems", "system")
        if not 2 <= len(systems) <= _MAX_SYSTEMS:
            raise InputError(
                f"A ranking takes from 2 to {_MAX_SYSTEMS:,} systems, and {show(system)} has "
                f"{len(systems):,}. For one or for many groups, use Mean, with by=.",
                code="too-many-levels" if len(systems) > 2 else "constant-column",
                option="system",
                column=system,
            )
        if self.item is None or call.second is not None:
            return
        item = call.header.require(self.item, "the item", option="item")
        items, names = pd.factorize(read_clusters(frame[item], origin))
        counts = pd.Series(1, [items, codes]).groupby(level=[0, 1]).size()
        usual = counts.groupby(level=0).transform("median")
        lacking = len(names) * len(systems) - len(counts)
        if (is_repeated := counts > usual).any():
            first_item, first_system = is_repeated.idxmax()
            place = int(np.argmax((items == first_item) & (codes == first_system)))
            yield Message(
                f"In {wording.count(is_repeated.sum(), 'case')}, an item is repeated for some "
                f"systems and not for others, as {show(frame[item].iloc[place])} is for "
                f"{show(frame[system].iloc[place])}. Each row counts, so those items weigh more in "
                "those scores. Keep one row for each, or their mean.",
                "repeated-items",
                option="item",
                column=item,
            )
        if lacking + (counts < usual).sum() > _MAX_UNEVEN * len(names) * len(systems):
            fewest = np.argsort(np.bincount(codes), kind="stable")[:1]
            yield Message(
                f"The systems were not all tried on the same items, least of all "
                f"{listed([systems[code] for code in fewest])}. A difference may then come from "
                "harder items. Keep the items that all have, unless they were dealt at random.",
                "uneven-items",
                option="item",
                column=item,
            )


def _of_few_labels(engine: Engine, system: Hashable) -> Iterator[Message]:
    counts = engine.impute(()).design.study.labeled.frame[system].value_counts()
    if len(few := counts[counts.between(1, _MIN_LABELS - 1)]):
        yield Message(
            f"Small sample: {listed(few.index, 4)} {'has' if len(few) == 1 else 'have'} under "
            f"{_MIN_LABELS} labels, so the noise there is taken from the other systems. Label more "
            "of those rows.",
            "small-sample",
        )
