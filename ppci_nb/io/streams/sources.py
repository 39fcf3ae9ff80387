"""The places that unlabeled rows come from: memory, a text file, or Parquet."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, Protocol

import pandas as pd

from ppci_nb.arrays import T
from ppci_nb.io.files import File
from ppci_nb.io.files.columnar import Piece, find_pieces
from ppci_nb.io.files.delimited import Delimited
from ppci_nb.io.limits import chunk_rows
from ppci_nb.io.origin import FILE_DATE_ORDERS, FILE_NOTES, Header, Origin
from ppci_nb.io.spelling import is_typed
from ppci_nb.io.streams.passes import Chunk, Pass, Tally

UNLABELED = "the unlabeled table"


class Source(Protocol):
    header: Header
    notes: Sequence[tuple[Hashable, str]] = ()
    """On how it is read, each with the column that it concerns, or None."""
    date_orders: Sequence[tuple[Hashable, str]] = ()
    stays_here: bool = True
    """It is left out of any job that is sent to a cluster. Only its parts travel."""

    def count(self, columns: Sequence[Hashable]) -> int | None:
        """The number of rows, unless only a whole pass would tell."""
        ...

    def is_empty(self, name: Hashable) -> bool:
        """Whether a column is known to have no values. Only a table in memory is looked at."""
        return False

    def has_values(self, name: Hashable) -> bool:
        """Whether it has such a column, which is not known to be empty."""
        return not all(map(self.is_empty, self.header.spellings(name)))

    def is_typed(self, name: Hashable) -> bool:
        """Whether a column is known to hold only numbers or only times."""
        return False

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        """All rows of a table in memory, and the first of any other, however it is partitioned."""
        ...

    def run(self, work: Pass[T]) -> Tally[T]: ...


class FrameSource(Source):
    """A table in memory. It stays in this process: sending it would cost more than it saves."""

    def __init__(self, frame: pd.DataFrame, origin: Origin) -> None:
        self.frame = frame
        self.header = Header(frame.columns.tolist(), origin, frame.index.names)
        self.notes = frame.attrs.get(FILE_NOTES, ())
        self.date_orders = frame.attrs.get(FILE_DATE_ORDERS, ())

    def count(self, columns: Sequence[Hashable]) -> int:
        return len(self.frame)

    def is_empty(self, name: Hashable) -> bool:
        return bool(self.frame[name].isna().to_numpy().all())

    def is_typed(self, name: Hashable) -> bool:
        return is_typed(self.frame[name].dtype)

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        return self.frame

    def run(self, work: Pass[T]) -> Tally[T]:
        return work.here([Chunk(self.frame, 0, self.header.origin)], len(self.frame))


class TextSource(Source):
    """A text file is parsed here, since only reading from the start tells where a row begins."""

    def __init__(self, file: File) -> None:
        self._text = Delimited(file)
        self._size: int | None = None
        self.header = Header(self._text.names, _origin(file.name))
        self.notes = list(self._text.notes.items())
        self.date_orders = self._text.date_orders

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        return first_rows(self._text.frames(columns), len(self.header.names))

    def count(self, columns: Sequence[Hashable]) -> int | None:
        return self._size

    def run(self, work: Pass[T]) -> Tally[T]:
        frames = self._text.frames(work.columns)
        blocks = (Chunk(frame, int(frame.index[0]), self.header.origin) for frame in frames)
        tally = work.anywhere(blocks, self._size)
        self._size = tally[1]
        return tally


@dataclass(frozen=True)
class _PlacedPiece:
    piece: Piece
    start: int

    def chunks(self, work: Pass[Any]) -> Iterator[Chunk]:
        origin = _origin(self.piece.label)
        for frame in self.piece.frames(work.columns, work.rows, origin):
            yield Chunk(frame, self.start + int(frame.index[0]) - self.piece.first_row, origin)


class ParquetSource(Source):
    """Workers read the pieces themselves, so they must see the files under the same path."""

    def __init__(self, file: File) -> None:
        found = find_pieces(file.location)
        pieces = [piece for piece in found if piece.rows]
        *starts, self._size = accumulate((piece.rows for piece in pieces), initial=0)
        self._parts = list(map(_PlacedPiece, pieces, starts))
        # A column that only some files have is still a column: the others are then refused.
        names = list((pieces or found)[0].names)
        for others in dict.fromkeys(piece.names for piece in pieces):
            known = {name.strip().casefold() for name in names}
            names += [name for name in others if name.strip().casefold() not in known]
        self.header = Header(names, _origin(file.name))

    def is_typed(self, name: Hashable) -> bool:
        return all(name in part.piece.typed for part in self._parts[:1])

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        pieces, width = (part.piece for part in self._parts), len(self.header.names)
        frames = (
            frame
            for piece in pieces
            for frame in piece.frames(columns, chunk_rows(width), _origin(piece.label))
        )
        return first_rows(frames, width)

    def count(self, columns: Sequence[Hashable]) -> int:
        return self._size

    def run(self, work: Pass[T]) -> Tally[T]:
        return work.anywhere(self._parts, self._size)


def first_rows(frames: Iterable[pd.DataFrame], width: int) -> pd.DataFrame:
    """As many rows as one chunk of a table of this width has. No further frame is read."""
    parts, wanted = [], chunk_rows(width)
    for frame in frames:
        if len(frame):
            parts.append(frame.iloc[:wanted])
        wanted -= len(frame)
        if wanted <= 0:
            break
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _origin(name: str) -> Origin:
    return Origin(f"{UNLABELED} ({name})", in_file=True)


class RecodedSource(Source):
    """`given` is the table as the user passed it. `recode` may be sent to workers."""

    def __init__(
        self, source: Source, given: Any, recode: Callable[[pd.DataFrame], pd.DataFrame]
    ) -> None:
        self._source, self.given, self.recode = source, given, recode
        self.header, self.notes, self.date_orders = source.header, source.notes, source.date_orders

    def count(self, columns: Sequence[Hashable]) -> int | None:
        return self._source.count(columns)

    def is_typed(self, name: Hashable) -> bool:
        return self._source.is_typed(name)

    def preview(self, columns: Sequence[Hashable]) -> pd.DataFrame:
        return self.recode(self._source.preview(columns))

    def run(self, work: Pass[T]) -> Tally[T]:
        return self._source.run(work.after(self.recode))
