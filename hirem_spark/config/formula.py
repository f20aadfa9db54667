"""The formula language. A formula is parsed, never evaluated, so it cannot run code."""

import itertools
import operator
import re
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, NoReturn

from hirem_spark.errors import InputError

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
# A judgement, which guards against a product of sums that multiplies out to thousands of terms.
MAX_TERMS = 200
# Of brackets within brackets. Each takes four of the 1,000 calls that Python lets a program nest.
MAX_DEPTH = 100
# The characters of a formula that a message repeats.
_MOST_SHOWN = 300
_NAME = r"[^\W\d][\w.]*"
_NUMBER = r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_TOKEN = re.compile(rf"""`(?:[^`]|``)+`|'[^']*'|"[^"]*"|{_NAME}|{_NUMBER}|[=!<>]=|\S""")
_GRAMMAR = (
    "Use columns (in backticks where needed), +, :, *, C(), log(), log1p(), comparisons, "
    "bs() and ns()."
)
_LOGS = ("log", "log1p")
# Each kind of spline, with its fewest degrees of freedom: a cubic B-spline needs three.
_SPLINES = {"bs": 3, "ns": 1}
# Judgements: enough for one bend or two, and more than any age effect needs.
_DEFAULT_DEGREES = 4
_MOST_DEGREES = 50


@lru_cache(maxsize=4096)
def quote(name: str) -> str:
    """A column's name as a formula must have it: in backticks, unless it is one plain word."""
    if re.fullmatch(_NAME, name):
        return name
    return "`" + name.replace("`", "``") + "`"


class Comparison(NamedTuple):
    """One of `COMPARISONS`, and the number or text that a column is compared with."""

    sign: str
    value: Any


class Spline(NamedTuple):
    """A spline of the kind `bs` or `ns`."""

    kind: str
    degrees_of_freedom: int


@dataclass(frozen=True)
class Factor:
    """A column, perhaps logged, and then perhaps compared, made categorical or put in a spline."""

    column: str
    log: str = ""
    comparison: Comparison | None = None
    categorical: bool = False
    spline: Spline | None = None

    def __str__(self) -> str:
        return self._text

    @cached_property
    def _text(self) -> str:
        """A design looks a factor up by it, thousands of times."""
        text = quote(self.column)
        if self.log:
            text = f"{self.log}({text})"
        if self.comparison:
            sign, value = self.comparison
            return f"({text} {sign} {repr(value).removesuffix('.0')})"
        if self.spline:
            kind, degrees = self.spline
            return f"{kind}({text}, {degrees})"
        return f"C({text})" if self.categorical else text


# The product of its factors. With none, it is the intercept.
Term = tuple[Factor, ...]


def written(term: Term) -> str:
    """A term as a formula has it."""
    return ":".join(str(factor) for factor in term)


