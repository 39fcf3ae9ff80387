"""The effect among those whom an instrument moves.

It is the instrument's effect on the outcome over its effect on the treatment. Both are ATEs with
one representer, and the treatment is read as a ratio's denominator is: where unlabeled rows have
it, it predicts the outcome, so that the errors of the two effects still cancel.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.core.parameters import Parameter
from ppci_nb.data.records import Needs, Study
from ppci_nb.data.variables import Variable
from ppci_nb.errors import InputError
from ppci_nb.estimands.base import Estimand, Question, treatment_of
from ppci_nb.estimands.declaration import Feature, Words, column, refusing
from ppci_nb.estimands.prose import ROUGH_SE, Footnote, OfAnEffect
from ppci_nb.estimands.references import Citations, Reference
from ppci_nb.io.origin import Header, Origin, listed, show
from ppci_nb.learners.contrast import arm_means
from ppci_nb.wording import Description

FIRST_STAGE, REDUCED_FORM = "first stage", "reduced form"
_UNCHECKED = "The data cannot check this"
_ORIGIN = Origin("the data")


_IMBENS_ANGRIST = Reference(
    ("Imbens, G. W.", "Angrist, J. D."),
    1994,
    "Identification and estimation of local average treatment effects",
    "Econometrica, 62(2), 467–475",
)
_ANDERSON_RUBIN = Reference(
    ("Anderson, T. W.", "Rubin, H."),
    1949,
    "Estimation of the parameters of a single equation in a complete system of stochastic "
    "equations",
    "Annals of Mathematical Statistics, 20(1), 46–63",
)


class _Prose(OfAnEffect):
    full_name = "local average treatment effect"
    set_footnote = Footnote(
        "††",
        f"The Anderson–Rubin confidence set, which holds however weak the instrument; {ROUGH_SE}.",
    )

    def is_tested(self, is_leading: bool) -> bool:
        return True

    def opening(self, cite: Citations) -> str:
        source, fit = cite(_IMBENS_ANGRIST), self.fit
        return f"We estimated the {self.subject} {source}, that is, {fit.phrase}{self._among}."

    def estimator(self, cite: Citations) -> Iterator[str]:
        record = self.fit.instrument
        yield (
            f"The estimate is the effect of the instrument {record['instrument']} on the outcome "
            f"over its effect on {record['treatment']} (first-stage F = {record['f']:,.1f})."
        )

    def confidence_sets(self, cite: Citations, rows: Sequence[int]) -> Iterator[str]:
        opening = "For the LATE we instead report" if 0 in rows else "We also computed"
        yield (
            f"{opening} the confidence set of {cite.by_name(_ANDERSON_RUBIN)}, which holds however "
            "weak the instrument."
        )


@dataclass(frozen=True)
class LATE(Estimand):
    """The local average treatment effect of `treatment`, among those whom `instrument` moves.

    The instrument has two values, such as an offer and none. The treatment is a yes or no, or an
    amount, and is never adjusted for. `result.table` has the first stage next, and then the
    instrument's effect on the outcome. `result.diagnostics["robust_set"]` is the confidence set
    that stays valid however weak the instrument.
    """

    treatment: Hashable = column(
        "The column of the treatment taken.",
        holds="amount",
        label="Treatment taken",
        hint="What people did, whatever they were offered.",
    )
    instrument: Hashable = column(
        "The column of the instrument, with two values.",
        holds="two values",
        may_be_covariate=False,
        hint="The offer or the lottery, with two values.",
    )

    words = Words(
        "Effect among those an instrument moves",
        help="The effect of a treatment that people choose, from an instrument such as a random "
        "offer.",
        example="--outcome earnings --treatment trained --instrument offered",
        question="What does a treatment do, if only its offer was random?",
        is_for_a_subgroup=True,
        order=7,
    )
    prose = _Prose
    sensitivity_caveat = (
        "The bounds are for confounding of the instrument. They say nothing of exclusion or "
        "monotonicity."
    )
    refuses = refusing(
        Feature.TARGET_LAW,
        Feature.LEARN_POLICY,
        per="LATE is a ratio already, and takes no per=. Leave it out.",
        who_benefits="A LATE is a ratio of two averages, and the data do not say which rows the "
        "instrument moves, so no row has an effect to explain. Use by= in estimate.",
    )

    def implied(self, header: Header, options: Mapping[str, Any]) -> dict[str, Any]:
        return {"per": header.require(self.treatment, "the treatment")}

    @property
    def streams_one_table(self) -> bool:
        return True

    def needs(
        self, frame: pd.DataFrame, outcome: Hashable, covariates: Sequence[Hashable] | None
    ) -> Needs:
        header = Header(frame.columns, _ORIGIN)
        taken = header.require(self.treatment, "the treatment")
        instrument = header.require(self.instrument, "the instrument")
        others = {"the instrument": instrument, "the outcome": outcome}
        for role in (role for role, name in others.items() if name == taken):
            raise InputError(
                f"Column {show(taken)} cannot be both the treatment and {role}.",
                code="column-in-two-roles",
                column=taken,
            )
        if taken in map(header.find, covariates or ()):
            raise InputError(
                f"The treatment {show(taken)} cannot be a covariate: the instrument moves it, so "
                "adjusting for it would hide the effect. Leave it out of covariates.",
                code="column-in-two-roles",
                option="covariates",
                column=taken,
            )
        if frame[taken].notna().any():
            variable = Variable.of(frame[taken], _ORIGIN)
            if not variable.is_number:
                raise InputError(
                    f"LATE needs numbers, or no and yes, and the treatment {show(taken)} has "
                    f"{listed(variable.levels, 4)}. Recode it as 0 and 1.",
                    code="not-numeric",
                    option="treatment",
                    column=taken,
                )
        if frame[taken].nunique() == 1:
            raise InputError(
                f"The treatment {show(taken)} is {show(frame[taken].dropna().iloc[0])} in every "
                "row that has it, so the instrument moves no one. Check the column.",
                code="constant-column",
                option="treatment",
                column=taken,
            )
        if (count := len(Variable.of(frame[instrument], _ORIGIN).levels)) != 2:
            raise InputError(
                f"The instrument {show(instrument)} must have two values, and it has "
                f"{count or frame[instrument].nunique():,}. Split it in two, as at its median.",
                code="too-many-levels",
                option="instrument",
                column=instrument,
            )
        return Needs(instrument, "discrete", reads_per=True)

    def bind(self, study: Study, smooth: bool) -> Question:
        instrument, taken = treatment_of(study), study.response.per
        offer = instrument.name
        exclusion = f"{offer} affects {study.response.column} only through {taken}"
        monotonicity = f"{offer} moves {taken} the same way in every row that it moves"

        # The means are the outcome's with and without the instrument, and then the treatment's.
        def on_outcome(mu: Floats) -> Floats:
            return mu[0] - mu[1]

        def on_treatment(mu: Floats) -> Floats:
            return mu[2] - mu[3]

        return Question(
            "LATE",
            f"the average effect on {study.response.name} of one more unit of {taken}",
            lambda rows: arm_means(rows.points, np.array([-1.0, 1.0])),
            (
                f"Given the covariates, {offer} is as good as random, and none is affected by it.",
                Description(f"Exclusion: {exclusion}. {_UNCHECKED}.", f"exclusion: {exclusion}"),
                Description(
                    f"Monotonicity: {monotonicity}. {_UNCHECKED} either.",
                    f"monotonicity: {monotonicity}",
                ),
                f"Overlap: each kind of row in the target could have had either value of {offer}.",
            ),
            means={"with": (0.0, 1.0), "without": (-1.0, 0.0)},
            parameters=(
                Parameter("LATE", on_outcome, on_treatment),
                Parameter(FIRST_STAGE, on_treatment, is_leading=False),
                Parameter(REDUCED_FORM, on_outcome, is_leading=False),
            ),
            differences=((1.0, 1.0),),
            are_outcome_means=True,
            reads_denominator=True,
            among=f"rows whose {taken} is moved by {offer}",
        )
