"""From a text's columns in both tables to one matrix, which is remembered for the next fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from threading import Lock
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ppci_nb import progress, wording
from ppci_nb.arrays import Floats, Integers, Mask, Reals
from ppci_nb.data.texts.declaration import Text
from ppci_nb.data.texts.ngrams import BUCKETS, ngram_counts
from ppci_nb.data.texts.vectors import MAX_DIMENSIONS, holds_vectors, read_vectors
from ppci_nb.errors import InputError
from ppci_nb.io.limits import MAX_BYTES
from ppci_nb.io.origin import Origin, show

MAX_LETTERS = 100_000
_LETTERS_AT_A_TIME, _TEXTS_AT_A_TIME = 300_000, 256
# A letter makes at most about four counts, of five bytes each.
_MAX_LETTERS_IN_ALL = MAX_BYTES // 20
_REMEMBERED, _REMEMBERED_BYTES = 4, 300_000_000

Matrix = Any
"""Dense, or sparse by rows."""


@dataclass(frozen=True, eq=False)
class Encoded:
    """The rows of the first table, and then those of any second."""

    matrix: Matrix
    """A row for each different text."""
    places: Integers
    """Each row's in `matrix`."""
    is_missing: Mask
    description: str
    rarity: Reals | None = None
    """For counts, each column's inverse document frequency."""
    truncated: int = 0
    """How many texts are longer than the encoder reads."""

    def features(self, rows: Any) -> Matrix:
        """At these rows. Counts become TF-IDF, with words and runs each at unit length."""
        chosen = self.matrix[self.places[rows]]
        if self.rarity is None:
            return chosen
        values = (1 + np.log(chosen.data, dtype=np.float32)) * self.rarity[chosen.indices]
        row = np.repeat(np.arange(chosen.shape[0], dtype=np.int32), np.diff(chosen.indptr))
        block = 2 * row + (chosen.indices >= BUCKETS)
        values /= np.sqrt(np.bincount(block, values**2) + 1e-30, dtype=np.float32)[block]
        return sparse.csr_array((values, chosen.indices, chosen.indptr), chosen.shape)

    def in_batches(self) -> Iterator[tuple[slice, Matrix]]:
        stored = self.matrix.nnz if sparse.issparse(self.matrix) else self.matrix.size
        size = max(int(2_000_000 * self.matrix.shape[0] / max(stored, 1)), 1)
        for start in range(0, len(self.places), size):
            yield slice(start, start + size), self.features(slice(start, start + size))


def encode(text: Text, columns: Sequence[tuple[pd.Series, Origin]]) -> Encoded:
    """`columns` has the text's column in each table."""
    (first, origin), *_ = columns
    if not any(column.notna().any() for column, _ in columns):
        raise InputError(
            f"The text {show(first.name)} is empty in every row.",
            code="missing-values",
            column=first.name,
        )
    if any(holds_vectors(column) for column, _ in columns):
        if text.encoder is not None:
            raise InputError(
                f"Column {show(first.name)} holds vectors already. Leave out encoder=.",
                code="conflicting-options",
                column=first.name,
            )
        values, is_missing = read_vectors(first, origin)
        for column, origin in columns[1:]:
            more, lacking = read_vectors(column, origin, values.shape[1])
            values, is_missing = np.vstack([values, more]), np.append(is_missing, lacking)
        description = f"its {values.shape[1]:,} dimensions"
        return Encoded(values, np.arange(len(values)), is_missing, description)
    cells = np.concatenate([_as_texts(column, origin) for column, origin in columns])
    is_missing = cells == ""
    places, different = pd.factorize(cells[~is_missing])
    every = np.zeros(len(cells), np.int64)
    every[~is_missing] = places
    return replace(_MEMORY.encoded(text, different), places=every, is_missing=is_missing)