class _Parser:
    """Reads a formula by recursive descent. `:` binds closer than `*`, and `*` closer than `+`."""

    def __init__(self, formula: str) -> None:
        self.formula = formula
        # The tokens still to be read, with the next one last.
        self.tokens = _TOKEN.findall(formula)[::-1]

    def fail(self, problem: str) -> NoReturn:
        shown = self.formula
        if len(shown) > _MOST_SHOWN:
            shown = f"{shown[:_MOST_SHOWN]}..."
        raise InputError(f"formula '{shown}': {problem}. {_GRAMMAR}")

    def refuse_deep_nesting(self) -> None:
        depth = 0
        for token in reversed(self.tokens):
            if token == "(":
                depth += 1
            elif token == ")":
                depth -= 1
            if depth > MAX_DEPTH:
                self.fail(f"its brackets are nested more than {MAX_DEPTH} deep, which is the limit")

    def peek(self) -> str | None:
        """The next token, which stays unread."""
        return self.tokens[-1] if self.tokens else None

    def accept(self, token: str) -> bool:
        """Read the next token if it is this one."""
        if self.peek() != token:
            return False
        self.tokens.pop()
        return True

    def next(self) -> str:
        if not self.tokens:
            self.fail("it ends too soon")
        return self.tokens.pop()

    def expect(self, token: str) -> None:
        if (found := self.next()) != token:
            self.fail(f"expected '{token}' but found '{found}'")

    def sum(self) -> list[Term]:
        terms = self.product()
        while self.accept("+"):
            terms += self.product()
        return terms

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.accept("*"):
            other = self.interaction()
            terms = terms + other + self.cross(terms, other)
        return terms

    def interaction(self) -> list[Term]:
        terms = self.atom()
        while self.accept(":"):
            terms = self.cross(terms, self.atom())
        return terms

    def cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) * len(right) > MAX_TERMS:
            self.fail(f"it has more than {MAX_TERMS} terms")
        terms = []
        for one, other in itertools.product(left, right):
            distinct_factors = dict.fromkeys(one + other)
            terms.append(tuple(distinct_factors))
        return terms

    def atom(self) -> list[Term]:
        if self.accept("1"):
            return [()]
        if self.accept("("):
            terms = self.sum()
            self.expect(")")
            return terms
        return [(self.factor(),)]

    def factor(self) -> Factor:
        name = self.next()
        factor = self.call(name) if self.accept("(") else Factor(self.column(name))
        if self.peek() not in COMPARISONS:
            return factor
        if factor != Factor(factor.column, factor.log):
            self.fail("only a column or its log can be compared")
        return replace(factor, comparison=Comparison(sign=self.next(), value=self.literal()))

    def column(self, token: str) -> str:
        if len(token) > 2 and token[0] == "`":
            return token[1:-1].replace("``", "`")
        if not re.fullmatch(_NAME, token):
            self.fail(f"'{token}' is not allowed here")
        return token

    def literal(self) -> Any:
        token = self.next()
        if len(token) > 1 and token[0] in "'\"":
            return token[1:-1]
        if not re.fullmatch(_NUMBER, token):
            self.fail(f"compare with a number or quoted text, not with '{token}'")
        return float(token)

    def call(self, function: str) -> Factor:
        """A function's factor, from after its opening bracket."""
        if function not in ("C", "I", *_LOGS, *_SPLINES):
            self.fail(f"'{function}' is not a known function")
        inner = self.factor()
        # Only a spline may be of a column's log.
        allowed_log = inner.log if function in _SPLINES else ""
        if function == "I" or (function == "C" and inner.comparison):
            factor = inner
        elif inner != Factor(inner.column, allowed_log):
            self.fail(f"{function}() takes a column")
        elif function == "C":
            factor = replace(inner, categorical=True)
        elif function in _LOGS:
            factor = replace(inner, log=function)
        else:
            factor = replace(inner, spline=Spline(function, self.degrees_of_freedom(function)))
        self.expect(")")
        return factor

    def degrees_of_freedom(self, function: str) -> int:
        if not self.accept(","):
            return _DEFAULT_DEGREES
        if self.accept("df"):
            self.expect("=")
        token = self.next()
        fewest = _SPLINES[function]
        if not token.isdecimal() or not fewest <= int(token) <= _MOST_DEGREES:
            self.fail(f"{function}() takes {fewest} to {_MOST_DEGREES} degrees of freedom")
        return int(token)


@lru_cache(maxsize=1024)
def parse(formula: str) -> tuple[Term, ...]:
    """The distinct terms: the intercept `()`, then main effects, then interactions."""
    parser = _Parser(formula)
    parser.refuse_deep_nesting()
    terms = [(), *parser.sum()]
    if parser.tokens:
        parser.fail(f"'{parser.tokens[-1]}' is not allowed here")
    distinct: dict[frozenset[Factor], Term] = {}
    for term in terms:
        distinct.setdefault(frozenset(term), term)
    return tuple(sorted(distinct.values(), key=len))


@lru_cache(maxsize=1024)
def columns_of(formula: str) -> tuple[str, ...]:
    """The columns that a formula uses, each once, in the order of its terms."""
    columns = []
    for term in parse(formula):
        columns += [factor.column for factor in term]
    return tuple(dict.fromkeys(columns))
