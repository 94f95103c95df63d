"""The columns that a formula's terms become, once their levels and knots are known.

A category has an indicator for each level but the reference. Where a term stands without one of
its margins, as `age:smoker` does without `age`, it keeps the reference too, and so takes up what
the margin would have.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from p2pagent.arrays import Floats, Integers
from p2pagent.config import CodingSettings, Label
from p2pagent.config.data_settings import Design
from p2pagent.config.expressions import Expression
from p2pagent.config.formula import SPLINE_DEGREE, Factor, Formula, Term
from p2pagent.data.evaluation import evaluate
from p2pagent.data.frame import Frame
from p2pagent.data.labels import UNLISTED, positions_of
from p2pagent.data.source import all_quoted, quoted
from p2pagent.data.variables import SiteError, Variables, as_texts, gaps_in
from p2pagent.errors import InputError
from p2pagent.limits import MAX_FORMULA_COLUMNS

_Block = dict[Factor, bool]  # the factors to multiply, and whether each keeps its reference
_MOST_CROSSED = 8  # categories in one term


class ModelMatrix:
    """`levels` and `knots` are by the factors' names. Raises InputError for too many columns."""

    def __init__(
        self,
        formula: Formula,
        levels: Mapping[str, Sequence[Label]],
        knots: Mapping[str, Sequence[float]],
        *,
        intercept: bool,
    ) -> None:
        self._formula, self._levels, self._knots = formula, levels, knots
        self._spanned: set[frozenset[Factor]] = {frozenset()} if intercept else set()
        self._blocks = list(self._expanded(formula.terms))
        sizes = (math.prod(len(self._names(*each)) for each in b.items()) for b in self._blocks)
        if sum(sizes) > MAX_FORMULA_COLUMNS and not formula.is_plain:
            raise _too_large()

    @classmethod
    def of(cls, design: Design) -> "ModelMatrix":
        return cls(design.parsed_formula, design.levels, design.knots, intercept=design.intercept)

    def _expanded(self, terms: Sequence[Term]) -> Iterator[_Block]:
        """Each set of a term's categories is due once, for each set of its other factors."""
        for term in terms:
            categories = [factor for factor in term if factor.name in self._levels]
            if len(categories) > _MOST_CROSSED:
                raise _too_large()
            others, blocks = frozenset(term).difference(categories), list[_Block]()
            for size in range(len(categories) + 1):
                for chosen in itertools.combinations(categories, size):
                    if (margin := others.union(chosen)) not in self._spanned:
                        self._spanned.add(margin)
                        _absorb(blocks, dict.fromkeys(chosen, False))
            for block in blocks:
                yield {f: block.get(f, False) for f in term if f in block or f in others}

    def check_splines(self, given: Collection[Expression]) -> None:
        """Refuses a spline whose term lacks its margin, unless that is of the `given` categories.

        Its curve would be held to 0 at its first outer knot, which is not where R has that.
        """
        for term in self._formula.terms:
            for spline in (each for each in term if each.knots is not None):
                margin = [each for each in term if each != spline]
                is_given = all(f.values in given and f.name in self._levels for f in margin)
                if frozenset(margin) in self._spanned or (margin and is_given):
                    continue
                names = ":".join(each.source.text for each in margin)
                fix = f"add {names} as a term" if margin else "keep the intercept"
                raise InputError(f"the fit of {spline.name} would depend on its outer knots; {fix}")

    def _names(self, factor: Factor, keeps_reference: bool) -> list[str]:
        if (levels := self._levels.get(factor.name)) is not None:
            return [f"{factor.name}={level}" for level in levels[not keeps_reference :]]
        if (knots := self._knots.get(factor.name)) is not None:
            return [f"{factor.name}[{at}]" for at in range(1, len(knots) + SPLINE_DEGREE - 1)]
        return [factor.name]

    def _features(self, block: _Block) -> list[str]:
        """The first factor varies fastest, as in R."""
        names = [self._names(*each) for each in reversed(block.items())]
        return [":".join(reversed(each)) for each in itertools.product(*names)]

    def _as_category(self, block: _Block) -> Factor | None:
        (factor, keeps_reference), *rest = block.items()
        return factor if factor.name in self._levels and not (rest or keeps_reference) else None

    @property
    def features(self) -> list[str]:
        """In the formula's order."""
        return [name for block in self._blocks for name in self._features(block)]

    @property
    def terms(self) -> dict[str, list[str]]:
        """The features, by the term that they come from."""
        return {":".join(f.name for f in block): self._features(block) for block in self._blocks}

    @property
    def categories(self) -> dict[str, tuple[Label, ...]]:
        """The main effects that `frame` leaves to the coding."""
        factors = filter(None, map(self._as_category, self._blocks))
        return {factor.name: tuple(self._levels[factor.name]) for factor in factors}

    def frame(self, variables: Variables, settings: CodingSettings) -> Frame:
        """Without a label. The columns of numbers end with the weight, offset and exposure."""
        names, categories, blocks = [], [], [np.zeros((len(variables), 0))]
        for block in self._blocks:
            if factor := self._as_category(block):
                categories.append(as_texts(factor.name, evaluate(factor.values, variables)))
                continue
            names += self._features(block)
            variables.origin.check_size(len(variables), len(names))
            product, *others = (self._columns(variables, *each) for each in block.items())
            for columns in others:
                product = columns[:, :, None] * product[:, None, :]
                product = product.reshape(len(variables), product.shape[1] * product.shape[2])
            blocks.append(product)
        for name in settings.row_terms.values():
            names.append(name)
            blocks.append(variables.numbers(evaluate(Expression.column(name), variables))[:, None])
        return Frame(
            tuple(names),
            np.ascontiguousarray(np.hstack(blocks)),
            variables.row_numbers,
            categories=tuple(categories),
            decimal=variables.decimal,
        )

    def _columns(self, variables: Variables, factor: Factor, keeps_reference: bool) -> Floats:
        column = evaluate(factor.values, variables)
        if (levels := self._levels.get(factor.name)) is None:
            numbers, knots = variables.numbers(column), self._knots.get(factor.name)
            return numbers[:, None] if knots is None else spline_basis(numbers, knots)
        texts = as_texts(factor.name, column)
        positions: Integers = positions_of(texts.values, levels, variables.decimal)[texts.codes]
        if (unlisted := (positions == UNLISTED) & ~gaps_in(texts)).any():
            text = quoted(texts.values[texts.codes[unlisted.argmax()]])
            raise variables.error(
                f"{text} is not one of the levels {all_quoted(levels)}; correct it",
                unlisted,
                factor.name,
                f"its column {quoted(factor.name)} has a level that is not listed",
            )
        indicators = positions[:, None] == np.arange(int(not keeps_reference), len(levels))
        return np.where(gaps_in(texts)[:, None], np.nan, indicators)


