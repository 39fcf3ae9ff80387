"""Hashes that depend on values alone, so that no result depends on how rows are partitioned."""

from __future__ import annotations

import re
from hashlib import blake2b
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ppci_nb.io.spelling import loosely

_GOLDEN = 0x9E3779B97F4A7C15
_INVISIBLE = re.compile("[\xad\u200b-\u200f\u2060\ufeff]")


def mix(values: NDArray[Any], seed: int) -> NDArray[np.uint64]:
    """A pseudo-random 64-bit word for each integer. Distinct integers never collide."""
    key = _scramble(np.array([(int(seed) + 1) * _GOLDEN % 2**64], dtype=np.uint64))
    words = np.array(values, dtype=None, ndmin=1).astype(np.uint64, copy=False)
    words *= np.uint64(_GOLDEN)
    words += key
    return _scramble(words)


def word(value: Any) -> int:
    """A 64-bit word for an id or a level, which is the same for 7, 7.0 and '7'."""
    key = loosely(value)
    if isinstance(key, int) and -(2**63) <= key < 2**64:
        return key % 2**64
    # Letter case matters in ids: 'aB3' and 'Ab3' are two accounts.
    is_text = isinstance(value, str) and isinstance(key, str)
    text = " ".join(_INVISIBLE.sub("", value).split()) if is_text else str(key)
    return int.from_bytes(blake2b(text.encode(errors="replace"), digest_size=8).digest())


def _scramble(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The output function of SplitMix64, in place."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    words ^= words >> np.uint64(31)
    return words
