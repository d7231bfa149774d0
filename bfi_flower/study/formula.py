"""The formula, parsed by a small grammar of its own. No part of it is ever evaluated."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from math import isfinite
from typing import Literal, NoReturn

from bfi_flower.errors import StudyError
from bfi_flower.limits import MAX_FORMULA_LENGTH, MAX_TERMS
from bfi_flower.text import printable

_TOKEN = re.compile(
    r"(?:(?:np|numpy|math)\.(?=\w+\s*\()|(?:survival|rms|stats|splines)::)?"  # a package's name
    r"(?P<name>as\.\w+(?=\s*\()|[^\W\d]\w*)|`(?P<quoted>[^`\n]+)`"
    r"|(?P<number>[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?)|(?P<sign>[<>=!]=|\*\*|\S)"
)
_ALLOWED = (
    "A formula may hold columns, + - : * ( ), 0, 1, log(x), sqrt(x), I(x^2), offset(...), "
    "rcs(x, knots), strata(...) and Surv(...)."
)
_BY_SITE = (
    "Only sites can have random effects: under [heterogeneity], write "
    'Intercept = "random", or "site" for one at each site. That is no model for repeated rows of a '
    "patient, which are not supported: export one row for each patient. For recurrent events, use "
    'Surv(start, stop, event) with id and errors = "robust".'
)
_ONE_ROW_EACH = (
    "Counts of events are not an outcome here. Export a row for each patient with a 0 or 1, or "
    "use the poisson family: events ~ x + offset(log(patients))."
)
_SPLINE = "Write rcs(x, 50, 60, 70), with the knots spelled out."
_LEVELS = "Declare the column's levels under [columns], the reference first."
_EVENT = (
    "Name the event's column alone, and declare its levels under [columns], the event second: "
    'status = { levels = ["1", "2"] }.'
)
_HINTS = {
    "strata": "Add it by itself, as in x + strata(g). For an effect in each stratum, add x:g.",
    "cluster": (
        'Drop it. For errors clustered by site, set errors = "cluster". For errors clustered by '
        'patient, under Surv(start, stop, event), set id and errors = "robust".'
    ),
    "frailty": _BY_SITE,
    "cbind": _ONE_ROW_EACH,
    **dict.fromkeys(("C", "factor", "as.factor", "relevel", "ordered"), _LEVELS),
    **dict.fromkeys(("s", "cr", "bs", "ns", "pspline"), _SPLINE),
    **dict.fromkeys(("log2", "log10", "ln"), "Write log(x), the natural logarithm."),
    **dict.fromkeys(("center", "standardize"), "Set center and scale under [columns]."),
    **dict.fromkeys(("power", "square"), "Write I(x^2)."),
    "as.numeric": "Name the column alone: it is a number unless it has levels under [columns].",
    "Q": "Put the column's name in backticks.",
    "scale": "It would mean something else at each site: set center and scale under [columns].",
    "poly": "Write x + I(x^2).",
}


@dataclass(frozen=True)
class Factor:
    """One column, as it stands or under a transformation."""

    column: str
    kind: Literal["plain", "log", "sqrt", "power", "rcs"] = "plain"
    numbers: tuple[float, ...] = ()  # the exponent, or the knots

    @property
    def name(self) -> str:
        if self.kind == "power":
            return f"I({self.column}^{self.numbers[0]:g})"
        return self.column if self.kind == "plain" else f"{self.kind}({self.column})"


Term = tuple[Factor, ...]


def spelled(factor: Factor) -> str:
    """Return the factor as a formula would have it."""
    column = f"`{factor.column}`"
    if factor.kind == "power":
        return f"I({column}^{factor.numbers[0]:g})"
    if factor.kind == "plain":
        return column
    return f"{factor.kind}({', '.join([column, *map(repr, factor.numbers)])})"


@dataclass(frozen=True)
class Formula:
    outcome: tuple[Factor, ...]  # one column, or the two or three of Surv(...)
    terms: tuple[Term, ...]  # main effects first, as in R
    offsets: tuple[Factor, ...]
    intercept: bool
    lost_squares: tuple[str, ...] = field(default=(), compare=False)  # x*x is x, as in R
    strata: Term = ()  # each combination of these columns' levels has a baseline of its own

    @cached_property
    def factors(self) -> list[Factor]:
        """Everything on the right-hand side, once each."""
        return list(dict.fromkeys([*(f for term in self.crossed for f in term), *self.offsets]))

    @property
    def crossed(self) -> tuple[Term, ...]:
        """The terms and the strata: each group of columns by which a fit tells patients apart."""
        return (*self.terms, self.strata) if self.strata else self.terms

    @cached_property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(factor.column for factor in self.factors))

    @property
    def columns(self) -> list[str]:
        return [factor.column for factor in self.outcome] + self.covariates

    def without(self, columns: Collection[str]) -> "Formula":
        """Return this formula without the terms that hold any of these columns."""
        kept = (term for term in self.terms if not any(f.column in columns for f in term))
        strata = (factor for factor in self.strata if factor.column not in columns)
        return replace(self, terms=tuple(kept), strata=tuple(strata))


def parse_formula(text: str) -> Formula:
    if len(text) > MAX_FORMULA_LENGTH:
        raise StudyError(f"The formula is over {MAX_FORMULA_LENGTH:,} characters. Shorten it.")
    return _Parser(text).formula()


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [
            (m.lastgroup, m[m.lastgroup or 0], m.start()) for m in _TOKEN.finditer(text)
        ] + [("end", "", len(text))] * 2
        self.at = 0
        self.intercept = True
        self.offsets: list[Factor] = []
        self.strata: list[Factor] = []
        self.self_crossed: list[str] = []
        self.in_outcome = True

    def formula(self) -> Formula:
        if self.call("Surv"):
            outcome = self.columns()
            if len(outcome) not in (2, 3) and self.tokens[self.at][1] != "-":
                self.fail("Write Surv(time, event) or Surv(start, stop, event).")
            self.expect(")")
        else:
            outcome = [self.factor()]
        if len(outcome) == 1 and self.tokens[self.at][1] in ("/", "|", "+"):
            self.fail(_ONE_ROW_EACH)
        self.expect("~")
        self.in_outcome = False
        terms = self.sum(depth=0)
        if self.tokens[self.at][0] != "end":
            self.unexpected("'+'")
        ordered = tuple(sorted(terms, key=len))
        squared = {f.column for term in terms for f in term if f.kind in ("power", "rcs")}
        lost = tuple(name for name in dict.fromkeys(self.self_crossed) if name not in squared)
        strata = tuple(dict.fromkeys(self.strata))
        return Formula(tuple(outcome), ordered, tuple(self.offsets), self.intercept, lost, strata)

    def sum(self, depth: int) -> list[Term]:
        if depth > 20:
            self.fail("The brackets are nested too deeply. Write the terms out.")
        terms: list[Term] = []
        sign = self.take("+", "-") or "+"
        while sign:
            if not depth and (constant := self.take("0", "1")):
                self.intercept = (constant == "1") == (sign == "+")
            elif not depth and sign == "+" and self.call("offset"):
                self.offsets.append(self.factor())
                self.expect(")")
            elif not depth and sign == "+" and self.call("strata"):
                self.stratify()
            elif sign == "+":
                terms = self.distinct(terms + self.product(depth))
            else:
                dropped = {frozenset(term) for term in self.product(depth)}
                terms = [term for term in terms if frozenset(term) not in dropped]
            sign = self.take("+", "-")
        return terms

    def stratify(self) -> None:
        """Parse the rest of `strata(a, b)`."""
        self.strata += self.columns()
        self.expect(")")
        if self.tokens[self.at][1] in ("*", ":"):
            self.fail(f"strata() cannot be part of a term. {_HINTS['strata']}")

    def product(self, depth: int) -> list[Term]:
        terms = self.interaction(depth)
        while self.take("*"):
            right = self.interaction(depth)
            terms = self.distinct(terms + right + self.crossed(terms, right))
        return terms

    def interaction(self, depth: int) -> list[Term]:
        terms = self.atom(depth)
        while self.take(":"):
            terms = self.crossed(terms, self.atom(depth))
        return terms

    def atom(self, depth: int) -> list[Term]:
        if not self.take("("):
            return [(self.factor(),)]
        if self.bar_ahead():
            self.fail(f"A random effect does not go in the formula. {_BY_SITE}")
        terms = self.sum(depth + 1)
        self.expect(")")
        return terms

    def bar_ahead(self) -> bool:
        """Whether the bracket just opened holds a |, as lme4's (1 | site) does."""
        signs = (word for kind, word, _ in self.tokens[self.at :] if kind == "sign")
        return next((word for word in signs if word in "()|"), "") == "|"

    def factor(self) -> Factor:
        if self.call("log"):
            factor = Factor(self.column(), "log")
        elif self.call("sqrt"):
            factor = Factor(self.column(), "sqrt")
        elif self.call("I"):
            factor = self.power()
        elif self.call("rcs"):
            factor = Factor(self.column(), "rcs", self.knots())
        else:
            return Factor(self.column())
        self.expect(")")
        return factor

    def power(self) -> Factor:
        """Parse `x^2`, which may also be written `x**2` or `x*x`."""
        column = self.column()
        if self.take("^", "**"):
            power = self.take(*"23456789") or self.unexpected("a power from 2 to 9")
            return Factor(column, "power", (float(power),))
        if [token[1] for token in self.tokens[self.at : self.at + 3]] == ["*", column, ")"]:
            self.at += 2
            return Factor(column, "power", (2.0,))
        if self.tokens[self.at][1] in ("*", "/", "+", "-"):
            self.fail(
                "I() holds only a power, as in I(x^2). For a product write x:z, and for other "
                "units set center and scale under [columns]."
            )
        self.unexpected("'^'")

    def knots(self) -> tuple[float, ...]:
        """Parse a spline's knots, `, 1, 2, 3`, which may be wrapped in R's c(...) or in [...]."""
        self.expect(",")
        if self.take("knots"):
            self.expect("=")
        closing = ")" if self.call("c") else "]" if self.take("[") else ""
        knots = [self.number()]
        while self.take(","):
            knots.append(self.number())
        if len(knots) < 3 or any(a >= b for a, b in pairwise(knots)):
            self.fail("Spell out three or more rising knots, as in rcs(age, 50, 60, 70).")
        if closing:
            self.expect(closing)
        return tuple(knots)

    def number(self) -> float:
        sign = -1 if self.take("-") else 1
        kind, word, _ = self.tokens[self.at]
        if kind != "number" or not isfinite(float(word)):
            self.unexpected("a number")
        self.at += 1
        return sign * float(word)

    def columns(self) -> list[Factor]:
        """Parse `a, b, c`."""
        found = [Factor(self.column())]
        while self.take(","):
            found.append(Factor(self.column()))
        return found

    def column(self) -> str:
        kind, word, _ = self.tokens[self.at]
        if kind == "name" and self.tokens[self.at + 1][:2] == ("sign", "("):
            self.fail(f"The function {word}() is not allowed here. {_HINTS.get(word, _ALLOWED)}")
        if kind == "name" and word.startswith("__"):
            self.fail(f"The name {word} is not allowed. If it is a column, put it in backticks.")
        if kind not in ("name", "quoted"):
            self.unexpected("a column")
        self.at += 1
        return word

    def call(self, function: str) -> bool:
        ahead = [token[:2] for token in self.tokens[self.at : self.at + 2]]
        found = ahead == [("name", function), ("sign", "(")]
        self.at += 2 * found
        return found

    def take(self, *words: str) -> str:
        kind, word, _ = self.tokens[self.at]
        if kind == "quoted" or word not in words:
            return ""
        self.at += 1
        return word

    def expect(self, word: str) -> None:
        if not self.take(word):
            self.unexpected(repr(word))

    def crossed(self, left: list[Term], right: list[Term]) -> list[Term]:
        self.limit(len(left) * len(right))
        if left != right or len(left) == 1:  # (a + b) * (a + b) is a way to ask for all pairs
            shared = (a[0] for a in left if len(a) == 1 and a in right)
            self.self_crossed += [factor.column for factor in shared if factor.kind == "plain"]
        return self.distinct([tuple(dict.fromkeys(a + b)) for a in left for b in right])

    def distinct(self, terms: list[Term]) -> list[Term]:
        first: dict[frozenset[Factor], Term] = {}
        for term in terms:
            first.setdefault(frozenset(term), term)
        self.limit(len(first))
        return list(first.values())

    def limit(self, count: int) -> None:
        if count > MAX_TERMS:
            self.fail(f"It has more than {MAX_TERMS} terms. Drop some.")

    def unexpected(self, wanted: str) -> NoReturn:
        kind, word, _ = self.tokens[self.at]
        if self.in_outcome and self.tokens[0][1] == "Surv" and word in ("==", "!=", "!", "1"):
            self.fail(f"Surv() takes no comparison or arithmetic. {_EVENT}")
        if self.in_outcome and self.tokens[0][1] == "Surv" and word == "-":
            self.fail("Surv() takes no arithmetic. Export the follow-up as a column of its own.")
        if word in ("^", "**"):
            self.fail("For a square write I(x^2), and for interactions a * b.")
        if word in ("<", ">", "<=", ">=", "==", "!="):
            self.fail(
                f"The comparison {word!r} is not allowed, since it could single out a patient. "
                "Have the sites export such a column, and declare its levels."
            )
        if word == ".":
            self.fail(
                "An attribute ('.') is not allowed. Name each column, and put a name that holds "
                "a dot in backticks."
            )
        found = "the end" if kind == "end" else repr(word)
        self.fail(f"Expected {wanted} but found {found}. {_ALLOWED}")

    def fail(self, problem: str) -> NoReturn:
        position = self.tokens[self.at][2]
        before = printable(self.text[max(0, position - 60) : position])
        after = printable(self.text[position : position + 30])
        pointer = " " * len(before) + "^"
        raise StudyError(f"The formula is refused. {problem}\n  {before}{after}\n  {pointer}")
