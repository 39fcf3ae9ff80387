"""A formula's operators, expanded into terms. formulaic parses the text, and evaluates nothing."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable
from itertools import accumulate, pairwise
from typing import Any

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from ppci_nb.errors import InputError
from ppci_nb.estimands.terms.factors import MOST_REGRESSORS, Factor, Offset
from ppci_nb.estimands.terms.masking import Masked
from ppci_nb.estimands.terms.regressors import Terms
from ppci_nb.estimands.terms.transforms import FactorReader
from ppci_nb.io.origin import Header, show

Product = tuple[Factor, ...]
_CONSTANT: Product = ()
_LONGEST, _MOST_FACTORS = 20_000, 6
_COLUMN = re.compile(r"(_\d+_)|C\( ?(_\d+_) ?\)")
"""A masked name, bare or in C()."""
_SYNTAX = (
    "Join columns with + : * / ** and round brackets, put arithmetic inside I(...), and put an "
    "awkward name in backticks, as in 'a * b + I(c / 2) + `my column`'."
)


def read_formula(formula: str, header: Header) -> Terms:
    if len(formula) > _LONGEST:
        raise InputError(
            f"The formula is over {_LONGEST:,} characters long. Use fewer terms.",
            code="bad-formula",
            option="terms",
        )
    masked = Masked.of(formula)
    expansion = _Expansion(formula, FactorReader(masked, header))
    slopes, *after_bars = _split_at_bars(masked.formula.removeprefix("~"))
    try:
        tree = DefaultFormulaParser().get_ast(slopes)
    except Exception:  # some bad text trips the parser into errors that are not its own
        raise expansion.unreadable() from None
    try:
        products = expansion.sum_of(tree, is_outermost=True)
    except RecursionError:
        raise expansion.refuse("is nested too deeply. Write it with fewer brackets.") from None
    offsets = [term for term in products if any(isinstance(factor, Offset) for factor in term)]
    if any(len(term) > 1 for term in offsets):
        raise expansion.refuse("crosses an offset with a term. Add it alone, with +.")
    products = [term for term in products if term not in offsets]
    effects = expansion.fixed_effects(after_bars)
    if not (any(products) if effects else products):
        raise expansion.refuse("leaves no terms. Name a column.")
    return Terms(
        tuple(filter(None, products)),
        intercept=_CONSTANT in products or bool(effects),
        offsets=tuple(factor for (factor,) in offsets if isinstance(factor, Offset)),
        fixed_effects=effects,
    )


def _split_at_bars(masked: str) -> list[str]:
    """Those outside all brackets. Inside I(...), a bar means or."""
    depths = accumulate((sign in "([{") - (sign in ")]}") for sign in masked)
    bars = [at for at, depth in enumerate(depths) if masked[at] == "|" and depth == 0]
    return [masked[start + 1 : stop] for start, stop in pairwise([-1, *bars, len(masked)])]


class _Expansion:
    """formulaic's own has no bound: it would take for ever over (a + b + c)**99."""

    def __init__(self, formula: str, reader: FactorReader) -> None:
        self._formula, self._reader = formula, reader

    def refuse(self, problem: str) -> InputError:
        return InputError(
            f"The formula {show(self._formula)} {problem}", code="bad-formula", option="terms"
        )

    def unreadable(self) -> InputError:
        return self.refuse(f"cannot be read, and is no column's name. {_SYNTAX}")

    def fixed_effects(self, after_bars: list[str]) -> tuple[tuple[Hashable, ...], ...]:
        if after_bars[1:]:
            raise self.refuse("has more than one |. For an instrument, use ppci.LATE.")
        effects: dict[frozenset[Hashable], tuple[Hashable, ...]] = {}
        for written in (effect for part in after_bars for effect in part.split("+")):
            codes = [code.strip() for code in re.split(r"\*\*|:", written)]
            names = [_COLUMN.fullmatch(code) for code in codes]
            if not all(names) or len(effects) >= _MOST_FACTORS:
                raise self.refuse(
                    f"takes up to {_MOST_FACTORS} fixed effects after its |, each a column or "
                    "some columns joined by ^, as in 'x | author + state^year'."
                )
            read = (self._reader.factor(name[1] or name[2]) for name in names if name)
            columns = tuple(dict.fromkeys(factor.columns[0] for factor in read))
            effects.setdefault(frozenset(columns), columns)
        return tuple(effects.values())

    def sum_of(self, node: Any, is_outermost: bool = False) -> list[Product]:
        steps = []
        while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            *left, right = node.args
            steps.append((node.operator.symbol, right))
            node = left[0] if left else None
        products = [] if node is None else self._operand(node)
        for sign, operand in reversed(steps):
            others = self.sum_of(operand)
            if sign == "+":
                products = self._distinct([*products, *others])
            else:
                products = self._without(products, others, is_outermost)
        return products

    def _without(
        self, products: list[Product], others: list[Product], is_outermost: bool
    ) -> list[Product]:
        if _CONSTANT in others and not is_outermost:
            raise self.refuse("drops the intercept inside brackets. Start it with 0 + instead.")
        present = set(map(frozenset, products))
        for term in filter(None, others):
            if frozenset(term) not in present:
                raise self.refuse(
                    f"removes {show(':'.join(factor.label for factor in term))}, which is not "
                    "among the terms before it. For a difference, write I(a - b)."
                )
        removed = set(map(frozenset, others))
        return [term for term in products if frozenset(term) not in removed]

    def _operand(self, node: Any) -> list[Product]:
        if isinstance(node, Token):
            if node.kind is not Token.Kind.VALUE:
                return [(self._reader.factor(node.token),)]
            if node.token != "1":
                raise self.refuse(f"has the number {node.token} as a term. {_SYNTAX}")
            return [_CONSTANT]
        symbol = node.operator.symbol
        if symbol == "~":
            raise self.refuse(
                "has a left side. Give only what follows the ~, and the left side as outcome=."
            )
        if symbol == ".":
            raise self.refuse("has a dot for all other columns. Name each of them instead.")
        if symbol == "|":
            raise self.refuse(
                "has a | inside brackets. Random effects are not fitted; write fixed ones last, "
                "as in 'x + z | author + year'."
            )
        if symbol not in (":", "*", "/", "**"):
            raise self.unreadable()
        left = self.sum_of(node.args[0])
        if symbol == "**":
            return self._power(left, node.args[1])
        right = self.sum_of(node.args[1])
        if symbol == ":":
            return self._crossed(left, right)
        if symbol == "/":
            everything = tuple(factor for term in left for factor in term)
            return self._distinct([*left, *self._crossed([everything], right)])
        return sorted(self._distinct([*left, *right, *self._crossed(left, right)]), key=len)

    def _power(self, base: list[Product], exponent: Any) -> list[Product]:
        written = exponent.token if isinstance(exponent, Token) else ""
        if written not in map(str, range(1, _MOST_FACTORS + 1)):
            raise self.refuse(
                f"needs a whole number from 1 to {_MOST_FACTORS} after **, which crosses terms, "
                "as in (a + b + c)**2. For a power of a column, write I(x**2)."
            )
        if len(base) == 1:
            raise self.refuse(
                "crosses a term with itself, which changes nothing. For a power of a column, "
                f"write I(x**{written})."
            )
        products = base
        for _ in range(int(written) - 1):
            products = self._crossed(products, base)
        return sorted(products, key=len)

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        return self._distinct(tuple(dict.fromkeys(a + b)) for a in left for b in right)

    def _distinct(self, products: Iterable[Product]) -> list[Product]:
        found: dict[frozenset[Factor], Product] = {}
        for term in products:
            found.setdefault(frozenset(term), term)
            if len(found) > MOST_REGRESSORS or len(term) > _MOST_FACTORS:
                raise self.refuse(
                    f"expands to more than {MOST_REGRESSORS} terms, or to a product of more than "
                    f"{_MOST_FACTORS} columns. Use fewer interactions."
                )
        return list(found.values())
