"""The small language of `derive` and `where`: arithmetic, comparisons and a few functions on columns.

Expressions are stored in saved runs, so they are interpreted here and never handed to `eval`.
A missing value in an operand makes the result missing, in comparisons too.
"""

import ast
import io
import operator
import re
import tokenize
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from lightning_structdl.data import cells
from lightning_structdl.exceptions import InputError, listing, unknown

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Not: lambda value: (value == 0).astype(float).where(value.notna()),
    ast.And: lambda a, b: (a * b != 0).astype(float).where(a.notna() & b.notna()).mask((a == 0) | (b == 0), 0.0),
    ast.Or: lambda a, b: (a.abs() + b.abs()).clip(upper=0).mask((a.abs() > 0) | (b.abs() > 0), 1.0),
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
# As in Stata and pandas, these bind as loosely as the words do.
_SPELLINGS = {"&": "and", "|": "or", "~": "not", "^": "**"}


def column(frame: pd.DataFrame, name: str, role: str = "column") -> pd.Series:
    """The one column with this name."""
    if name not in frame.columns:
        raise unknown(role, name, frame.columns)
    found = frame[name]
    if isinstance(found, pd.DataFrame):
        raise InputError(f"{role} {name!r} appears {found.shape[1]} times in the table. Rename all but one.")
    return found


def derived(frame: pd.DataFrame, derive: Mapping[str, str]) -> pd.DataFrame:
    """`frame` with new columns, each of which may use the ones before it."""
    frame = frame.copy(deep=False)
    for name, expression in derive.items():
        frame[name] = evaluate(expression, frame)
    return frame


def needed(derive: Mapping[str, str], names: list[str], frame: pd.DataFrame) -> dict[str, str]:
    """The part of `derive` that new rows need to get `names`: they may lack the outcome, or bring a column ready."""
    wanted, kept = set(names), {}
    for name, expression in reversed(list(derive.items())):
        sources = _Expression(expression).columns()
        if name in wanted and (name not in frame.columns or sources <= set(frame.columns)):
            kept[name] = expression
            wanted |= sources
    return dict(reversed(kept.items()))


def evaluate(expression: str, frame: pd.DataFrame) -> pd.Series:
    """The expression's value for each row. True is 1 and false is 0."""
    try:
        with np.errstate(all="ignore"):
            return _Expression(expression).value(frame.reset_index(drop=True)).set_axis(frame.index)
    except (InputError, TypeError) as error:
        raise InputError(f"in the expression {expression!r}: {error}") from error


class _Expression:
    def __init__(self, text: object) -> None:
        self.quoted: dict[str, str] = {}

        def alias(match: re.Match[str]) -> str:
            self.quoted[name := f"_quoted_{len(self.quoted)}"] = match[1]
            return name

        try:
            tokens = tokenize.generate_tokens(io.StringIO(re.sub(r"`([^`]*)`", alias, str(text).strip())).readline)
            source = " ".join(_SPELLINGS.get(token.string, token.string) for token in tokens)
            self.tree = ast.parse(source.strip(), mode="eval").body
        except (SyntaxError, tokenize.TokenError) as error:
            raise InputError("it cannot be parsed. Put a name with spaces or symbols in `backticks`.") from error

    def columns(self) -> set[str]:
        nodes = list(ast.walk(self.tree))
        called = [node.func for node in nodes if isinstance(node, ast.Call)]
        return {self.quoted.get(n.id, n.id) for n in nodes if isinstance(n, ast.Name) and n not in called}

    def value(self, frame: pd.DataFrame) -> pd.Series:
        def number(node: ast.expr) -> pd.Series:
            found = visit(node)
            if found.dtype != "float64":
                raise InputError(f"{ast.unparse(node)} holds labels ({listing(found.dropna().unique())}), not numbers.")
            return found

        def compare(left: ast.expr, how: ast.cmpop, right: ast.expr) -> pd.Series:
            if isinstance(how, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple):
                among = reduce(_ARITHMETIC[ast.Or], [compare(left, ast.Eq(), item) for item in right.elts])
                return among if isinstance(how, ast.In) else 1 - among
            if type(how) not in _COMPARISONS:
                raise InputError("'in' needs a list, and 'is' is not supported: use missing(column).")
            a, b = visit(left), visit(right)
            if a.dtype == "float64" or b.dtype == "float64":
                a, b = number(left), number(right)
            else:
                a, b = a.astype("string"), b.astype("string")
            result: pd.Series = _COMPARISONS[type(how)](a, b).fillna(False).astype(float)
            return result.where(a.notna() & b.notna())

        def visit(node: ast.expr) -> Any:
            match node:
                case ast.Name(name):
                    return cells.interpret(column(frame, self.quoted.get(name, name)))
                case ast.Constant(str() as text):
                    return pd.Series(text, frame.index, dtype="category")
                case ast.Constant(int() | float() as constant):
                    return pd.Series(float(constant), frame.index)
                case ast.BinOp(left, how, right) if type(how) in _ARITHMETIC:
                    return _ARITHMETIC[type(how)](number(left), number(right))
                case ast.UnaryOp(how, operand):
                    return _ARITHMETIC[type(how)](number(operand))
                case ast.BoolOp(how, operands):
                    return reduce(_ARITHMETIC[type(how)], map(number, operands))
                case ast.Compare(left, hows, rights):
                    return reduce(_ARITHMETIC[ast.And], map(compare, [left, *rights], hows, rights))
                case ast.Call(ast.Name("missing"), [operand], []):
                    return visit(operand).isna().astype(float)
                case ast.Call(ast.Name(name), operands, []):
                    if name not in _FUNCTIONS:
                        raise unknown("function", name, [*_FUNCTIONS, "missing"])
                    if len(operands) != (arity := 2 if name in ("min", "max") else 1):
                        raise InputError(f"{name} takes {arity} argument(s), not {len(operands)}.")
                    return _FUNCTIONS[name](*map(number, operands))
            raise InputError(
                f"{ast.unparse(node)} is not supported. Use columns, arithmetic, comparisons and functions."
            )

        result: pd.Series = visit(self.tree)
        return result
