"""A model formula, as in R: its response, and the terms that its operators expand to."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache

from p2pagent.config.expressions import FUNCTIONS, Expression, checked, constants, parse
from p2pagent.limits import MAX_TERMS

SPLINE_DEGREE = 3
_MOST_KNOTS = 20
_TILDE = re.compile(r"`[^`]*`|'[^']*'|\"[^\"]*\"|(~)")


@dataclass(frozen=True)
class Factor:
    """One variable of a term. A plain column is a category if it holds text."""

    source: Expression  # as the formula has it
    values: Expression
    is_category: bool = False  # by C()
    reference: str | float | None = None
    knots: int | tuple[float, ...] | None = None  # a spline's inner ones, or how many

    @classmethod
    def column(cls, name: str) -> "Factor":
        return cls(column := Expression.column(name), column)

    @property
    def name(self) -> str:
        return (self.values if self.is_category else self.source).text


Term = tuple[Factor, ...]  # The intercept has none.


@dataclass(frozen=True)
class Formula:
    response: Expression  # Of Surv(time, event), it is the event.
    terms: tuple[Term, ...]  # main effects first
    intercept: bool = True
    time: Expression | None = None
    strata: tuple[Expression, ...] = ()

    @classmethod
    def of_columns(cls, label: str, features: Iterable[str]) -> "Formula":
        return cls(Expression.column(label), tuple((Factor.column(name),) for name in features))

    @property
    def factors(self) -> list[Factor]:
        return list(dict.fromkeys(itertools.chain(*self.terms)))

    @property
    def predictors(self) -> list[str]:
        """The columns that the terms read."""
        return [name for factor in self.factors for name in factor.values.columns]

    @property
    def outcome_columns(self) -> list[str]:
        """Those that only a fit reads, and no prediction."""
        parts = filter(None, [self.response, self.time, *self.strata])
        return [name for part in parts for name in part.columns]

    @property
    def expressions(self) -> list[Expression]:
        """All that it evaluates."""
        parts = [self.response, self.time, *self.strata, *(each.values for each in self.factors)]
        return list(filter(None, parts))

    @property
    def is_plain(self) -> bool:
        """Whether each term is one column, as it is or as a category."""
        return all(len(term) == 1 for term in self.terms) and all(
            each.values.operation == "column" and each.knots is None for each in self.factors
        )


@lru_cache
def parse_formula(text: str) -> Formula:
    """Raises ValueError, with the cause and the fix."""
    tildes = [found.start() for found in _TILDE.finditer(text) if found[1]]
    if len(tildes) != 1 or not (text[: tildes[0]].strip() and text[tildes[0] + 1 :].strip()):
        raise ValueError('write the response, one ~ and the terms, such as "y ~ age + smoker"')
    time, response = _response(parse(text[: tildes[0]]))
    right = parse(" " * (tildes[0] + 1) + text[tildes[0] + 1 :])
    summands = right.operands if right.operation == "+" else [right]
    strata = [part for each in summands if each.operation == "strata" for part in _strata(each)]
    terms = _sum([each for each in summands if each.operation != "strata"], [()])
    ordered = tuple(sorted(filter(None, terms), key=len))
    formula = Formula(response, ordered, () in terms, time, tuple(strata))
    if not (formula.terms and response.columns):
        raise ValueError("each side of the ~ needs a column; add one")
    if any(factor.values in (response, time) for factor in formula.factors):
        raise ValueError(
            f"{text[: tildes[0]].strip()!r} is both the response and a term; remove the term"
        )
    spellings: dict[Expression, Factor] = {}
    for factor in (each for each in formula.factors if each.knots is None):
        if (other := spellings.setdefault(factor.values, factor)) != factor:
            both = f"{other.source.text} and {factor.source.text}"
            raise ValueError(f"it has both {both}; write that variable alike in every term")
    return formula


def _response(left: Expression) -> tuple[Expression | None, Expression]:
    if left.operation != "Surv":
        return None, checked(left)
    if len(left.operands) != 2 or not all(checked(each).columns for each in left.operands):
        raise ValueError(f"{left.text!r}: only right censoring is served; write Surv(time, event)")
    return left.operands[0], left.operands[1]


def _strata(call: Expression) -> Sequence[Expression]:
    if not (call.operands and all(checked(each).columns for each in call.operands)):
        raise ValueError(f"{call.text!r} cannot be read; write strata(x), or strata(x, y)")
    return call.operands


def _terms(expression: Expression) -> list[Term]:
    operation, operands = expression.operation, expression.operands
    if operation == "+":
        return _sum(operands, [])
    if operation not in ("*", ":"):
        return [(_factor(expression),)]
    left, right = map(_terms, operands)
    _check_count(len(left) * len(right))
    products = [tuple(dict.fromkeys(a + b)) for b in right for a in left]
    return _distinct(products if operation == ":" else [*left, *right, *products])


def _sum(summands: Sequence[Expression], terms: list[Term]) -> list[Term]:
    """The numbers 1, 0 and -1 add or remove the intercept, where `terms` starts with it."""
    takes_numbers = bool(terms)
    for summand in summands:
        is_added = summand.operation != "negative"
        operand = summand if is_added else summand.operands[0]
        if takes_numbers and operand.operation == "constant" and operand.value in (-1, 0, 1):
            given: list[Term] = [()]
            is_added = is_added == (operand.value == 1)
        else:
            given = _terms(operand)
        if is_added:
            terms = _distinct([*terms, *given])
        else:
            removed = set(map(frozenset, given))
            terms = [term for term in terms if frozenset(term) not in removed]
    return terms


def _distinct(terms: Sequence[Term]) -> list[Term]:
    first: dict[frozenset[Factor], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    _check_count(len(first))
    return list(first.values())


def _check_count(terms: int) -> None:
    if terms > MAX_TERMS:
        raise ValueError(f"it has over {MAX_TERMS} terms; use fewer interactions")


def _factor(source: Expression) -> Factor:
    operation, text = source.operation, source.text
    if operation in ("column", *FUNCTIONS) and source.columns:
        return Factor(source, checked(source))
    if operation == "strata":
        raise ValueError(f"{text!r} cannot be part of another term; add it by itself")
    if operation not in ("C", "bs"):
        raise ValueError(
            f"{text!r} is no term; use columns, + - * :, log(x), sqrt(x), C(x), bs(x, df=4), and "
            "I(...) around other arithmetic"
        )
    values, *rest = source.operands or [source]
    keywords = {each.value: each.operands[0] for each in rest if each.operation == "keyword"}
    if len(keywords) == len(rest) and values is not source and checked(values).columns:
        if operation == "C" and not rest:
            return Factor(source, values, is_category=True)
        key, given = next(iter(keywords.items())) if len(rest) == 1 else ("", source)
        if (operation, key, given.operation) == ("C", "ref", "constant"):
            return Factor(source, values, is_category=True, reference=given.value)
        if operation == "bs" and (knots := _knots(key, given)) is not None:
            return Factor(source, values, knots=knots)
    usage = {
        "C": "C(x), or C(x, ref='LEVEL')",
        "bs": f"bs(x, df=N) with N from {SPLINE_DEGREE} to {SPLINE_DEGREE + _MOST_KNOTS}, or "
        f"bs(x, knots=[40, 60]) with up to {_MOST_KNOTS} different numbers",
    }
    raise ValueError(f"{text!r} cannot be read; write {usage[operation]}")


def _knots(key: object, given: Expression) -> int | tuple[float, ...] | None:
    if key == "df" and given.value in range(SPLINE_DEGREE, SPLINE_DEGREE + _MOST_KNOTS + 1):
        return int(given.value) - SPLINE_DEGREE
    if key != "knots":
        return None
    knots = sorted({each for each in constants(given) if isinstance(each, float)})
    return tuple(knots) if len(knots) == len(given.operands) <= _MOST_KNOTS else None
