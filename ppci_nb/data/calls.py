"""A call of `estimate` with its tables opened, and the studies that it describes."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from ppci_nb.arrays import Integers
from ppci_nb.data import Needs, Roles, Study, load_studies
from ppci_nb.data.assignment import propensity_column
from ppci_nb.data.kinds import DECLARED_CATEGORIES, Number
from ppci_nb.data.outcomes import Named, Names, as_names
from ppci_nb.data.ratings import Panel
from ppci_nb.data.recoding import (
    Recoding,
    codes_as_classes,
    on_coded_treatment,
    suspected_codes,
    vouched_for,
)
from ppci_nb.data.seen import Shown
from ppci_nb.data.texts.declaration import Text, TextUse, renamed
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, Origin, show
from ppci_nb.io.streams.sources import RecodedSource, Source
from ppci_nb.io.value_labels import labels_in


def labeling_column(labeling: Any) -> Hashable | None:
    """The column that `labeling=` names, if it names one."""
    named = isinstance(labeling, str) and labeling not in ("auto", "direct", "classifier")
    return labeling if named or (isinstance(labeling, int | np.integer) and labeling != 1) else None


@dataclass(frozen=True, eq=False)
class Call:
    frame: pd.DataFrame
    second: Source | None
    estimand: Any
    options: Mapping[str, Any]
    """Every one, with its default if it was not given."""
    notes: tuple[str, ...] = ()
    warnings: tuple[Message, ...] = ()
    """Both are for each of its studies."""
    given: pd.DataFrame | None = None
    """The first table as the user gave it, which `recoding` made into `frame`."""
    recoding: Recoding = field(default_factory=Recoding)
    on_codes: tuple[tuple[Message, ...], tuple[Message, ...]] = ((), ())
    """Notes and warnings on the codes in the user's table. They outlast any change to `frame`."""
    keys_rows: bool = False
    """Whether its estimates will be matched row by row with others from the same tables."""
    shown: Shown | None = None
    """What else the labels may follow; None for a table that has every label."""
    small_groups: Hashable | None = None
    """The column of `by=`, if its groups share their models. The option itself is then None."""
    of_these_rows: bool = False
    """Whether the target is exactly the rows in hand. The option is then "pooled"."""
    panels: Sequence[Panel] = ()
    """For each outcome that is a mean rating. `frame` has that as a column."""
    left_out: pd.DataFrame | None = None
    """Rows of the first table that `frame` lacks for want of labels. The arms' sizes count them."""
    texts: Mapping[Hashable, Text] = field(default_factory=dict)
    """The columns of prose or of vectors that the options name, until they are read."""
    text_uses: Sequence[TextUse] = ()
    """What became of them."""
    places: Integers | None = None
    """If `second` is the rest of one streamed table, where in it the rows of `frame` are."""

    @property
    def declared_options(self) -> dict[str, Any]:
        """With each text as a `Text` again, for another call."""
        return renamed(self.options, lambda name: self.texts.get(self.header.find(name), name))

    def as_given(self, columns: Iterable[Hashable]) -> list[Hashable]:
        """With those that were made of a text under that text's name."""
        sources = {column: use.name for use in self.text_uses for column in use.columns}
        return [*dict.fromkeys(sources.get(name, name) for name in columns)]  # type: ignore[call-overload]

    @property
    def raters(self) -> set[Hashable]:
        return {name for panel in self.panels for name in panel.raters}

    def without(self, columns: Collection[Hashable]) -> Call:
        if not columns:
            return self
        return replace(self, frame=self.frame.loc[:, ~self.frame.columns.isin(list(columns))])

    def with_codes_as_classes(self, names: Collection[Hashable]) -> Call:
        """In both tables, 3 becomes "class 3" in each of these columns that holds whole numbers."""
        call = replace(self, frame=codes_as_classes(names, self.frame))
        if self.second is None:
            return call
        recode = partial(codes_as_classes, [*map(self.second.header.find, names)])
        second = RecodedSource(self.second, self.options["unlabeled"], recode)
        return replace(call, second=second).having(unlabeled=second)

    def with_categories(self, names: Sequence[Hashable]) -> Call:
        """These columns are levels, even if they hold numbers."""
        declared = [*self.frame.attrs.get(DECLARED_CATEGORIES, ()), *names]
        return replace(self, frame=Recoding(categories=declared)(self.frame))

    def is_only_in_second(self, option: str) -> bool:
        """Whether the column that it names is the second table's alone, as a survey's may be."""
        name = self.options[option]
        if name is None or self.second is None:
            return False
        return self.second.header.has(name) and not self.header.has(name)

    def having(self, **options: Any) -> Call:
        return replace(self, options={**self.options, **options})

    def seeing(self) -> Call:
        """With `shown`, which must be taken before any column is dropped or blanked."""
        named, options = self.named, self.options
        if options["target"] in ("labeled", 1):
            return self
        labels = [*dict.fromkeys([*named.responses, *named.predicted_inputs])]
        predictions = [name for names in named.predictions.values() for name in names]
        if self.second is not None:
            given = [name for name in labels if self.second.has_values(name)]
            # A second table with all of them, or with one that is predicted, has them by mistake.
            is_whole = len(given) == len(labels)
            labels = [name for name in given if not (is_whole or named.predictions.get(name))]
            predictions = [name for name in predictions if self.second.has_values(name)]
        # A user's own model gets no further columns unless the interval depends on it.
        always = labels if isinstance(options["regression"], str) else [named.per]
        refusal = "Use method='tmle'." if options["method"] == "tmle-target-law" else None
        columns = {name: self.frame[name] for name in (*labels, *predictions)}
        return replace(self, shown=Shown(columns, always, refusal))

    def as_if_complete(self, frame: pd.DataFrame) -> Call:
        """The same question of rows that have every label, with no predictions and no weights."""
        listed = [self.header.find(name) for name in self.covariates or ()]
        design = (self.options["weights"], labeling_column(self.options["labeling"]))
        unused = {self.header.find(name) for name in design if name is not None}
        unused |= {*self.named.prediction_columns}
        kept = frame.loc[:, [name in listed or name not in unused for name in frame.columns]]
        alone = replace(self, frame=kept, second=None, keys_rows=False, shown=None)
        return alone.having(predictions=None, weights=None, labeling="auto", target="pooled")

    def of_one_outcome(self, outcome: Hashable, needs_no_labels: bool) -> Call:
        """The other outcomes, and their predictions, are still no covariates.

        An outcome that every row has, beside others that only some have, `needs_no_labels`.
        """
        named, others = self.named, {*self.named.outcomes} - {outcome}
        for name in (*(self.covariates or ()), *self.estimand.columns):
            if (found := self.header.find(name)) in others:
                raise InputError(
                    f"Column {show(found)} cannot be both the outcome and a covariate. Give it one "
                    "role.",
                    code="column-in-two-roles",
                    column=found,
                )
        predictions = {key: names for key, names in named.predictions.items() if key not in others}
        call, unused = replace(self, keys_rows=True).having(outcome=[outcome]), {*others}
        if needs_no_labels and not named.predicted_inputs:
            predictions, call = {}, call.having(labeling="auto")
            if (probabilities := labeling_column(self.options["labeling"])) is not None:
                unused.add(self.header.find(probabilities))
        used = {name for names in predictions.values() for name in names}
        unused |= {*named.prediction_columns} - used
        kept = self.frame.loc[:, [name not in unused for name in self.frame.columns]]
        return replace(call, frame=kept).having(predictions=predictions)

    @cached_property
    def header(self) -> Header:
        table = (
            "the data" if self.second is None or self.places is not None else "the labeled table"
        )
        origin = Origin.of(self.frame, table)
        return Header(self.frame.columns.tolist(), origin, self.frame.index.names)

    @cached_property
    def named(self) -> Named:
        return Named.of(self.header, *map(self.options.get, ("outcome", "predictions", "per")))

    @cached_property
    def covariates(self) -> Names | None:
        listed = self.options["covariates"]
        return None if listed is None else as_names(listed)

    @property
    def has_default_models(self) -> bool:
        *models, labeling = (self.options[name] for name in ("regression", "riesz", "labeling"))
        has_classifier = hasattr(labeling, "fit") or labeling == "classifier"
        return all(isinstance(m, str) and m == "auto" for m in models) and not has_classifier

    def roles(self, outcome: Hashable, needs: Needs, predictions: Names) -> Roles:
        if self.small_groups is not None:
            needs = replace(
                needs, covariates=(*dict.fromkeys([*needs.covariates, self.small_groups]),)
            )
        chances = propensity_column(self.options["propensity"])
        if chances is not None and needs.treatment is not None:
            chances = self.header.require(chances, "propensity=", option="propensity")
            needs = replace(needs, covariates=(*needs.covariates, chances))
        return Roles(
            outcome,
            needs,
            self.covariates,
            predictions,
            labeling=labeling_column(self.options["labeling"]),
            reads_codes=self.has_default_models,
            **{role: self.options[role] for role in ("cluster", "weights", "by", "per")},
        )

    def studies(self, roles: Sequence[Roles] = ()) -> list[Study]:
        """By default, one for each outcome or class."""
        roles = roles or [
            self.roles(
                outcome,
                self.estimand.needs(self.frame, outcome, self.covariates),
                self.named.predictions_of(outcome),
            )
            for outcome in self.named.outcomes
        ]
        studies = load_studies(
            self.frame,
            self.second,
            roles,
            seed=self.options["seed"],
            target=self.options["target"],
            shown=self.shown,
            places=self.places,
            reports_shares=self.estimand.is_a_contrast()
            and getattr(self.estimand, "scale", "difference") == "difference"
            and isinstance(self.options["regression"], str),
        )
        notes = (*self.on_codes[0], *self.notes)
        warnings = (*self.on_codes[1], *self._warnings_on_inputs(studies), *self.warnings)
        return [
            replace(study, notes=(*study.notes, *notes), warnings=(*warnings, *study.warnings))
            for study in studies
        ]

    def suspected_codes(
        self, frame: pd.DataFrame, names: Iterable[Hashable], origin: Origin
    ) -> list[Message]:
        vouched = vouched_for(self.options["missing"], self.header)
        names = [name for name in dict.fromkeys(names) if name not in vouched]
        return list(suspected_codes(frame, names, labels_in(self.frame), origin))

    def _warnings_on_inputs(self, studies: Sequence[Study]) -> list[Message]:
        """Among a category's levels a code does no harm, so only amounts and arms are searched."""
        study, warnings = studies[0], list[Message]()
        names = [c.name for s in studies for c in s.layout.covariates if isinstance(c.kind, Number)]
        names += [n for n in study.roles.needs.carried if n not in self.recoding.categories]
        if treatment := study.layout.treatment:
            names.append(treatment.name)
            if not self.estimand.names_an_arm:
                warnings += on_coded_treatment(treatment)
        names += [name for each in studies for name in each.roles.predictions]
        # An estimand may have filled in `frame`, or kept only some of its rows.
        first = self.frame if self.given is None else self.recoding(self.given)
        warnings += self.suspected_codes(first, names, self.header.origin)
        if self.second is not None and study.unlabeled is not None:
            sample, origin = study.unlabeled.sample.frame, self.second.header.origin
            if len(sample) < study.unlabeled.size:
                origin = Origin(f"a sample of {len(sample):,} rows of {origin.table}")
            warnings += self.suspected_codes(sample, names, origin)
        return warnings