def _absorb(blocks: list[_Block], block: _Block) -> None:
    """Adds a block. Two that differ by one category are that category with all its levels."""
    for at, smaller in enumerate(blocks):
        extra = [factor for factor in block if factor not in smaller]
        if len(extra) == 1 and not block[extra[0]] and smaller.items() <= block.items():
            del blocks[at]
            return _absorb(blocks, block | {extra[0]: True})
    return blocks.append(block)


def _too_large() -> SiteError:
    cause = f"the formula has over {MAX_FORMULA_COLUMNS:,} columns"
    return SiteError(f"{cause}; use fewer interactions or levels", cause)


def spline_basis(x: Floats, knots: Sequence[float]) -> Floats:
    """The cubic B-splines but the first, by de Boor's recursion. The end pieces go on beyond."""
    padded = np.pad(knots, SPLINE_DEGREE, mode="edge")
    piece = np.searchsorted(knots[1:-1], x, side="right") + SPLINE_DEGREE
    basis = (piece[:, None] == np.arange(len(padded) - 1)).astype(float)
    for degree in range(1, SPLINE_DEGREE + 1):
        spans = padded[degree:] - padded[:-degree]
        rising = (x[:, None] - padded[:-degree]) / np.where(spans > 0, spans, np.inf)
        basis = (rising * basis)[:, :-1] + ((1 - rising) * basis)[:, 1:]
    return np.asarray(basis[:, 1:])
