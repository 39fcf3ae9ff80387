"""A trial that lacks some outcomes, beside a second table of the population to carry it to.

If only the second table is the target, and it has every column that may explain who dropped out,
the dropouts tell nothing more, and the weights stand in for them. Otherwise each outcome of the
trial is first replaced by μ + (S / π)(Y − μ), given all that the trial's own rows show.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np

from ppci_nb import wording
from ppci_nb.arrays import Mask
from ppci_nb.core.answer import Answer
from ppci_nb.core.findings import Findings
from ppci_nb.data.calls import Call
from ppci_nb.data.chosen_rows import has_label
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import listed, show
from ppci_nb.io.spelling import distinct, in_order

_MAX_ARMS_LISTED = 6


def allowing_for_dropouts(engine: Engine, answer_of: Callable[[Engine], Answer]) -> Answer:
    call = engine.call
    if (
        call.second is None
        or call.named.predicted_inputs
        or call.options["target"] not in ("pooled", "unlabeled", 0)
    ):
        return answer_of(engine)
    seen = np.array(
        [has_label(call.frame[name], call.header.origin) for name in call.named.responses]
    )
    if seen.all() or not seen.any(axis=1).all():
        return answer_of(engine)
    try:
        return _with_dropouts(engine, answer_of, seen)
    except InputError as error:
        name = error.column
        is_absent = error.option == "covariates" and error.code in (
            "unknown-column",
            "missing-values",
        )
        if is_absent and call.header.has(name) and not call.second.has_values(name):
            error.args = (
                f"{error} But if {show(name)} was measured during the trial, move it from the "
                "covariates to predictions=. The first table has dropouts, and leaving out what "
                "they follow biases the answer.",
            )
        raise


def _with_dropouts(engine: Engine, answer_of: Callable[[Engine], Answer], seen: Mask) -> Answer:
    """`seen` is (responses, rows of the first table)."""
    call = engine.call
    assert call.second is not None
    predictions = list(call.named.prediction_columns)
    only_in_trial = [name for name in predictions if not call.second.has_values(name)]
    is_complete, is_beyond = seen.all(axis=0), call.options["target"] != "pooled"
    opening = f"The first table has {_counted(call, np.asarray(~is_complete))}."
    if (
        is_beyond
        and not only_in_trial
        and np.all(seen == is_complete)
        and call.options["labeling"] == "auto"
    ):
        text = (
            f"{opening} They are no part of the target, and the weights allow for dropout that "
            "follows the covariates and the treatment. If it follows a measure taken during the "
            "trial, name that in predictions=."
        )
        kept = replace(call, frame=call.frame[is_complete], left_out=call.frame[~is_complete])
        answer = answer_of(
            engine.on(replace(kept, notes=(*call.notes, Message(text, "dropouts"))).seeing())
        )
        return replace(answer, further_assumptions=[f"{_at_random(answer, predictions)}."])
    completed, findings = _completed(engine, predictions)
    text = f"{opening} They are imputed and corrected there, so the checks count them as labeled."
    completed = replace(completed, notes=(*call.notes, Message(text, "dropouts")))
    answer = answer_of(engine.on(completed))
    assumption = (
        f"{_at_random(answer, predictions)}; and given the covariates, the outcome has the same "
        "mean in both tables."
    )
    return replace(
        answer,
        findings=[*answer.findings, *findings],
        in_place_of_missing_at_random=assumption,
        dropouts=dict(zip(call.named.responses, np.sum(~seen, axis=1).tolist(), strict=True)),
        unplanned="The dropouts' noise is folded into the trial's outcomes, so its parts cannot be "
        "told apart. Ask this of the trial alone.",
        unbounded=answer.unplanned,
    )


def _at_random(answer: Answer, predictions: list[Hashable]) -> str:
    treatment = [] if answer.treatment is None else [answer.treatment]
    given = wording.listed(["the covariates", *map(str, [*treatment, *predictions])])
    return f"Missing at random: given {given}, dropping out does not depend on the outcome"


def _counted(call: Call, is_lost: Mask) -> str:
    """With each arm's share, since arms that lose unlike shares may lose unlike rows."""
    counted = f"{wording.count(int(is_lost.sum()), 'row')} with no outcome"
    needs = call.estimand.needs(call.frame[~is_lost], call.named.outcomes[0], call.covariates)
    if needs.treatment is None or (name := call.header.find(needs.treatment)) is None:
        return counted
    codes, arms = distinct(call.frame[name])
    if len(arms) > _MAX_ARMS_LISTED:
        return counted
    shares = {arm: is_lost[codes == code].mean() for code, arm in enumerate(arms) if code in codes}
    by_arm = [
        f"{wording.percent(shares[arm])} of those with {name} = {show(arm)}"
        for arm in in_order(shares)
    ]
    return f"{counted}: {wording.listed(by_arm)}"


def _completed(engine: Engine, predictions: list[Hashable]) -> tuple[Call, list[Findings]]:
    """The call with no outcome missing, and the fits behind that."""
    call, frame, findings = engine.call, engine.call.frame.copy(deep=False), []
    is_odds = getattr(call.estimand, "scale", "") == "odds-ratio"
    if (
        not call.estimand.takes_pseudo_outcomes
        or is_odds
        or call.options["per"] is not None
        or engine.is_bayesian
    ):
        raise InputError(
            "With dropouts in the first table, this needs target='unlabeled' and no predictions "
            "that the second table lacks. Only a plain mean or a difference in means can do "
            "without that.",
            code="unsupported",
            option="target",
        )
    needs = call.estimand.needs(
        call.frame.dropna(subset=call.named.outcomes), call.named.outcomes[0], call.covariates
    )
    read = [
        call.header.require(n, "which the estimand reads")
        for n in (needs.treatment, call.options["by"], *needs.covariates)
        if n is not None
    ]
    trial = replace(call, second=None).having(unlabeled=None, target="pooled", by=None, method="ee")
    if call.is_only_in_second("weights"):
        trial = trial.having(weights=None)  # They are the survey's alone.
    for one in engine.on(trial.seeing()).for_each_outcome():
        (variable,) = one.observability.outcomes
        if not variable.is_number:
            raise InputError(
                f"The outcome holds classes, {listed(variable.levels, 4)}, and has dropouts. Make "
                "a column of no and yes for each class, or use target='unlabeled'.",
                code="unsupported",
                option="outcome",
            )
        if one.observability.variables:
            frame[variable.column], found = one.completed_outcome(read)
            findings += found
    completed = replace(call, frame=frame).without(predictions)
    return completed.having(predictions=None, labeling="auto", bounds=None).seeing(), findings
