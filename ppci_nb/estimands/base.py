"""An estimand: what the user asks for, and how it is put to the engine."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal

import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.answer import Answer
from ppci_nb.core.curves import scarce
from ppci_nb.core.estimates import Label
from ppci_nb.core.imputed.moments import Moment
from ppci_nb.core.influence import FullDataInfluence, Influence
from ppci_nb.core.question import Question
from ppci_nb.data.calls import Call
from ppci_nb.data.layout import Treatment
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.records import Needs, Response, Study
from ppci_nb.data.variables import Variable
from ppci_nb.engine import Engine
from ppci_nb.errors import InputError
from ppci_nb.estimands.declaration import NEED_A_CONTRAST, Declared, Feature, refusing
from ppci_nb.io.origin import Header, listed, show

__all__ = ["Engine", "Estimand", "Influence", "Moment", "Question"]


class Estimand(Declared):
    """A subclass has one of two methods.

    `estimate` asks the engine for debiased quantities, and makes its table of them. `bind` is for
    a contrast of one regression's values, as an ATE is, whose table the engine makes by itself.
    """

    sensitivity_caveat: ClassVar[str] = ""
    """What the bounds on hidden confounding leave out."""
    ties_rows: ClassVar[bool] = False
    """Whether the estimate needs the whole table, so that a sample of its rows will not do."""
    aims_at_all: ClassVar[bool] = False
    """Whether labels are chosen for all its rows, since the first is no more than any other."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.is_a_contrast() and cls.refuses is NEED_A_CONTRAST:
            cls.refuses = refusing(Feature.WHO_BENEFITS, Feature.LEARN_POLICY)

    def estimate(self, engine: Engine) -> Influence | Answer:
        """For one outcome. An `Answer`, from `engine.answer`, adds notes, warnings or a curve."""
        return engine.table_of_means()

    def bind(self, study: Study, smooth: bool) -> Question:
        """`smooth` says whether both learners give exact derivatives in the dose."""
        raise NotImplementedError(f"{type(self).__name__} needs a method estimate or bind.")

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        """The columns to read, given the labeled table."""
        return Needs(covariates=self.columns)

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        """The options that follow from its own columns."""
        return {}

    def prepared(self, call: Call) -> Call:
        """With any columns recoded as it reads them."""
        return call

    @property
    def takes_small_groups(self) -> bool:
        """Whether `by=` may have any number of groups: for `debias`, and a few arms' means."""
        return False

    @property
    def takes_pseudo_outcomes(self) -> bool:
        """Whether any column with the outcome's conditional mean would give the same answer."""
        return self.is_a_contrast()

    @property
    def is_of_an_assignment(self) -> bool:
        """Whether it compares arms that could have been randomised."""
        return getattr(self, "treatment", None) is not None

    def adjusted_for(self, call: Call) -> Sequence[Hashable] | None:
        """The covariates, if they are not those of the first thing that it fits."""
        return None

    @property
    def streams_one_table(self) -> bool:
        """Whether it reads unlabeled rows only through the engine, so they can stay on disk."""
        return self.is_a_contrast()

    def for_margins(self, at: Any) -> Estimand | None:
        """The estimand of `Result.margins`, if it has any."""
        return None

    # For choosing which rows to label. The defaults suit most estimands.

    def for_choosing(self, call: Call, label_weight: Floats | None) -> Call:
        """A call with the same influence function, if its own is not linear in the outcomes.

        `label_weight` is zero in the unlabeled rows; or None, with too few labels to go by.
        """
        return call

    def full_data(self, engine: Engine) -> tuple[Sequence[Label], FullDataInfluence]:
        """The table's rows and their influence function, from a table with every label."""
        influence = self.answer(engine).influence
        assert influence.full_data is not None
        return influence.labels, influence.full_data

    @property
    def swaying_columns(self) -> tuple[Hashable, ...]:
        """Those of its columns that the person who labels should not see."""
        return ()

    def players(self, frame: pd.DataFrame) -> tuple[Hashable, ...]:
        """The columns that name the two sides, if each row is a contest, which may be tied."""
        return ()

    @property
    def error_scale(self) -> Literal["linear", "logistic"] | None:
        """How its error follows the outcome's noise, if that can be told before any labels."""
        is_difference = getattr(self, "scale", "difference") == "difference"
        return "linear" if self.is_a_contrast() and is_difference else None

    # What the rest of the package calls.

    def answer(self, engine: Engine) -> Answer:
        if self.is_a_contrast():  # All its outcomes share their folds and their weights.
            return engine.table_of_means()
        return Answer.stack([self._for_one_outcome(one) for one in engine.for_each_outcome()])

    def refuse_options(self, options: Mapping[str, Any]) -> None:
        """Those that it declares that it does not take."""
        method = options["method"]
        if options["target"] == "rows":
            self._refuse_these_rows(options)
        if options["propensity"] is not None and not self.is_of_an_assignment:
            raise InputError(
                "propensity= is the probability of a randomised arm, and this estimand compares "
                "none. Leave it out; or for the chance of a label, use labeling=.",
                code="unsupported",
                option="propensity",
            )
        for feature, option, is_asked in (
            (Feature.BY, "by", options["by"] is not None),
            (Feature.OUTCOMES, "outcome", len(as_names(options["outcome"])) > 1),
            (Feature.PER, "per", options["per"] is not None),
            (Feature.TMLE, "method", method == "tmle"),
            (Feature.TARGET_LAW, "method", method == "tmle-target-law"),
            (Feature.BAYES, "regression", getattr(options["regression"], "has_posterior", False)),
            (Feature.TARGET, "target", options["target"] != "pooled"),
        ):
            if is_asked and feature in self.refuses:
                raise InputError(self.refuses[feature], code="unsupported", option=option)

    def refuse_columns(self, call: Call) -> None:
        """Likewise, for what only the table shows."""
        named = call.named
        named.refuse_two_roles()
        if named.predicted_inputs and Feature.PREDICTED_INPUTS in self.refuses:
            reason = self.refuses[Feature.PREDICTED_INPUTS]
            raise InputError(reason, code="unsupported", option="predictions")
        if named.predicted_inputs and call.options["method"] == "tmle-target-law":
            raise InputError(
                "tmle-target-law moves a regression of the outcome alone, which does not debias a "
                "predicted treatment or covariate. Use method='tmle'.",
                code="unsupported",
                option="method",
            )
        for name in named.outcomes if Feature.CLASSES in self.refuses else ():
            if call.frame[name].notna().any():
                self._refuse_classes(Variable.of(call.frame[name], call.header.origin))

    def _refuse_these_rows(self, options: Mapping[str, Any]) -> None:
        reason = None
        if self.words.is_causal or getattr(self, "treatment", None) is not None:
            reason = "no row shows its outcome under another treatment, however many have labels"
        elif getattr(options["regression"], "has_posterior", False):
            reason = "a posterior's draws reweight the rows as a sample. Use the default regression"
        if reason is not None:
            raise InputError(
                f"target='rows' describes exactly these rows, and {reason}. Or leave target at "
                "'pooled'.",
                code="unsupported",
                option="target",
            )

    def _refuse_classes(self, outcome: Variable) -> None:
        if not outcome.is_number and len(outcome.levels) > 1:
            raise InputError(
                f"The outcome {show(outcome.column)} holds classes, {listed(outcome.levels, 4)}. "
                f"{self.refuses[Feature.CLASSES]}",
                code="unsupported",
                option="outcome",
                column=outcome.column,
            )

    @classmethod
    def is_a_contrast(cls) -> bool:
        return cls.estimate is Estimand.estimate

    def _for_one_outcome(self, engine: Engine) -> Answer:
        call, found = engine.call, self.estimate(engine)
        answer = found if isinstance(found, Answer) else self._in_its_words(engine, found)
        return replace(answer, call=call)

    def _in_its_words(self, engine: Engine, influence: Influence) -> Answer:
        title, (name, *_) = self.words.title, self.words.saved_as
        labels = [replace(label, term=label.term or title) for label in influence.labels]
        first = labels[0]
        what = title if first.term == title else f"{title} ({first.term})"
        if what.split()[0][1:].islower():  # A name such as "F1 score" keeps its capital.
            what = what[0].lower() + what[1:]
        answer = engine.answer(
            replace(influence, labels=labels),
            are_effects=self.words.is_causal,
            warnings=scarce(influence.df, [f"of {one.full_term}{one.in_group}" for one in labels]),
        )
        phrase = f"the {what} for {Response(first.outcome, first.label).name}"
        question = replace(answer.question, name=name, phrase=phrase, are_outcome_means=False)
        return replace(answer, question=question)


def treatment_of(study: Study) -> Treatment:
    assert study.layout.treatment is not None, "the estimand's needs name a treatment"
    return study.layout.treatment


def frames_of(study: Study) -> list[pd.DataFrame]:
    """The labeled rows, and the sample of any unlabeled rows."""
    return [study.labeled.frame, *([study.unlabeled.sample.frame] if study.unlabeled else [])]


def causal_assumptions(treatment: Treatment, overlap: str) -> tuple[str, ...]:
    return (
        f"No hidden confounding: given the covariates, {treatment.name} is as good as random.",
        f"No covariate is itself affected by {treatment.name}, and no row by another's treatment.",
        f"Overlap: {overlap}.",
    )
