"""Bounds on memory, checked before anything large is allocated."""

from ppci_nb.errors import InputError

MAX_CELLS = 250_000_000
"""The most numbers in one dense matrix: 2 GB. A fit holds a few such matrices at once."""
MAX_BYTES = 8 * MAX_CELLS
TOO_LARGE = (
    "Keep the rows with an outcome here, and pass the others as unlabeled, which is streamed from "
    "CSV or Parquet."
)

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
            f"memory than the limit of {MAX_CELLS * 8 / 1e9:g} GB for one matrix. {remedy}",
            code="too-large",
        )


def check_reading(name: str, rows: int, columns: int, text_bytes: int = 0) -> None:
    """Refuse a file that is too large to hold, by its cells or by the text in them."""
    check_size(rows, columns, f"Reading {name} whole", TOO_LARGE)
    if text_bytes > MAX_BYTES:
        raise InputError(
            f"Reading {name} whole needs more memory than the limit of {MAX_BYTES / 1e9:g} GB. "
            f"Leave out its columns of long text. {TOO_LARGE}",
            code="too-large",
        )


def chunk_rows(columns: int) -> int:
    """How many rows of this width are handled at a time."""
    return max(min(_CHUNK_ROWS, _CHUNK_CELLS // max(columns, 1)), 100)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else "over 10^15"