def _as_texts(column: pd.Series, origin: Origin) -> Any:
    cells = column.astype(object).where(column.notna(), "")
    is_text = np.array([isinstance(cell, str) for cell in cells])
    if not is_text.all():
        remedy = "Convert them with .astype(str), or name the column without Text."
        problem = "is a text, but has values that are neither text nor vectors"
        raise origin.refuse(column, ~is_text, problem, remedy, code="not-text")
    lengths = np.array([len(cell) for cell in cells])
    if (lengths > MAX_LETTERS).any():
        raise origin.refuse(
            cells.str[:40],
            lengths > MAX_LETTERS,
            f"has texts of over {MAX_LETTERS:,} characters",
            "Keep the part that matters, or embed them yourself and give the vectors.",
            code="too-large",
        )
    return np.array([cell if cell.strip() else "" for cell in cells], object)


class _Memory:
    """The last few encodings, each under its encoder and a digest of its texts."""

    def __init__(self) -> None:
        self._entries: list[tuple[Any, tuple[Any, ...], Encoded]] = []
        self._lock = Lock()

    def encoded(self, text: Text, texts: Any) -> Encoded:
        encoder = text.encoder
        # A transformer that has been refitted is the same object, with other contents.
        state = _state_of(encoder) if hasattr(encoder, "transform") else None
        key = (len(texts), hash(tuple(texts)), state)
        with self._lock:
            for other, its_key, found in self._entries:
                if its_key == key and (other is encoder or _is_same_name(other, encoder)):
                    return found
        found = _encoded(text, texts.tolist())
        with self._lock:
            self._entries = [(encoder, key, found), *self._entries][:_REMEMBERED]
            while self._entries[1:] and sum(map(_bytes, self._entries)) > _REMEMBERED_BYTES:
                self._entries.pop()
        return found


_MEMORY = _Memory()


def _is_same_name(first: Any, second: Any) -> bool:
    return isinstance(first, str) and first == second


def _state_of(transformer: Any) -> Any:
    import joblib

    try:
        return joblib.hash(transformer)
    except Exception:  # It cannot be pickled, so nothing tells that it is unchanged.
        return object()


def _bytes(entry: tuple[Any, Any, Encoded]) -> int:
    matrix = entry[-1].matrix
    return matrix.data.nbytes + (matrix.indices.nbytes if sparse.issparse(matrix) else 0)


def _encoded(text: Text, texts: list[str]) -> Encoded:
    encoder, label = text.encoder, f"Encoding {wording.shortened(str(text.column))}"
    rows = np.arange(len(texts)), np.zeros(len(texts), bool)
    if encoder is None:
        counts = _counted(text, texts, label)
        having = np.zeros(counts.shape[1])
        for start in range(0, counts.nnz, 2**22):
            having += np.bincount(counts.indices[start : start + 2**22], minlength=len(having))
        # What only one text has can tell nothing of another.
        rarity = (1 + np.log((1 + len(texts)) / (1 + having))) * (having > 1)
        return Encoded(counts, *rows, "its words and runs of letters", rarity.astype(np.float32))
    description, truncated = f"its encoding by {text.encoder_name}", 0
    if isinstance(encoder, str):
        encoder = _pretrained(encoder)
    if hasattr(encoder, "encode"):
        matrix = _in_batches(text, encoder.encode, texts, label, _TEXTS_AT_A_TIME)
        truncated = _count_truncated(encoder, texts)
    else:
        # All at once, since a function may fit a vocabulary to whatever it is given.
        matrix = _in_batches(text, _as_function(encoder), texts, label, len(texts))
    return Encoded(matrix, *rows, description, truncated=truncated)


