"""Unlabeled rows of any number: a census, a sample, and passes over all of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any, cast

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats, Integers, T
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.encoder import Encoder
from ppci_nb.data.hashing import mix
from ppci_nb.data.points import Points
from ppci_nb.data.records import Rows, Unlabeled
from ppci_nb.errors import InputError
from ppci_nb.io.limits import chunk_rows
from ppci_nb.io.origin import show
from ppci_nb.io.streams.passes import Chunk, Pass, Tally
from ppci_nb.io.streams.sources import FrameSource, Source

SAMPLE_ROWS = 50_000
_SAMPLE_CELLS = 50_000_000
_WIDE, _MAX_GROWTH = 800, 4


@dataclass(frozen=True, eq=False)
class _Reader:
    encoder: Encoder
    names: Mapping[Hashable, Hashable]
    steps: tuple[Callable[[Rows], Rows], ...] = ()

    def __call__(self, summarise: Callable[[Rows], T], chunk: Chunk) -> T:
        columns = {name: chunk.frame[theirs] for name, theirs in self.names.items()}
        rows = self.encoder.unlabeled_rows(columns, chunk.start, len(chunk.frame), chunk.origin)
        for step in self.steps:
            rows = step(rows)
        return summarise(rows)


class UnlabeledRows:
    """Any source, encoded. Making it costs one pass, and each `reduce` another."""

    def __init__(
        self,
        source: Source,
        encoder: Encoder,
        names: Mapping[Hashable, Hashable],
        covariates: Sequence[Covariate],
        labeled_rows: int,
        seed: int,
    ) -> None:
        width = max(len(encoder.layout.features), len(names), 1)
        self._source, self._read = source, _Reader(encoder, names)
        self.origin = source.header.origin
        self._chunk_rows = chunk_rows(width)
        # Each column costs some time in each chunk, so a very wide table gets larger ones.
        self._read_rows = int(self._chunk_rows * min(max(len(names) / _WIDE, 1), _MAX_GROWTH))
        sample_size = max(min(SAMPLE_ROWS, _SAMPLE_CELLS // width), 2 * labeled_rows)
        taker = CensusTaker(covariates, sample_size, seed, source.count(list(names.values())) or 0)
        census = self._run("Reading unlabeled rows", taker.count, taker.merge)[0]
        if census is None:
            raise InputError(
                f"There are no rows in {self.origin.table}. Leave out unlabeled to use the "
                "labeled rows alone.",
                code="empty-table",
                option="unlabeled",
            )
        if census.total_weight == 0:
            raise InputError(
                f"The weights {show(encoder.roles.weights)} are zero in every unlabeled row of "
                f"{self.origin.table}. Give some a positive weight, or leave those rows out.",
                code="zero-weights",
                option="weights",
                column=encoder.roles.weights,
            )
        self.size, self.total_weight = census.size, census.total_weight
        self.has_treatment = census.has_treatment
        self.mean, self.variance = census.moments.mean, census.moments.variance
        self.missing, self.unfamiliar = census.moments.missing, census.unfamiliar
        self.missing_weight = census.total_weight - census.moments.weight
        self.sample = taker.sample(census.candidates)

    def extend(self, step: Callable[[Rows], Rows]) -> None:
        """From now on all rows go through `step`, which may be sent to workers."""
        self._read = replace(self._read, steps=(*self._read.steps, step))
        self.sample = step(self.sample)

    def record(self, prediction_columns: Sequence[int]) -> Unlabeled:
        """As a response with these columns of predictions sees them."""
        sample = self.sample.with_predictions(prediction_columns)
        totals = self.size, self.total_weight, self.has_treatment
        return Unlabeled(*totals, sample, self.mean, self.variance, self.reduce)

    def reduce(self, summarise: Callable[[Rows], T], merge: Callable[[T, T], T]) -> T:
        """One pass over all rows in bounded chunks. Both functions may be sent to workers."""
        label = "Scoring unlabeled rows"

        def from_sample(chunk: Chunk) -> T:
            return summarise(self.sample.take(slice(chunk.start, chunk.start + len(chunk.frame))))

        if len(self.sample) == self.size:
            held = FrameSource(self.sample.frame, self.origin)
            work = Pass(label, (), self._chunk_rows, from_sample, merge)
            summary, size = held.run(work)
        else:
            summary, size = self._run(label, summarise, merge)
        if size != self.size:
            raise InputError(
                f"The number of rows in {self.origin.table} changed while it was being "
                "read. Run again on a copy that nothing else writes to.",
                code="table-changed",
                option="unlabeled",
            )
        return cast(T, summary)

    def _run(
        self, label: str, summarise: Callable[[Rows], T], merge: Callable[[T, T], T]
    ) -> Tally[T]:
        columns = list(self._read.names.values())
        read: Callable[[Chunk], T] = partial(self._read, summarise)
        return self._source.run(Pass(label, columns, self._read_rows, read, merge))


# The first pass over unlabeled rows: their moments, their oddities and a bounded sample.

_SAMPLE_STREAM = 2**40  # keeps the sample independent of the folds, which hash with the seed too


@dataclass(frozen=True, eq=False)
class Moments:
    """Weighted moments of each feature, missing values left out."""

    weight: Floats
    mean: Floats
    squares: Floats
    missing: Integers

    @classmethod
    def of(cls, z: Floats, weight: Floats) -> Moments:
        sums = weight @ z
        if np.isnan(sums).any():
            seen = ~np.isnan(z)
            total, missing = weight @ seen, len(z) - seen.sum(axis=0)
            mean = _ratio(weight @ np.where(seen, z, 0), total)
            deviations = np.where(seen, z - mean, 0)
        else:
            total, missing = np.full(z.shape[1], weight.sum()), np.zeros(z.shape[1], dtype=np.int64)
            mean = _ratio(sums, total)
            deviations = z - mean
        return cls(total, mean, weight @ np.square(deviations, out=deviations), missing)

    @property
    def variance(self) -> Floats:
        return _ratio(self.squares, self.weight)

    def merge(self, other: Moments) -> Moments:
        weight, step = self.weight + other.weight, other.mean - self.mean
        share = _ratio(other.weight, weight)
        squares = self.squares + other.squares + step**2 * self.weight * share
        return Moments(weight, self.mean + step * share, squares, self.missing + other.missing)


@dataclass(frozen=True)
class Unfamiliar:
    """Rows of one column with values of which the labeled rows have no like."""

    rows: int = 0
    weight: float = 0.0
    examples: tuple[str, ...] = ()

    def merge(self, other: Unfamiliar) -> Unfamiliar:
        # The first in sorted order are the same however the rows are partitioned.
        examples = sorted({*self.examples, *other.examples})[:3]
        return Unfamiliar(self.rows + other.rows, self.weight + other.weight, tuple(examples))


@dataclass(frozen=True, eq=False)
class Census:
    size: int
    total_weight: float
    has_treatment: bool
    moments: Moments
    unfamiliar: Mapping[Hashable, Unfamiliar]
    candidates: tuple[Rows, ...]
    """In order of position. They include every row that the sample will have."""


@dataclass(frozen=True, eq=False)
class CensusTaker:
    covariates: Sequence[Covariate]
    """Including the constant ones, which have no features."""
    sample_size: int
    seed: int
    known_size: int

    def count(self, rows: Rows) -> Census:
        unfamiliar = {}
        for covariate in self.covariates:
            if covariate.slots is None and covariate.constant is None and not covariate.calendar:
                continue
            column = rows.frame[covariate.name]
            odd = covariate.unfamiliar(column.to_numpy() if covariate.slots is None else column)
            if odd is not None and odd.any():
                found = column[odd].dt.day_name() if covariate.calendar else column[odd]
                examples = tuple(sorted(map(show, found.unique()))[:3])
                weight = float(rows.weight[odd].sum())
                unfamiliar[covariate.name] = Unfamiliar(int(odd.sum()), weight, examples)
        return Census(
            size=len(rows),
            total_weight=float(rows.weight.sum()),
            has_treatment=not np.isnan(rows.points.d).any(),
            moments=Moments.of(rows.points.z, rows.weight),
            unfamiliar=unfamiliar,
            candidates=(self._candidates(rows),),
        )

    def merge(self, left: Census, right: Census) -> Census:
        unfamiliar = dict(left.unfamiliar)
        for name, found in right.unfamiliar.items():
            unfamiliar[name] = found.merge(unfamiliar.get(name, Unfamiliar()))
        candidates = left.candidates + right.candidates
        if len(candidates) > 64 or sum(map(len, candidates)) > 2 * self.sample_size:
            candidates = (self.sample(candidates),)
        return Census(
            size=left.size + right.size,
            total_weight=left.total_weight + right.total_weight,
            has_treatment=left.has_treatment and right.has_treatment,
            moments=left.moments.merge(right.moments),
            unfamiliar=unfamiliar,
            candidates=candidates,
        )

    def sample(self, candidates: Sequence[Rows]) -> Rows:
        """The rows with the smallest hashes, in order of position."""
        rows = concatenate(candidates)
        if len(rows) <= self.sample_size:
            return rows
        smallest = np.argpartition(self._hashes(rows), self.sample_size)[: self.sample_size]
        return concatenate([rows.take(np.sort(smallest))], renumber=True)

    def _candidates(self, rows: Rows) -> Rows:
        # Ten standard deviations above the share that the sample takes: the probability that a
        # row beyond it belongs in the sample is below 1e-20.
        at_least = max(self.known_size, int(rows.position[-1]) + 1)
        share = (self.sample_size + 10 * self.sample_size**0.5 + 50) / at_least
        if share >= 1:
            return rows
        return rows.take(np.flatnonzero(self._hashes(rows) < np.uint64(int(share * 2**64))))

    def _hashes(self, rows: Rows) -> Any:
        return mix(rows.position, self.seed + _SAMPLE_STREAM)


def concatenate(parts: Sequence[Rows], renumber: bool = False) -> Rows:
    parts = [part for part in parts if len(part)] or parts[:1]
    if len(parts) == 1 and not renumber:
        return parts[0]

    def joined(field: str) -> Any:
        arrays = list(map(attrgetter(field), parts))
        return None if arrays[0] is None else np.concatenate(arrays)

    points = Points(joined("points.d"), joined("points.z"), codes=joined("points.codes"))
    frame = pd.concat([part.frame for part in parts], ignore_index=True).infer_objects()
    fields = ("y", "weight", "position", "group", "predictions", "cluster", "labeling")
    return Rows(frame, points, **{field: joined(field) for field in fields})


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
