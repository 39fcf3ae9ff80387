"""The mean of the outcome."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ppci_nb.core.answer import Answer
from ppci_nb.core.label_shift import BothTables
from ppci_nb.core.question import PlainMean
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.records import Study
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Engine, Estimand, Question
from ppci_nb.estimands.declaration import Feature, Words, choice, refusing
from ppci_nb.estimands.prose import OfMeans, names, predictions_in
from ppci_nb.estimands.references import Citations, Reference
from ppci_nb.io.origin import Header

_ROGAN_GLADEN = Reference(
    ("Rogan, W. J.", "Gladen, B."),
    1978,
    "Estimating prevalence from the results of a screening test",
    "American Journal of Epidemiology, 107(1), 71–76",
)


class _Prose(OfMeans):
    @property
    def subject(self) -> str:
        return "share of each class" if self.fit.has_classes else "mean"

    def opening(self, cite: Citations) -> str:
        fit = self.fit
        if not fit.has_classes or len(fit.outcomes) > 1:
            return super().opening(cite)
        return f"We estimated the share of each class of {fit.outcomes[0]} ({names(fit.terms)})."

    def likewise(self) -> Iterator[str]:
        yield from ()  # Its terms are its classes.

    @property
    def plain_method(self) -> str:
        return (
            "correcting for the judge’s error rates" if self._is_shifted else super().plain_method
        )

    @property
    def _is_shifted(self) -> bool:
        return self.fit.settings.get("shift") == "label"

    def estimator(self, cite: Citations) -> Iterator[str]:
        if not self._is_shifted:
            return
        yield (
            f"The share of each verdict of {names(predictions_in(self.fit.predictions))} in the "
            "unlabeled observations was corrected for its error rates in each class, as the "
            f"labeled observations show them {cite(_ROGAN_GLADEN)}."
        )


@dataclass(frozen=True)
class Mean(Estimand):
    """The mean outcome in the target population.

    By default, rows with the same predictions and covariates are taken to have the same outcomes,
    labeled or not. With `shift="label"`, the mix of the classes has moved instead, and the judge
    errs in each class as it did. The answer is then for the unlabeled rows.
    """

    shift: str = choice(
        "With label: the mix of classes has moved, and the judge's error rates have not.",
        ("covariate", "label"),
        kw_only=True,
        advanced=True,
        label="What has shifted",
    )

    words = Words(
        "Mean of the outcome",
        help="The outcome's mean or share in the target population. There is no treatment.",
        example="--outcome earnings --predictions predicted",
        question="What is the average or the share?",
        order=9,
    )
    prose = _Prose
    refuses = refusing(Feature.LEARN_POLICY)

    def __post_init__(self) -> None:
        if not (isinstance(self.shift, Hashable) and self.shift in ("covariate", "label")):
            raise InputError(
                f"shift= is 'covariate' or 'label', not {self.shift!r}.",
                code="bad-option",
                option="shift",
            )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({'' if self.shift == 'covariate' else f'shift={self.shift!r}'})"
        )

    @property
    def takes_small_groups(self) -> bool:
        return self.shift != "label"

    @property
    def takes_pseudo_outcomes(self) -> bool:
        return self.shift != "label"

    def bind(self, study: Study, smooth: bool) -> Question:
        return PlainMean().bind(study, smooth)

    def refuse_options(self, options: Mapping[str, Any]) -> None:
        super().refuse_options(options)
        obstacles = {
            "outcome": len(as_names(options["outcome"])) > 1,
            "per": options["per"] is not None,
            "target": options["target"] not in ("pooled", "unlabeled", 0),
            "covariates": bool(as_names(options["covariates"])),
            "regression": options["regression"] != "auto",
            "method": options["method"] != "ee",
        }
        for option in filter(obstacles.__getitem__, obstacles) if self.shift == "label" else ():
            raise InputError(
                "shift='label' gives one outcome's shares in the unlabeled rows, from the judge's "
                f"error rates alone, and fits no model. So it cannot take this {option}=.",
                code="conflicting-options",
                option=option,
            )

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"target": "unlabeled", "covariates": []} if self.shift == "label" else {}

    def answer(self, engine: Engine) -> Answer:
        return _under_label_shift(engine) if self.shift == "label" else super().answer(engine)


def _under_label_shift(engine: Engine) -> Answer:
    both = BothTables.of(engine.call, engine.observability)
    engine.impute(())  # For what the report says of the rows and of the judge.
    means = engine.on(both.call(engine.call), both.columns).debias(**both.moments())
    influence, estimates, warnings = both.shares(means, engine.call.options["level"])
    answer = engine.answer(
        influence,
        estimates=estimates,
        warnings=warnings,
        models={},
        only_checks=("copies", "samples"),
        settings={"shift": "label"},
        unplanned="With shift='label', the error comes from each class's labels apart. Fit again "
        "with other numbers of rows, or with another judge, to see what they change.",
        in_place_of_missing_at_random=f"Label shift: in each class of {both.variable.column}, the "
        "judge gives each verdict as often in the unlabeled rows as in the labeled ones.",
    )
    return replace(answer, question=replace(answer.question, are_outcome_means=False))
