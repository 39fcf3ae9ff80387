"""The options that these estimates do not support, with the reason."""

from collections.abc import Iterator

from ppci_nb.data.calls import Call
from ppci_nb.errors import InputError
from ppci_nb.estimands import LATE, Coefficients, DiD, DoseResponse, Quantile
from ppci_nb.io.origin import listed, show


def refuse_unsupported(call: Call) -> None:
    for reason in _reasons(call):
        raise InputError(reason)


def _reasons(call: Call) -> Iterator[str]:
    options, named, estimand = call.options, call.named, call.estimand
    is_own_kind = isinstance(estimand, Coefficients | Quantile | DoseResponse | DiD)
    if not (is_own_kind or named.predicted_inputs):
        return
    subject = type(estimand).__name__ if is_own_kind else "a predicted treatment or covariate"
    if getattr(options["regression"], "has_posterior", False):
        yield (
            f"regression='bayes' draws the mean of an outcome, and has no form for {subject}. "
            "Leave regression at 'auto'."
        )
    is_targeted_share = isinstance(estimand, Quantile) and options["method"] == "tmle"
    if options["method"] != "ee" and not is_targeted_share:
        yield (
            f"method={options['method']!r} moves a regression of the outcome, which does not "
            f"debias {subject}. Leave method at 'ee'."
        )
    if is_own_kind and named.per is not None:
        yield f"per= divides one mean by another, and {subject} gives no such means. Leave it out."
    if is_own_kind and len(named.outcomes) > 1:
        yield f"{subject} takes one outcome, not {listed(named.outcomes)}. Make a call for each."
    if isinstance(estimand, DoseResponse | DiD) and options["by"] is not None:
        yield f"{subject} takes no by=. Make a call on the rows of each group."
    if isinstance(estimand, Quantile | DoseResponse | DiD | LATE) and named.predicted_inputs:
        allowed = "the outcome" + " and the treatment" * isinstance(estimand, LATE)
        yield (
            f"predictions= has predictions of {listed(named.predicted_inputs)}, and "
            f"{type(estimand).__name__} takes predictions of {allowed} only. Use the labeled rows "
            "alone, or ATE."
        )
    for column, names in named.predictions.items():
        if twice := [name for name in names if name in (*named.predictions, *named.responses)]:
            yield (
                f"Column {show(twice[0])} cannot both predict {show(column)} and be an outcome or "
                "a predicted column. Give it one role."
            )
