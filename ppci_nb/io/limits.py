"""Bounds on memory, checked before anything large is allocated."""

from ppci_nb.errors import InputError

MAX_CELLS = 250_000_000
"""The most numbers in one dense matrix: 2 GB. A fit holds a few such matrices at once."""

_CHUNK_ROWS = 50_000
_CHUNK_CELLS = 2_000_000


def check_size(rows: int, columns: int, what: str, remedy: str) -> None:
    """Refuse a dense matrix of floats that is too large.

    `what` begins a sentence ("A degree-5 polynomial in 200 columns"); `remedy` is a whole one.
    """
    cells = int(rows) * int(columns)
    if cells > MAX_CELLS:
        raise InputError(
            f"{what} needs a matrix of {_count(rows)} by {_count(columns)} numbers, which is more "
            f"memory than the limit of {MAX_CELLS * 8 / 1e9:g} GB for one matrix. {remedy}"
        )


def chunk_rows(columns: int) -> int:
    """How many rows of this width are handled at a time."""
    return max(min(_CHUNK_ROWS, _CHUNK_CELLS // max(columns, 1)), 100)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else "over 10^15"
