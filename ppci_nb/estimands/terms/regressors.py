"""Terms, and the matrix that they make once some rows have settled them."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import pandas as pd

from ppci_nb.arrays import Floats
from ppci_nb.errors import InputError
from ppci_nb.estimands.terms.cells import level_name, refuse_missing_cells
from ppci_nb.estimands.terms.coding import code_terms
from ppci_nb.estimands.terms.expressions import finite
from ppci_nb.estimands.terms.factors import (
    MOST_REGRESSORS,
    Amount,
    Factor,
    Fitted,
    Flag,
    Indicators,
    Versus,
)
from ppci_nb.io.origin import show

INTERCEPT = "Intercept"

Block = dict[int, list[int]]
"""The factors to multiply, by number, each with those of its columns that take part."""


@dataclass(frozen=True)
class Contest:
    """The columns of one `versus` term. Each is a player's strength less the reference's."""

    places: tuple[int, ...]
    players: tuple[str, ...]
    reference: str


@dataclass(frozen=True)
class Terms:
    products: tuple[tuple[Factor, ...], ...]
    intercept: bool
    offsets: tuple[Amount, ...] = ()
    """Added to the linear predictor, with no coefficient."""
    fixed_effects: tuple[tuple[Hashable, ...], ...] = ()
    """The columns of each. They take the intercept's place, and are no part of the matrix."""

    def __post_init__(self) -> None:
        if any(str(column) == INTERCEPT for column in self.columns):
            raise InputError(
                f"The column {INTERCEPT!r} has the name of the constant term, which is added for "
                "you. Leave the column out, or rename it.",
                code="duplicate-term",
                option="terms",
            )

    @property
    def columns(self) -> tuple[Hashable, ...]:
        """Those of the table that are read, as it spells them; but for the fixed effects'."""
        factors = (*self._factors, *self.offsets)
        return tuple(dict.fromkeys(name for factor in factors for name in factor.columns))

    @property
    def level_columns(self) -> tuple[Hashable, ...]:
        return tuple(dict.fromkeys(name for columns in self.fixed_effects for name in columns))

    def with_indicators(self, effects: Collection[tuple[Hashable, ...]]) -> Terms:
        """With these fixed effects as further terms, after the others."""
        added = (tuple(Indicators(effect_label(name), name) for name in one) for one in effects)
        return replace(
            self,
            products=(*self.products, *added),
            fixed_effects=tuple(one for one in self.fixed_effects if one not in effects),
        )

    @property
    def _factors(self) -> list[Factor]:
        return list(dict.fromkeys(factor for term in self.products for factor in term))

    def settled_by(self, columns: Collection[Hashable]) -> dict[str, bool]:
        """The factors whose centres or knots follow these columns, and if each is in a product."""
        return {
            factor.label: any(factor in term and len(term) > 1 for term in self.products)
            for factor in self._factors
            if isinstance(amount := factor.source if isinstance(factor, Flag) else factor, Amount)
            and amount.follows_the_rows
            and any(name in columns for name in factor.columns)
        }

    def fit(self, rows: pd.DataFrame) -> Regressors:
        """Settle levels, centres and knots."""
        if not len(rows):
            raise InputError(
                "No row is labeled, so the terms cannot be fitted. Label some rows.",
                code="too-few-rows",
                option="terms",
            )
        for name in self.columns:
            refuse_missing_cells(rows[name])
        numbers = {factor: number for number, factor in enumerate(self._factors)}
        factors = tuple(factor.fit(rows) for factor in numbers)
        terms = [tuple(numbers[factor] for factor in term) for term in self.products]
        categories = {n for n, factor in enumerate(factors) if isinstance(factor, Indicators)}
        blocks: list[Block] = []
        names: list[str] = []
        contests = []
        for term, codings in zip(terms, code_terms(terms, categories, self.intercept), strict=True):
            start, first = len(names), factors[term[0]]
            for coding in codings:
                blocks.append({n: _kept(factors[n], whole) for n, whole in coding.items()})
                if len(names) + math.prod(map(len, blocks[-1].values())) > MOST_REGRESSORS:
                    raise InputError(
                        f"With {show(':'.join(factors[n].label for n in term))} there are more "
                        f"than {MOST_REGRESSORS} coefficients. Use fewer terms, or merge levels.",
                        code="too-large",
                        option="terms",
                    )
                names += _names(blocks[-1], factors)
            if len(term) == 1 and isinstance(first, Versus):
                places = tuple(range(start, len(names)))
                contests.append(Contest(places, tuple(first.names), level_name(first.reference)))
        intercept = self.intercept and not self.fixed_effects
        names += [INTERCEPT] * intercept
        for name, count in Counter(names).items():
            if count > 1:
                raise InputError(
                    f"Two coefficients would be called {show(name)}. Give each term once, or "
                    "rename the column or the level.",
                    code="duplicate-term",
                    option="terms",
                )
        regressors = Regressors(
            tuple(names),
            tuple(contests),
            self.columns,
            factors,
            tuple(blocks),
            tuple(offset.fit(rows) for offset in self.offsets),
        )
        regressors(rows)  # so that what is wrong with these rows is said now
        return regressors


@dataclass(frozen=True, eq=False)
class Regressors:
    names: tuple[str, ...]
    """In the order written, with the intercept last."""
    contests: tuple[Contest, ...]
    columns: tuple[Hashable, ...]
    factors: tuple[Fitted, ...]
    blocks: tuple[Block, ...]
    offsets: tuple[Amount, ...]

    def offset(self, frame: pd.DataFrame) -> Floats:
        return sum((amount(frame)[:, 0] for amount in self.offsets), np.zeros(len(frame)))

    def __call__(self, frame: pd.DataFrame) -> Floats:
        """(rows, names), for cleaned rows."""
        matrix, start = np.ones((len(frame), len(self.names))), 0
        if not len(frame):
            return matrix
        for name in self.columns:
            refuse_missing_cells(frame[name])
        with np.errstate(over="ignore", invalid="ignore"):
            values = [factor(frame) for factor in self.factors]
            for block in self.blocks:
                crossed, *others = (values[n][:, kept] for n, kept in block.items())
                for other in others:
                    crossed = (other[:, :, None] * crossed[:, None, :]).reshape(len(frame), -1)
                read = tuple(name for n in block for name in self.factors[n].columns)
                finite(crossed, ":".join(self.factors[n].label for n in block), read, frame)
                matrix[:, start : start + crossed.shape[1]] = crossed
                start += crossed.shape[1]
        return matrix


def effect_label(column: Hashable) -> str:
    """What the names of a fixed effect's indicators start with."""
    return f"fixed effect of {column}"


def _kept(factor: Fitted, whole: bool) -> list[int]:
    places = list(range(len(factor.names)))
    if isinstance(factor, Indicators) and not whole:
        places.remove(factor.levels.index(factor.reference))
    return places


def _names(block: Block, factors: Sequence[Fitted]) -> list[str]:
    """The first factor's columns vary fastest, as in R."""
    parts = [
        [factors[n].label]
        if isinstance(factors[n], Flag) and len(kept) == 1
        else [factors[n].names[place] for place in kept]
        for n, kept in block.items()
    ]
    return [":".join(reversed(names)) for names in product(*reversed(parts))]
