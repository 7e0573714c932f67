"""Walks an expression's tree over the columns of a table.

A missing value in an operand makes the result missing, in comparisons too, unless the other side of `and` or `or`
settles it.
"""

import ast
import math
import operator
import warnings
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lightning_structdl.core.exceptions import InputError, require, unknown
from lightning_structdl.data import cells, dates
from lightning_structdl.data.expressions import operands
from lightning_structdl.data.expressions.comparisons import Side, compare, numbers, require_digits
from lightning_structdl.data.expressions.operands import Array, Operand
from lightning_structdl.data.expressions.syntax import TOO_DEEP, Expression

_SHOWN = 200
"""Characters of an expression that a message repeats."""
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "ceil", "exp", "floor", "log", "log10", "log1p", "sqrt")},
    "min": np.minimum,
    "max": np.maximum,
}
_CALENDAR = ("year", "month", "day")
# What each operation is on Python's exact numbers. Division by zero is left to float64.
_EXACT: dict[Callable[..., Any], Callable[..., Any]] = {
    **{each: each for each in (operator.add, operator.sub, operator.mul)},
    operator.neg: operator.neg,
    operator.truediv: lambda a, b: Fraction(a) / (b or 1),
    operator.floordiv: lambda a, b: a // (b or 1),
    operator.mod: lambda a, b: a % (b or 1),
    **{np.abs: abs, np.ceil: math.ceil, np.floor: math.floor, np.minimum: min, np.maximum: max},
}
_STEPS = (operator.floordiv, operator.mod, np.ceil, np.floor)
"""Like comparisons, these jump at round numbers, so they must see numbers as they are written."""


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """The one column with this name."""
    if name not in frame.columns:
        raise unknown(role, name, frame.columns)
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise InputError(f"{role} {name!r} appears {found.shape[1]} times in the table. Rename all but one.")
    return found


class Scope:
    """A table with the columns derived so far.

    Attributes:
        own: The notes that expressions have added to `notes`.
    """

    def __init__(self, frame: pd.DataFrame, notes: list[str]) -> None:
        self.frame, self.notes = frame.copy(deep=False), notes
        self.own: list[str] = []
        self._written: dict[str, pd.Series] = {}  # Columns derived from single precision, as its decimals give them.
        self._read: dict[tuple[str, bool], Operand] = {}

    def define(self, name: str, text: str) -> None:
        values, used = self.evaluate(text), Expression(text).columns(self.frame.columns)
        if any(each in self._written or operands.is_single(self.frame[each]) for each in used):
            self._written[name] = self.evaluate(text, as_written=True)
        else:
            self._written.pop(name, None)
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            self.frame[name] = values  # The columns of a large table are kept apart on purpose.
        self._read = {key: each for key, each in self._read.items() if key[0] != name}

    def evaluate(self, text: str, *, as_written: bool = False) -> pd.Series:
        try:
            expression = Expression(text)
            with np.errstate(all="ignore"):
                value = _Walk(expression, self).value(expression.tree, as_written)
                if isinstance(expression.tree, ast.Name) and value.labels is not None:  # A copy keeps its codes.
                    return self.frame[expression.name(expression.tree, self.frame.columns)]
                return value.as_column(self.frame.index)
        except (InputError, OverflowError, RecursionError) as error:
            reason = TOO_DEEP if isinstance(error, RecursionError) else error
            shown = str(text) if len(str(text)) <= _SHOWN else f"{str(text)[:_SHOWN]}..."
            raise InputError(f"in the expression {shown!r}: {reason}") from error

    def operand(self, name: str, as_written: bool) -> Operand:
        if (name, as_written) not in self._read:
            values = self._written[name] if as_written and name in self._written else column(self.frame, name)
            require(not cells.is_array(values), f"{name} holds arrays, not numbers.")
            self._read[name, as_written] = operands.of_column(values.rename(name), as_written=as_written)
        return self._read[name, as_written]

    def note(self, text: str) -> None:
        if text not in self.own:
            self.own.append(text)
            self.notes.append(text)