def _counted(text: Text, texts: list[str], label: str) -> Matrix:
    ends = np.cumsum([len(one) + 2 for one in texts])
    if ends[-1] > _MAX_LETTERS_IN_ALL:
        raise InputError(
            f"The text {show(text.column)} has {ends[-1]:,} characters in all, and the limit is "
            f"{_MAX_LETTERS_IN_ALL:,}. Embed the texts yourself, and give the vectors.",
            code="too-large",
            column=text.column,
        )
    cuts = np.unique(np.searchsorted(ends, np.arange(0, ends[-1], _LETTERS_AT_A_TIME))[1:] + 1)
    stops = [*cuts[cuts < len(texts)].tolist(), len(texts)]
    parts = []
    with progress.stage(label, len(texts)) as advance:
        for start, stop in zip([0, *stops], stops, strict=False):
            parts.append(ngram_counts(texts[start:stop]))
            advance(stop - start)
    return sparse.vstack(parts, format="csr")


def _in_batches(
    text: Text, function: Callable[[list[str]], Any], texts: list[str], label: str, size: int
) -> Matrix:
    parts = []
    with progress.stage(label, len(texts)) as advance:
        for start in range(0, len(texts), size):
            batch = texts[start : start + size]
            parts.append(_checked(text, function(batch), len(batch)))
            advance(len(batch))
    return sparse.vstack(parts, format="csr") if sparse.issparse(parts[0]) else np.vstack(parts)


def _checked(text: Text, found: Any, rows: int) -> Matrix:
    def refuse(problem: str) -> InputError:
        return InputError(
            f"The encoder of {show(text.column)} gave {problem}. It must give a row of finite "
            f"numbers for each text, with at most {MAX_DIMENSIONS:,} in a row unless it is sparse.",
            code="bad-vectors",
            option="encoder",
            column=text.column,
        )

    matrix: Matrix
    try:
        if sparse.issparse(found):
            matrix = sparse.csr_array(found, dtype=np.float32)
        else:
            matrix = np.asarray(found, dtype=np.float32)
    except (TypeError, ValueError):
        raise refuse("something other than a matrix of numbers") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    is_too_wide = not sparse.issparse(matrix) and matrix.size > rows * MAX_DIMENSIONS
    if matrix.ndim != 2 or matrix.shape[0] != rows or not matrix.shape[1] or is_too_wide:
        raise refuse(f"the shape {matrix.shape} for {wording.count(rows, 'text')}")
    values: Floats = matrix.data if sparse.issparse(matrix) else matrix
    if not np.isfinite(values).all():
        raise refuse("missing or infinite numbers")
    return matrix


def _as_function(encoder: Any) -> Callable[[list[str]], Any]:
    """A transformer that is not yet fitted is copied, and fitted to the texts alone."""
    if not hasattr(encoder, "transform"):
        return encoder
    if not hasattr(encoder, "get_params"):
        return encoder.transform
    from sklearn.base import clone
    from sklearn.exceptions import NotFittedError

    def transform(texts: list[str]) -> Any:
        try:
            return encoder.transform(texts)
        except NotFittedError:
            return clone(encoder).fit_transform(texts)

    return transform


def _pretrained(name: str) -> Any:
    try:
        from sentence_transformers import SentenceTransformer
    except ImportError:
        raise InputError(
            f"The encoder {name!r} needs the package sentence-transformers, which the extra "
            "'text' installs. Install it, or leave out encoder=.",
            code="missing-package",
            option="encoder",
        ) from None
    try:
        return SentenceTransformer(name)
    except (OSError, ValueError) as error:
        raise InputError(
            f"The encoder {name!r} could not be loaded. Give the name of a sentence-transformers "
            "model, such as 'all-MiniLM-L6-v2', or the folder that has one.",
            code="bad-option",
            option="encoder",
        ) from error


def _count_truncated(model: Any, texts: list[str]) -> int:
    most, tokenizer = getattr(model, "max_seq_length", None), getattr(model, "tokenizer", None)
    if not most or not callable(tokenizer):
        return 0
    suspects = [text for text in texts if len(text) > most / 2]
    tokens = tokenizer(suspects, verbose=False)["input_ids"] if suspects else []
    return sum(len(of_text) > most for of_text in tokens)
