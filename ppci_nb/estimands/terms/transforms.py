"""All that a formula may call. Its Python syntax is translated node by node, and never run."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Hashable
from functools import reduce
from typing import Any

import numpy as np

from ppci_nb.errors import InputError, did_you_mean
from ppci_nb.estimands.terms.curves import Polynomial, Spline
from ppci_nb.estimands.terms.expressions import (
    Agree,
    Centred,
    Column,
    Constant,
    Expression,
    HasLevel,
    Operation,
)
from ppci_nb.estimands.terms.factors import Amount, Factor, Flag, Indicators, Offset, Plain, Versus
from ppci_nb.estimands.terms.masking import Masked
from ppci_nb.io.origin import Header, show

_FUNCTIONS: dict[str, np.ufunc] = {
    name: getattr(np, name) for name in ("log", "log1p", "log2", "log10", "exp", "sqrt", "abs")
}
_WHOLE_FACTORS = {
    "C": "C(x) or C(x, reference='north')",
    "poly": "poly(x, 2) or poly(x, 2, raw=True)",
    "bs": "bs(x, df=5) or bs(x, knots=[30, 50], degree=3)",
    "versus": "versus(first, second, reference='name')",
    "offset": "offset(log(exposure))",
}
TRANSFORMS = ("I", *_FUNCTIONS, "center", "scale", *_WHOLE_FACTORS)
_TREATMENT_CODINGS = ("Treatment", "contr.treatment")
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    **dict.fromkeys((ast.And, ast.BitAnd), np.logical_and),
    **dict.fromkeys((ast.Or, ast.BitOr), np.logical_or),
    **dict.fromkeys((ast.Not, ast.Invert), np.logical_not),
}
_HIGHEST_DEGREE, _MOST_SPLINES = 10, 50


class FactorReader:
    def __init__(self, masked: Masked, header: Header) -> None:
        self._masked, self._header = masked, header

    def factor(self, code: str) -> Factor:
        try:
            node = ast.parse(code.strip(), mode="eval").body
        except (SyntaxError, ValueError):
            raise InputError(
                f"The term {show(self._masked.restore(code))} cannot be read. Check its brackets "
                "and commas, and put an awkward name in backticks.",
                code="bad-formula",
                option="terms",
            ) from None
        if isinstance(node, ast.Name):
            return Plain(self._column(node))
        name = self._called(node)
        if not isinstance(node, ast.Call) or name not in _WHOLE_FACTORS:
            amount = self._amount(node, node)
            return Flag(amount.label, amount) if amount.expression.is_logical else amount
        readers: dict[str, Callable[..., Factor]] = {
            "C": self._category,
            "poly": self._polynomial,
            "bs": self._spline,
            "versus": self._versus,
            "offset": self._offset,
        }
        keywords = {str(keyword.arg): keyword.value for keyword in node.keywords}
        try:
            inspect.signature(readers[name]).bind(node, *node.args, **keywords)
        except TypeError:
            raise self._misused(node) from None
        return readers[name](node, *node.args, **keywords)

    def _category(self, call: ast.Call, /, x: ast.expr, reference: Any = None) -> Factor:
        if isinstance(reference, ast.Call) and self._called(reference) in _TREATMENT_CODINGS:
            given = [*reference.args, *(keyword.value for keyword in reference.keywords)]
            if len(given) > 1 or any(
                k.arg not in ("reference", "base") for k in reference.keywords
            ):
                raise self._misused(call)
            reference = given[0] if given else None
        elif isinstance(reference, ast.Name) and self._text(reference) in _TREATMENT_CODINGS:
            reference = None
        level = self._literal(reference, call)
        if isinstance(x, ast.Name):
            return Indicators(str(self._column(x)), self._column(x), level)
        return Indicators(self._text(x), self._amount(x, x), level)

    def _polynomial(
        self, call: ast.Call, /, x: ast.expr, degree: ast.expr, raw: Any = None
    ) -> Factor:
        size = self._whole(degree, call, "degree", 1, _HIGHEST_DEGREE)
        if not isinstance(is_raw := self._literal(raw, call), bool | None):
            raise self._misused(call)
        return self._amount(x, call, Polynomial(size, bool(is_raw)))

    def _spline(
        self, call: ast.Call, /, x: ast.expr, df: Any = None, knots: Any = None, degree: Any = None
    ) -> Factor:
        order = 3 if degree is None else self._whole(degree, call, "degree", 1, _HIGHEST_DEGREE)
        if knots is None:
            size = order if df is None else self._whole(df, call, "df", order, _MOST_SPLINES)
            return self._amount(x, call, Spline(size, order))
        if df is not None or not isinstance(knots, ast.List | ast.Tuple):
            raise self._misused(call)
        inner = tuple(sorted(self._number(knot, call) for knot in knots.elts))
        return self._amount(x, call, Spline(len(inner) + order, order, inner))

    def _versus(
        self, call: ast.Call, /, first: ast.expr, second: ast.expr, reference: Any = None
    ) -> Factor:
        if not (isinstance(first, ast.Name) and isinstance(second, ast.Name)):
            raise self._misused(call)
        sides = self._column(first), self._column(second)
        if sides[0] == sides[1]:
            raise self._refuse(call, "has one column on both sides. Name the two players' columns.")
        return Versus(self._text(call), sides, self._literal(reference, call))

    def _offset(self, call: ast.Call, /, x: ast.expr) -> Factor:
        return Offset(self._text(call), self._amount(x, call).expression)

    def _amount(
        self, node: ast.expr, term: ast.expr, curve: Polynomial | Spline | None = None
    ) -> Amount:
        expression = self._expression(node)
        if not expression.columns:
            raise self._refuse(term, "reads no column. Name one in it, or leave it out.")
        return Amount(self._text(term), expression, curve)

    def _expression(self, node: ast.expr) -> Expression:
        match node:
            case ast.Name():
                return Column(self._column(node))
            case ast.Constant(value=int() | float()):
                return Constant(self._number(node, node))
            case ast.UnaryOp(op, operand):
                return Operation(_OPERATORS[type(op)], (self._expression(operand),))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                sides = self._expression(left), self._expression(right)
                return Operation(_OPERATORS[type(op)], sides)
            case ast.BoolOp(op, values):
                return _chained(_OPERATORS[type(op)], [*map(self._expression, values)])
            case ast.Compare(left, ops, others) if all(type(op) in _OPERATORS for op in ops):
                if any(_has_bare_and_or(side) for side in others[:-1]):
                    raise self._refuse(node, "needs brackets, as in (a > 0) & (b > 0).")
                pairs = map(self._comparison, [left, *others], ops, others)
                return _chained(np.logical_and, [*pairs])
            case ast.Call():
                return self._function(node)
        raise self._refuse(
            node, "is not arithmetic on columns and numbers. Make it a column of the table first."
        )

    def _comparison(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> Expression:
        if not (
            isinstance(op, ast.Eq | ast.NotEq)
            and isinstance(left, ast.Name)
            and isinstance(right, ast.Name)
        ):
            sides = self._expression(left), self._expression(right)
            return Operation(_OPERATORS[type(op)], sides)
        texts = self._masked.texts
        column, other = (right, left) if left.id in texts else (left, right)
        equal: Expression = (
            HasLevel(self._column(column), texts[other.id])
            if other.id in texts
            else Agree(self._column(column), self._column(other))
        )
        return equal if isinstance(op, ast.Eq) else Operation(np.logical_not, (equal,))

    def _function(self, call: ast.Call) -> Expression:
        name = self._called(call)
        if name in _WHOLE_FACTORS:
            raise self._refuse(call, "cannot be inside another function. Cross terms with : or *.")
        if name not in TRANSFORMS:
            raise self._refuse(
                call,
                f"calls {show(name)}, which a formula cannot.{did_you_mean(name, TRANSFORMS)} Its "
                f"functions are {', '.join(TRANSFORMS)}. Make anything else a column first.",
            )
        if len(call.args) != 1 or call.keywords:
            raise self._refuse(call, f"should have one argument, as in {name}(x).")
        inner = self._expression(call.args[0])
        if name in ("center", "scale"):
            return Centred(self._text(call), inner, is_scaled=name == "scale")
        return inner if name == "I" else Operation(_FUNCTIONS[name], (inner,))

    def _called(self, node: ast.expr) -> str:
        name = self._text(node.func) if isinstance(node, ast.Call) else ""
        module, _, function = name.partition(".")
        return function if module in ("np", "numpy") and function in _FUNCTIONS else name

    def _column(self, node: ast.Name) -> Hashable:
        if node.id in self._masked.texts:
            raise self._refuse(node, "is text, where a column belongs. Put a name in backticks.")
        name = self._masked.names.get(node.id, node.id)
        is_cut = any(name in str(other).replace("-", " ").split() for other in self._header.names)
        remedy = "In a formula, put a name with spaces or signs in backticks." if is_cut else ""
        return self._header.require(name, "in the formula", remedy, option="terms")

    def _literal(self, node: ast.expr | None, call: ast.Call) -> Any:
        if isinstance(node, ast.Name) and node.id in self._masked.texts:
            return self._masked.texts[node.id]
        if isinstance(node, ast.Constant) and isinstance(node.value, int):
            return node.value
        return None if node is None else self._number(node, call)

    def _number(self, node: ast.expr, term: ast.expr) -> float:
        match node:
            case ast.UnaryOp(ast.USub(), operand):
                return -self._number(operand, term)
            case ast.Constant(value=int() | float() as value):
                if abs(value) > 1e300:
                    raise self._refuse(term, "has a number beyond 1e300. Use a smaller one.")
                return float(value)
        raise self._misused(term)

    def _whole(self, node: ast.expr, call: ast.Call, what: str, low: int, high: int) -> int:
        if (value := self._number(node, call)) not in range(low, high + 1):
            raise self._refuse(call, f"needs a whole number from {low} to {high} as its {what}.")
        return int(value)

    def _text(self, node: ast.expr) -> str:
        return self._masked.restore(ast.unparse(node))

    def _misused(self, call: ast.expr) -> InputError:
        usage = _WHOLE_FACTORS[self._called(call)]
        return self._refuse(call, f"has the wrong arguments. Write it as {usage}.")

    def _refuse(self, node: ast.expr, problem: str) -> InputError:
        return InputError(
            f"In the formula, {show(self._text(node))} {problem}",
            code="bad-formula",
            option="terms",
        )


def _chained(function: np.ufunc, parts: list[Expression]) -> Expression:
    return reduce(lambda left, right: Operation(function, (left, right)), parts)


def _has_bare_and_or(node: ast.expr) -> bool:
    """Python reads a > 0 & b > 0 as a > (0 & b) > 0, which nobody means."""
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)
