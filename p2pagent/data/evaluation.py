"""The values of an expression in each row. A condition is 1, 0, or NaN if a gap leaves it open."""

from dataclasses import replace
from functools import reduce

import numpy as np

from p2pagent.arrays import Floats
from p2pagent.config.expressions import Expression, constants
from p2pagent.data.frame import TextColumn, as_text
from p2pagent.data.labels import positions_of
from p2pagent.data.source import quoted
from p2pagent.data.variables import Column, SiteError, Variables, gaps_in, number_in
from p2pagent.limits import LARGEST

_FUNCTIONS = {"log": np.log, "exp": np.exp, "sqrt": np.sqrt, "negative": np.negative}
_OPERATORS = {"+": np.add, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS = {
    **{"==": np.equal, "!=": np.not_equal, "<": np.less, "<=": np.less_equal},
    **{">": np.greater, ">=": np.greater_equal},
}


def evaluate(expression: Expression, variables: Variables, *, strict: bool = True) -> Column:
    """Refuses a row in which it is undefined, as log(0) is. Unless `strict`, that is a gap."""
    return _Evaluation(variables, strict).column(expression)


def tested_levels(expression: Expression) -> list[tuple[Expression, Expression]]:
    """Each column that it compares with a text, and that text."""
    return [
        (column, constant)
        for part in expression.parts()
        if part.operation in ("==", "!=", "in")
        for column, other in (part.operands, part.operands[::-1])
        if column.operation == "column"
        for constant in (other.operands if other.operation == "list" else [other])
        if constant.operation == "constant" and isinstance(constant.value, str)
    ]


class _Evaluation:
    def __init__(self, variables: Variables, strict: bool) -> None:
        self._variables, self._strict = variables, strict

    def column(self, expression: Expression) -> Column:
        operation, operands, variables = expression.operation, expression.operands, self._variables
        if operation == "column":
            if (derived := variables.derived.get(str(expression.value))) is None:
                return variables.column(expression.text)
            column = _Evaluation(replace(variables, derived={}), self._strict).column(derived)
            return (
                replace(column, name=expression.text) if isinstance(column, TextColumn) else column
            )
        if operation == "constant":
            if isinstance(value := expression.value, float):
                return np.full(len(variables), value)
            codes = np.zeros(len(variables), np.int64)
            return TextColumn(expression.text, (value,)[: len(variables)], codes)
        if operation == "I":
            return self.column(operands[0])
        if operation in ("and", "or", "not"):
            return self._logic(operation, [self._condition(each) for each in operands])
        if operation == "in":
            return self._is_among(operands[0], constants(operands[1]))
        if operation in _COMPARISONS:
            return self._compare(expression)
        return self._arithmetic(expression)

    def _numbers(self, expression: Expression) -> Floats:
        return self._variables.numbers(self.column(expression))

    def _arithmetic(self, expression: Expression) -> Floats:
        operation, operands = expression.operation, list(map(self._numbers, expression.operands))
        with np.errstate(all="ignore"):
            if operation in _FUNCTIONS:
                values = _FUNCTIONS[operation](operands[0])
            else:
                values = reduce(_OPERATORS[operation], operands)
        has_gap, is_undefined = np.isnan(operands).any(axis=0), ~(abs(values) < LARGEST)
        if self._strict and (rows := is_undefined & ~has_gap).any():
            shown = ", ".join(f"{each[rows.argmax()]:g}" for each in operands)
            raise self._variables.error(
                f"{expression.text} is undefined or too large for {shown}; change it, or leave "
                "such rows out with a subset",
                rows,
                (expression.columns or [expression.text])[0],
                f"{expression.text} is undefined in some of its rows",
            )
        return np.where(has_gap | is_undefined, np.nan, values)

    def _condition(self, expression: Expression) -> Floats:
        values = self._numbers(expression)
        return np.where(np.isnan(values), np.nan, values != 0)

    @staticmethod
    def _logic(operation: str, operands: list[Floats]) -> Floats:
        """One false operand settles `and`, and one true operand `or`, whatever the gaps."""
        if operation == "not":
            return 1 - operands[0]
        settling = float(operation == "or")
        otherwise = np.where(np.isnan(operands).any(axis=0), np.nan, 1 - settling)
        return np.where(np.equal(operands, settling).any(axis=0), settling, otherwise)

    def _compare(self, expression: Expression) -> Floats:
        operation, (left, right) = expression.operation, expression.operands
        if operation in ("==", "!=") and "constant" in (left.operation, right.operation):
            left, right = (right, left) if left.operation == "constant" else (left, right)
            is_equal = self._is_among(left, [right.value])
            return is_equal if operation == "==" else 1 - is_equal
        for side in (left, right) if operation in ("==", "!=") else ():
            if side.operation == "column" and not self._variables.has(side.text):
                fix = "if it is a level, put it in quotes"
                cause = f"its table has no column {quoted(side.text)}; {fix}"
                raise SiteError(self._variables.origin.error(cause), cause)
        a, b = self._numbers(left), self._numbers(right)
        return np.where(np.isnan(a) | np.isnan(b), np.nan, _COMPARISONS[operation](a, b))

    def _is_among(self, expression: Expression, values: list[str | float]) -> Floats:
        """Texts match as levels do."""
        column, texts = self.column(expression), list(dict.fromkeys(map(as_text, values)))
        if isinstance(column, TextColumn):
            is_found = positions_of(column.values, texts, self._variables.decimal) >= 0
            return np.where(gaps_in(column), np.nan, is_found[column.codes])
        numbers = [number_in(text, ".") for text in texts]
        if None in numbers and not np.isnan(column).all():
            cause = (
                f"{quoted(expression.text)} holds numbers, and is compared with the text "
                f"{quoted(texts[numbers.index(None)])}"
            )
            raise SiteError(self._variables.origin.error(f"{cause}; code it as text"), cause)
        return np.where(np.isnan(column), np.nan, np.isin(column, np.array(numbers, float)))
