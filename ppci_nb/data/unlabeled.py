"""Unlabeled rows of any number: a census, a sample, and passes over all of them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import cast

from ppci_nb.arrays import T
from ppci_nb.data.census import CensusTaker
from ppci_nb.data.covariates import Covariate
from ppci_nb.data.encoder import Encoder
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

    def __call__(self, summarise: Callable[[Rows], T], chunk: Chunk) -> T:
        columns = {name: chunk.frame[theirs] for name, theirs in self.names.items()}
        size = len(chunk.frame)
        return summarise(self.encoder.unlabeled_rows(columns, chunk.start, size, chunk.origin))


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
        self.gaps, self.unfamiliar = census.moments.gaps, census.unfamiliar
        self.gap_weight = census.total_weight - census.moments.weight
        self.sample = taker.sample(census.candidates)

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