class _Walk:
    def __init__(self, expression: Expression, scope: Scope) -> None:
        self.expression, self.scope = expression, scope

    def side(self, node: ast.expr, as_written: bool) -> Side:
        return self.value(node, as_written), lambda: self.expression.shown(node)

    def value(self, node: ast.expr, as_written: bool) -> Operand:
        match node:
            case ast.Name():
                return self.scope.operand(self.expression.name(node, self.scope.frame.columns), as_written)
            case ast.Constant(str() as text):
                require(text.isprintable() or text == text.encode(errors="replace").decode(), "it is not valid text.")
                return operands.of_text(text)
            case ast.Constant(int() | float() as constant):
                return operands.of_number(constant)
            case ast.BinOp(_, how, _) if type(how) in _ARITHMETIC:
                return self._chain(node, as_written)
            case ast.UnaryOp(ast.Not(), operand):
                return Operand(1 - self._truth(operand))
            case ast.UnaryOp(ast.USub() | ast.UAdd() as how, operand):
                side = self.side(operand, as_written)
                return (
                    _apply(operator.neg, side) if isinstance(how, ast.USub) else Operand(numbers(side), side[0].exact)
                )
            case ast.BoolOp(how, parts):
                return Operand(reduce(_both if isinstance(how, ast.And) else _either, map(self._truth, parts)))
            case ast.Compare(left, hows, rights):
                return Operand(self._comparisons(left, hows, rights))
            case ast.Call(ast.Name() as function, arguments, []):
                return self._call(self.expression.name(function), arguments, as_written)
        shown = self.expression.shown(node)
        raise InputError(f"{shown} is not supported. Use columns, arithmetic, comparisons and functions.")

    def _chain(self, node: ast.expr, as_written: bool) -> Operand:
        """a + b + c + …, in a loop, so that its length is not limited by the stack."""
        steps = []
        while isinstance(node, ast.BinOp) and type(node.op) in _ARITHMETIC:
            as_written = as_written or _ARITHMETIC[type(node.op)] in _STEPS
            steps.append((node, as_written))
            node = node.left
        total = self.value(node, as_written)
        for step, written in reversed(steps):
            left = (total, lambda part=step.left: self.expression.shown(part))
            total = _apply(_ARITHMETIC[type(step.op)], left, self.side(step.right, written))
        return total

    def _truth(self, node: ast.expr) -> Array:
        values = numbers(self.side(node, as_written=True))
        return np.where(np.isnan(values), np.nan, values != 0)

    def _comparisons(self, first: ast.expr, hows: list[ast.cmpop], rights: list[ast.expr]) -> Array:
        left, held, note = self.side(first, as_written=True), np.ones(1), self.scope.note
        for how, node in zip(hows, rights, strict=True):
            if isinstance(how, ast.In | ast.NotIn) and isinstance(node, ast.List | ast.Tuple) and node.elts:
                require(node is rights[-1], "a list cannot be compared further. Join comparisons with 'and'.")
                items = (self.side(item, as_written=True) for item in node.elts)
                among = reduce(_either, (compare(operator.eq, left, item, note) for item in items))
                return _both(held, among if isinstance(how, ast.In) else 1 - among)
            require(type(how) in _COMPARISONS, "'in' needs a list, and 'is' is not supported: use missing(column).")
            right = self.side(node, as_written=True)
            left, held = right, _both(held, compare(_COMPARISONS[type(how)], left, right, note))
        return held

    def _call(self, name: str, arguments: list[ast.expr], as_written: bool) -> Operand:
        if name not in (known := [*_FUNCTIONS, *_CALENDAR, "missing"]):
            raise unknown("function", name, known)
        arity = 2 if name in ("min", "max") else 1
        require(len(arguments) == arity, f"{name} takes {arity} argument(s), not {len(arguments)}.")
        sides = [self.side(each, as_written or _FUNCTIONS.get(name) in _STEPS) for each in arguments]
        if name == "missing":
            return Operand(sides[0][0].missing.astype(float))
        return _calendar(name, sides[0]) if name in _CALENDAR else _apply(_FUNCTIONS[name], *sides)


def _both(a: Array, b: Array) -> Array:
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _either(a: Array, b: Array) -> Array:
    return np.where((a == 1) | (b == 1), 1.0, a + b)


def _apply(how: Callable[..., Any], *sides: Side) -> Operand:
    """Arithmetic in float64, or exactly where that would round whole numbers."""
    given, inputs = [operand for operand, _ in sides], [numbers(side) for side in sides]
    result = np.where(reduce(operator.or_, map(np.isnan, inputs)), np.nan, how(*inputs))
    if any(each.is_date for each in given):
        return _dated(how, sides, result)
    if how is operator.mod:
        require_digits(sides[0])
    if how not in _EXACT or any(np.isinf(each).any() for each in inputs):
        return Operand(result)
    long = any(each.exact is not None for each in given) and not (np.abs(result) >= 10.0**operands.MAX_DIGITS).any()
    if long or (operands.is_long(result) and how is not operator.truediv and all(map(_holds_digits, inputs))):
        exact = np.frompyfunc(_EXACT[how], len(given), 1)(*(each.fractions() for each in given))
        if max((each.denominator for each in exact), default=1) < 10**operands.MAX_DIGITS:
            return operands.of_exact(exact, result)
    return Operand(result)


def _holds_digits(values: Array) -> bool:
    """Whether these are whole numbers that have not been rounded. A constant such as 1e18 has not."""
    return not (values % 1 > 0).any() and (len(values) == 1 or not operands.is_long(values))


def _dated(how: Callable[..., Any], sides: tuple[Side, ...], result: Array) -> Operand:
    """A date moved by some days is a date, as is the earlier of two. All else is a number, from days since 1970."""
    a, b = sides[0][0], sides[-1][0]
    if how in (np.minimum, np.maximum):
        compare(operator.lt, sides[0], sides[1], lambda _: None)  # Refuses a date and a number.
    if len(sides) == 2 and a.clock is not None and b.clock is not None:
        if how in (np.minimum, np.maximum) and a.is_date and b.is_date:
            return Operand(result, clock=np.where(result == a.numbers, a.clock, b.clock), zoned=a.zoned or b.zoned)
        return Operand(how(a.clock, b.clock) if a.periods or b.periods else result)
    if how is operator.add or (how is operator.sub and a.is_date):
        date = a if a.is_date else b
        return replace(date, numbers=result, clock=result + (date.clock - date.numbers), labels=None, text=None)  # type: ignore[operator]
    return Operand(result)


def _calendar(part: str, side: Side) -> Operand:
    clock = side[0].clock
    if clock is None:
        raise InputError(f"{part} needs a date, but {side[1]()} is not one.")
    whole = np.round(np.nan_to_num(clock, posinf=0, neginf=0) * dates.SECONDS, 3) // dates.SECONDS
    days = whole.astype(np.int64).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    years, within = np.divmod(months.astype(np.int64), 12)
    found = {"year": years + 1970, "month": within + 1, "day": (days - months).astype(np.int64) + 1}[part]
    return Operand(np.where(np.isfinite(clock), found, np.nan))
