"""`Text`, and the columns that are taken for one by themselves."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ppci_nb import wording
from ppci_nb.data.kinds import Category, infer_kind
from ppci_nb.data.outcomes import as_names
from ppci_nb.data.points import spaced
from ppci_nb.data.responses import MAX_CLASSES
from ppci_nb.data.texts.vectors import holds_vectors
from ppci_nb.errors import InputError, Message
from ppci_nb.io.origin import Header, show

_ROWS_SEEN, _MIN_ROWS = 500, 20
# Words are parted by spaces, except in the scripts from Thai onward.
_HAS_WORDS = "\\S\\s+\\S|[^\x00-\u0dff]{4}"


@dataclass(frozen=True, eq=False)
class Text:
    """A column of documents or of their embeddings, for `predictions=` or `covariates=`.

    In `predictions=`, a prediction is learned from the labeled rows' texts, by cross-fitting. That
    suits a text that the label was read from, or that was written after the treatment. In
    `covariates=`, the estimate is adjusted for what the text says.

    `encoder` turns texts into numbers. By default they are counts of words and of runs of letters,
    in any script. It also takes a function from a list of texts to a matrix, a scikit-learn
    transformer, or a sentence-transformers model or its name.
    """

    column: Hashable
    encoder: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.column, Hashable) or isinstance(self.column, Text):
            raise InputError(
                f"Text takes the name of one column, not a {type(self.column).__name__}.",
                code="bad-option",
            )
        encoder = self.encoder
        can_encode = callable(encoder) or any(hasattr(encoder, a) for a in ("encode", "transform"))
        if isinstance(encoder, type) or not (encoder is None or can_encode):
            raise InputError(
                "encoder= takes a function of a list of texts, a scikit-learn transformer such as "
                f"TfidfVectorizer(), or a sentence-transformers model; not {show(encoder)}.",
                code="bad-option",
                option="encoder",
            )

    @property
    def encoder_name(self) -> str:
        """Empty for the default."""
        encoder = self.encoder
        if encoder is None or isinstance(encoder, str):
            return encoder or ""
        model = getattr(getattr(encoder, "model_card_data", None), "base_model", None)
        return str(model or getattr(encoder, "__name__", type(encoder).__name__))

    def __repr__(self) -> str:
        encoder = f", encoder={self.encoder_name}" if self.encoder_name else ""
        return f"Text({self.column!r}{encoder})"


@dataclass(frozen=True)
class TextUse:
    """The role that a text had in a fit."""

    name: str
    predicted: Sequence[str]
    """The labels that it predicts; none for a covariate."""
    encoding: str
    columns: Sequence[str]
    """Those that were made of it."""

    @property
    def note(self) -> Message:
        if self.predicted:
            role = (
                f"a prediction of {wording.listed(self.predicted)}, learned from the labels and "
                f"{self.encoding}. It is not adjusted for"
            )
        else:
            role = (
                f"a covariate: the estimate is adjusted for {self.encoding}. If the label was read "
                "from it, or it was written after a treatment, that biases an effect: give it as "
                "predictions= instead"
            )
        return Message(f"The text {show(self.name)} is {role}.", "text-role", column=self.name)

    @property
    def prose(self) -> str:
        if self.predicted:
            return (
                f"The text in {self.name} served to predict {wording.listed(self.predicted)}, by a "
                f"cross-fitted ridge regression on {self.encoding}, and was not adjusted for."
            )
        return f"The text in {self.name} was adjusted for, through {self.encoding}."


def with_plain_names(options: Mapping[str, Any]) -> tuple[dict[str, Any], list[Text]]:
    """The options with each `Text` replaced by its column's name; and those `Text`s."""
    texts: list[Text] = []

    def plain(name: Any) -> Any:
        if isinstance(name, Text):
            texts.append(name)
        return name.column if isinstance(name, Text) else name

    options = renamed(options, plain)
    for role, value in options.items():
        if isinstance(value, Text):
            raise InputError(
                f"{value!r} belongs in predictions= or in covariates=, and not in {role}=.",
                code="bad-option",
                option=role,
            )
    return options, texts


def renamed(options: Mapping[str, Any], change: Callable[[Any], Any]) -> dict[str, Any]:
    """With each covariate and each column of predictions changed."""

    def changed(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: changed(names) for key, names in value.items()}
        if type(value) in (list, tuple):
            return type(value)(map(change, value))
        return change(value) if value is not None and isinstance(value, Hashable) else value

    return {**options, **{role: changed(options[role]) for role in ("covariates", "predictions")}}


def texts_among(
    declared: list[Text], options: Mapping[str, Any], frame: pd.DataFrame, header: Header
) -> dict[Hashable, Text]:
    """By column: the declared ones, and the named columns that hold prose or vectors."""
    texts = {header.require(text.column, "a text"): text for text in declared}
    given = options["predictions"]
    lists = given.values() if isinstance(given, Mapping) else [given]
    predictions = [name for names in lists for name in as_names(names)]
    categories = [header.find(name) for name in as_names(options["categorical"])]
    for name in (*as_names(options["covariates"]), *predictions):
        found = header.find(name) if isinstance(name, Hashable) else None
        if found is None or found in texts or found in categories:
            continue
        if isinstance(column := frame[found], pd.Series) and (
            holds_vectors(column) or holds_prose(column, may_repeat=name in predictions)
        ):
            texts[found] = Text(found)
    return texts


def holds_prose(column: pd.Series, may_repeat: bool = False) -> bool:
    """Whether it has mostly different phrases; or if they `may_repeat`, too many to be classes."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return False
    cells = column.iloc[spaced(len(column), _ROWS_SEEN)].dropna().astype(object)
    if len(cells) < _MIN_ROWS or pd.api.types.infer_dtype(cells) != "string":
        return False
    different = cells.nunique()
    if different <= len(cells) / 2 and not (may_repeat and different > MAX_CLASSES):
        return False
    if cells.str.contains(_HAS_WORDS).mean() < 0.5:
        return False
    # Many names of schools are a category, though a sample of the rows seldom repeats one.
    if not may_repeat and column.nunique() < 0.3 * column.count():
        return False
    kind = infer_kind(cells, mixed=True)
    return isinstance(kind, Category) and kind.amounts is None
