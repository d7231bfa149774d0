"""The arithmetic of `value = "..."` under [derive]: its grammar, its words and its result.

The text comes from outside the hospital. It is parsed into a tree of seven fixed operations, and is
never handed to Python.

    sum     = product {("+" | "-") product}
    product = signed {("*" | "/") signed}
    signed  = ("+" | "-") signed | atom ["^" signed]
    atom    = number | column | "(" sum ")" | ("log" | "sqrt") "(" sum ")"
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NoReturn

import numpy as np

from bfi_flower.limits import MAX_DERIVED, MAX_VALUE_DEPTH, MAX_VALUE_LENGTH
from bfi_flower.models.linalg import Array
from bfi_flower.text import printable

_TOKEN = re.compile(
    r"(?P<date>[0-9]{4}-[0-9]{2}-[0-9]{2})|(?P<name>[^\W\d]\w*)|`(?P<quoted>[^`\n]+)`"
    r"|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)|(?P<sign>\*\*|\S)"
)
_OPERATIONS: dict[str, tuple[Callable[..., Array], str]] = {
    "+": (np.add, "{} plus {}"),
    "-": (np.subtract, "{} minus {}"),
    "*": (np.multiply, "{} times {}"),
    "/": (np.divide, "{} divided by {}"),
    "^": (np.power, "{} to the power {}"),
    "log": (np.log, "the natural logarithm of {}"),
    "sqrt": (np.sqrt, "the square root of {}"),
}
_ALLOWED = "A value may hold columns, numbers, + - * / ^ ( ), log(x) and sqrt(x)."
_COMPARISON = "For a comparison use `any` or `all`, or `from` with `cuts`."
_WEIGHTS = range(1, 11)  # of the parts of a score
_LARGEST = 1e40  # as for a number in a table


@dataclass(frozen=True)
class Node:
    """An operation on its `parts`; or else a column, or else a number."""

    operation: str = ""
    parts: tuple["Node", ...] = ()
    column: str = ""
    number: float = 0.0
    depth: int = 0

    def walk(self) -> Iterator["Node"]:
        yield self
        for part in self.parts:
            yield from part.walk()

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(node.column for node in self.walk() if node.column))

    @property
    def pair(self) -> tuple[str, str] | None:
        """The two columns, if this is one minus the other. Only there can they hold dates."""
        if self.operation == "-" and all(part.column for part in self.parts):
            return self.parts[0].column, self.parts[1].column
        return None

    @property
    def is_score(self) -> bool:
        """Whether this adds and subtracts columns, each once and with a small whole weight.

        >>> [parse_value(x).is_score for x in ("(sbp + 2 * dbp) / 3", "age + 1000 * oldest")]
        [True, False]
        """
        if scaled := self._scaled:
            return scaled.is_score
        is_each_once = sum(bool(node.column) for node in self.walk()) == len(self.columns)
        return is_each_once and self._has_whole_weights

    @property
    def _has_whole_weights(self) -> bool:
        if self.operation in ("+", "-"):
            return all(part._has_whole_weights for part in self.parts if part.columns)
        if self.operation == "*" and (scaled := self._scaled):
            return bool(scaled.column) and any(abs(x.number) in _WEIGHTS for x in self.parts)
        return bool(self.column)

    @property
    def _scaled(self) -> "Node | None":
        """The part with columns, if this multiplies or divides it by a number."""
        varying = [part for part in self.parts if part.columns]
        is_by_number = self.operation == "*" or (
            self.operation == "/" and not self.parts[1].columns
        )
        return varying[0] if is_by_number and len(varying) == 1 else None

    def steps(self) -> Iterator["Node"]:
        """Yield the terms that this adds up, and in turn the factors and arguments of each.

        A plain argument is left out, so that the logarithm of a skewed value stands for itself.

        >>> [x.words() for x in parse_value("2 * a * b + log(c)").steps()]
        ['(2 times a) times b', 'a', 'b', 'the natural logarithm of c']
        """
        varying = [part for part in self.parts if part.columns]
        if not (self._scaled or self.operation in ("+", "-")):
            yield self
            if self.operation == "/":
                varying[-1] = Node("^", (varying[-1], Node(number=-1.0)))
            elif len(varying) == 1 and varying[0]._is_plain(is_logged=self.operation == "log"):
                return
        for part in varying:
            yield from part.steps()

    def _is_plain(self, is_logged: bool) -> bool:
        """Whether this is a logged product, or a power of a * column + b, with no minus sign."""
        if self.operation == "^" and not self.parts[1].columns:
            return self.parts[0]._is_plain(is_logged)
        signs = {node.operation for node in self.walk() if node.columns and not node._scaled}
        if is_logged and signs.isdisjoint(["+", "-", "log"]):
            return True
        is_positive = all(node.number >= 0 for node in self.walk())
        return is_positive and signs <= {"+", ""} and len(self.columns) == 1

    def words(self) -> str:
        """Return the arithmetic in words, with brackets around each step within another.

        >>> parse_value("weight / (height / 100)^2").words()
        'weight divided by ((height divided by 100) to the power 2)'
        """
        if not self.operation:
            return self.column or repr(self.number).removesuffix(".0")
        parts = (f"({x.words()})" if x.operation else x.words() for x in self.parts)
        return _OPERATIONS[self.operation][1].format(*parts)

    def result(self, read: Callable[["Node"], Array | None]) -> Array:
        """Return the value of each row, or NaN where a source is missing or a step is undefined.

        `read` gives the values of a column, or the days between a pair of dates. For any other
        node it gives None.
        """
        if (known := read(self)) is not None:
            return known
        if not self.operation:
            return np.array(self.number)
        parts = [part.result(read) for part in self.parts]
        with np.errstate(all="ignore"):
            x = _OPERATIONS[self.operation][0](*parts)
        # NumPy takes NaN^0 and 1^NaN as 1.
        is_known = (np.abs(x) <= _LARGEST) & ~np.isnan(parts[0]) & ~np.isnan(parts[-1])
        return np.where(is_known, x, np.nan)


@lru_cache(MAX_DERIVED)  # a site asks for the columns behind a definition thousands of times
def parse_value(text: str) -> Node:
    """Return the tree of this arithmetic. Raises ValueError, which points at the fault."""
    if len(text) > MAX_VALUE_LENGTH:
        raise ValueError(f"a value has at most {MAX_VALUE_LENGTH} characters. Shorten it.")
    tree = _Parser(text).whole()
    if not tree.columns:
        raise ValueError("the value names no column, so it is the same for all. Add one.")
    for node in tree.walk():
        if not node.columns and np.isnan(node.result(lambda _: None)):
            raise ValueError(f"{node.words()} is undefined or too large. Correct it.")
    return tree


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.nesting = text, 0, 0
        found = _TOKEN.finditer(text)
        self.tokens = [(m.lastgroup, m[m.lastgroup or 0], m.start()) for m in found]
        self.tokens.append(("end", "", len(text)))

    def whole(self) -> Node:
        tree = self._sum()
        if self.tokens[self.at][0] != "end":
            self._unexpected()
        return tree

    def _sum(self) -> Node:
        tree = self._product()
        while sign := self._take("+", "-"):
            tree = self._node(sign, tree, self._product())
        return tree

    def _product(self) -> Node:
        tree = self._signed()
        while sign := self._take("*", "/"):
            tree = self._node(sign, tree, self._signed())
        return tree

    def _signed(self) -> Node:
        self._check_depth(self.nesting)
        self.nesting += 1
        if sign := self._take("+", "-"):
            tree = self._signed()
            if sign == "-" and (tree.operation or tree.column):
                tree = self._node("*", Node(number=-1.0), tree)
            elif sign == "-":
                tree = Node(number=-tree.number)
        else:
            tree = self._atom()
            if self._take("^", "**"):
                tree = self._node("^", tree, self._signed())
        self.nesting -= 1
        return tree

    def _atom(self) -> Node:
        kind, text, _ = self.tokens[self.at]
        if self._take("("):
            return self._closed(self._sum())
        if kind == "date":
            self._fail("this is a date", "Only two columns of dates can be subtracted.")
        if kind == "number" and float(text) > _LARGEST:
            self._fail("this number is too large", "Correct it.")
        if kind not in ("name", "quoted", "number"):
            self._unexpected()
        if kind == "name" and self.tokens[self.at + 1][:2] == ("sign", "("):
            if text not in _OPERATIONS:
                self._fail("there is no such function", _ALLOWED)
            self.at += 2
            return self._node(text, self._closed(self._sum()))
        self.at += 1
        return Node(number=float(text)) if kind == "number" else Node(column=text)

    def _closed(self, tree: Node) -> Node:
        if not self._take(")"):
            self._unexpected()
        return tree

    def _take(self, *signs: str) -> str | None:
        kind, text, _ = self.tokens[self.at]
        if kind != "sign" or text not in signs:
            return None
        self.at += 1
        return text

    def _node(self, operation: str, *parts: Node) -> Node:
        depth = 1 + max(part.depth for part in parts)
        self._check_depth(depth)
        return Node(operation, parts, depth=depth)

    def _check_depth(self, depth: int) -> None:
        if depth > MAX_VALUE_DEPTH:
            self._fail(f"it is over {MAX_VALUE_DEPTH} steps deep", "Split it into two columns.")

    def _unexpected(self) -> NoReturn:
        kind, text, _ = self.tokens[self.at]
        if kind == "end":
            self._fail("it ends too early", "Complete it, and close each bracket.")
        if text == ".":
            self._fail("a point cannot stand here", "Put a column's name with one in backticks.")
        self._fail("this cannot stand here", _COMPARISON if text in "<>=!&|" else _ALLOWED)

    def _fail(self, cause: str, fix: str) -> NoReturn:
        _, text, start = self.tokens[self.at]
        where = f"at {printable(text[:40])!r} (character {start + 1}), " if text else ""
        raise ValueError(f"{where}{cause}. {fix}")
