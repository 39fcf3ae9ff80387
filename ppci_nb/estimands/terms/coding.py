"""Which categories of a term keep their reference level, so that no column repeats the others.

A product of categories spans one piece for each subset of them, in which all drop their reference.
A term gets the pieces that no simpler term has, merged where they can be. This is patsy's rule.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import combinations

Coding = dict[int, bool]
"""A block of columns: its factors, each with whether it keeps all its own columns."""


def code_terms(
    terms: Sequence[tuple[int, ...]], categories: Collection[int], intercept: bool
) -> list[list[Coding]]:
    """The blocks of each term. Factors are given by number."""
    spanned: set[frozenset[int]] = {frozenset()} if intercept else set()
    blocks: dict[tuple[int, ...], list[Coding]] = {}
    for term in sorted(terms, key=len):
        amounts = {factor: True for factor in term if factor not in categories}
        categorical = [factor for factor in term if factor in categories]
        pieces: list[Coding] = []
        for size in range(len(categorical) + 1):
            for subset in combinations(categorical, size):
                piece = amounts | dict.fromkeys(subset, False)
                if frozenset(piece) not in spanned:
                    spanned.add(frozenset(piece))
                    pieces.append(piece)
        while _merge_a_pair(pieces):
            pass
        blocks[term] = [{f: piece[f] for f in term if f in piece} for piece in pieces]
    return [blocks[term] for term in terms]


def _merge_a_pair(pieces: list[Coding]) -> bool:
    """A piece, and the same times a category less its reference, are that times all its levels."""
    for place, short in enumerate(pieces):
        for long in pieces[place + 1 :]:
            if len(long) == len(short) + 1 and short.items() <= long.items():
                (extra,) = long.keys() - short.keys()
                long[extra] = True
                del pieces[place]
                return True
    return False
