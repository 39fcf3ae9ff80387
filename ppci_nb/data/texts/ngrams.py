"""Hashed counts of words, of pairs of words and of runs of letters, in any script.

A batch of texts is one array of code points c. With P the running sum of c_i B^i modulo 2^64, the
hash of any stretch from i to j is (P_j − P_i) B^(−i), so no loop runs over words.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ppci_nb.arrays import Integers, Mask

_BITS = 17
BUCKETS = 2**_BITS
"""Words take the first so many columns, and runs of letters the next."""
_RUNS = (1, 2, 3)
_BASE, _MIXER = 0x9E3779B97F4A7C15, np.uint64(0xD6E8FEB86659FD93)
_MOST_COUNTED = 255

Hashes = NDArray[np.uint64]


def ngram_counts(texts: Sequence[str]) -> sparse.csr_array:
    """(texts, 2 × BUCKETS), in bytes. Words are counted in lower case, and runs as written."""
    padded = [f" {' '.join(unicodedata.normalize('NFKC', text).split())} " for text in texts]
    keys = []
    letters, row, stretch = _as_one_array(padded)
    for size in _RUNS:
        starts = np.flatnonzero(row[: len(row) - size + 1] == row[size - 1 :])
        keys.append(_keys(row[starts], stretch(starts, starts + size), BUCKETS))
    letters, row, stretch = _as_one_array([text.lower() for text in padded])
    in_word = _word_letters()[letters.clip(max=0xFFFF)]
    starts, stops = (np.flatnonzero(np.diff(in_word.astype(np.int8)) == s) + 1 for s in (1, -1))
    words, row = stretch(starts, stops), row[starts]
    follows = np.flatnonzero(row[1:] == row[:-1])
    keys += [
        _keys(row, words, 0),
        _keys(row[follows], words[follows] * _MIXER + words[follows + 1], 0),
    ]
    cells, counts = np.unique(np.concatenate(keys), return_counts=True)
    pointers = np.searchsorted(cells, np.arange(len(texts) + 1) * 2 * BUCKETS).astype(np.int32)
    columns = (cells & (2 * BUCKETS - 1)).astype(np.int32)
    values = counts.clip(max=_MOST_COUNTED).astype(np.uint8)
    return sparse.csr_array((values, columns, pointers), (len(texts), 2 * BUCKETS))


class _Stretches:
    def __init__(self, letters: Integers) -> None:
        powers, self._inverses = (
            np.cumprod(np.full(len(letters), base, np.uint64))
            for base in (_BASE, pow(_BASE, -1, 2**64))
        )
        self._sums = np.zeros(len(letters) + 1, np.uint64)
        np.cumsum((letters.astype(np.uint64) + np.uint64(1)) * powers, out=self._sums[1:])

    def __call__(self, starts: Integers, stops: Integers) -> Hashes:
        return (self._sums[stops] - self._sums[starts]) * self._inverses[starts]


def _as_one_array(texts: Sequence[str]) -> tuple[Integers, Integers, _Stretches]:
    """The code points, each one's text, and the hashes of their stretches."""
    encoded = "".join(texts).encode("utf-32-le", "surrogatepass")
    letters = np.frombuffer(encoded, np.int32)
    return letters, np.repeat(np.arange(len(texts)), list(map(len, texts))), _Stretches(letters)  # type: ignore[arg-type,return-value]


def _keys(row: Integers, hashes: Hashes, first: int) -> Integers:
    mixed = (hashes ^ (hashes >> np.uint64(29))) * _MIXER
    return row * (2 * BUCKETS) + first + (mixed >> np.uint64(64 - _BITS)).astype(np.int64)


@cache
def _word_letters() -> Mask:
    """Letters, marks and digits, by code point."""
    return np.array([unicodedata.category(chr(code))[0] in "LMN" for code in range(0x10000)])
