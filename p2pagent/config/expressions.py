"""The parser of formulas, subsets and derived columns. Nothing that it reads is run as code.

Python's parser finds the structure, but it sees only the listed operators, and a placeholder for
each name, number and text. Every function here raises ValueError, with the cause and the fix.
"""

import ast
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from p2pagent.config.names import name_key
from p2pagent.limits import MAX_EXPRESSION_CHARACTERS, MAX_EXPRESSION_DEPTH, MAX_EXPRESSION_TOKENS

FUNCTIONS = "I", "log", "exp", "sqrt"
ARITHMETIC = "+", "negative", "*", "/", "^"
COMPARISONS = "==", "!=", "<", "<=", ">", ">="
LOGIC = "and", "or", "not", "in"

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d][\w.]*|`[^`]+`)"
    r"|(?P<text>'[^']*'|\"[^\"]*\")|\*\*|[<>=!]=|&&?|\|\|?|[-+*/^:<>=!~(),\[\]]|(?P<other>\S)"
)
_IN_PYTHON = {":": "**", "^": "**", "&": "and", "&&": "and", "|": "or", "||": "or", "!": "not"}
_TRUTH = {"TRUE": 1.0, "True": 1.0, "true": 1.0, "FALSE": 0.0, "False": 0.0, "false": 0.0}
_OPERATORS: Mapping[type, str] = {
    **{ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.And: "and", ast.Or: "or", ast.Not: "not"},
    **{ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="},
    **{ast.USub: "negative", ast.UAdd: "+", ast.In: "in", ast.NotIn: "in"},
}


@dataclass(frozen=True)
class Expression:
    """An operator or function with its operands, or else a "column", "constant" or "list".

    Two that differ only in their spelling are equal. A "keyword" is a function's named operand.
    """

    operation: str
    text: str = field(compare=False)  # as it was typed; a column's is its name
    operands: tuple["Expression", ...] = ()
    value: str | float = ""  # a constant, a keyword's name, or the key of a column's name

    @classmethod
    def column(cls, name: str) -> "Expression":
        return cls("column", name, value=name_key(name))

    def parts(self) -> Iterator["Expression"]:
        yield self
        for operand in self.operands:
            yield from operand.parts()

    @property
    def is_condition(self) -> bool:
        if self.operation == "I":
            return self.operands[0].is_condition
        return self.operation in (*COMPARISONS, *LOGIC)

    @property
    def columns(self) -> list[str]:
        return [part.text for part in self.parts() if part.operation == "column"]


def parse_expression(text: str) -> Expression:
    """A subset or a derived column."""
    return checked(parse(text))


def checked(expression: Expression) -> Expression:
    """The expression, if it gives a value for each row by the listed operations alone."""
    operation, operands, text = expression.operation, expression.operands, expression.text
    if operation not in ("column", "constant", *FUNCTIONS, *ARITHMETIC, *COMPARISONS, *LOGIC):
        raise ValueError(
            f"{text!r} is not allowed here; use + - * / ^, log, exp, sqrt, comparisons, and, or, "
            "not, and in [...]"
        )
    if operation in FUNCTIONS and len(operands) != 1:
        raise ValueError(f"{text!r}: {operation} takes one argument; write {operation}(x)")
    if operation == "in":
        constants(operands[1])
    for operand in operands[:1] if operation == "in" else operands:
        checked(operand)
    return expression


def constants(expression: Expression) -> list[str | float]:
    """The values of a list."""
    kinds = {each.operation for each in expression.operands}
    if expression.operation != "list" or kinds != {"constant"}:
        raise ValueError(f"{expression.text!r} is no list; write one such as [40, 60] or ['I']")
    return [each.value for each in expression.operands]


def parse(text: str) -> Expression:
    """Any call passes. A colon is the operator ":", which binds as tightly as a power."""
    if len(text) > MAX_EXPRESSION_CHARACTERS:
        raise ValueError(f"it has over {MAX_EXPRESSION_CHARACTERS:,} characters; shorten it")
    tokens = list(_TOKEN.finditer(text))
    if not 0 < len(tokens) <= MAX_EXPRESSION_TOKENS:
        raise ValueError(f"write 1 to {MAX_EXPRESSION_TOKENS:,} names, numbers and operators")
    return _Parser(text, tokens).parse()


class _Parser:
    def __init__(self, text: str, tokens: list[re.Match[str]]) -> None:
        self._text, self._tokens, self._code = text, tokens, ""
        self._starting: dict[int, int] = {}  # the tokens, by their places in the code
        self._ending: dict[int, int] = {}
        for at, token in enumerate(tokens):
            self._starting[len(self._code)] = at
            self._code += self._in_python(at, token)
            self._ending[len(self._code)] = at
            self._code += " "

    @staticmethod
    def _in_python(at: int, token: re.Match[str]) -> str:
        if token["other"] or token[0] == "~":
            raise ValueError(
                f"{token[0]!r} cannot stand at character {token.start() + 1}; name each column, "
                "put a name with such a sign in `backticks`, and a level in 'quotes'"
            )
        is_operator = token[0] in LOGIC or not token.lastgroup
        return _IN_PYTHON.get(token[0], token[0]) if is_operator else f"_{at}"

    def parse(self) -> Expression:
        try:
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(self._code, mode="eval")
        except SyntaxError as error:
            at = self._starting.get((error.offset or 0) - 1)
            place = "its end" if at is None else repr(self._tokens[at][0])
            raise ValueError(
                f"it cannot be read at {place}; check the brackets and operators, compare with "
                "==, and put a name with spaces in `backticks`"
            ) from None
        except (RecursionError, MemoryError):
            raise _too_deep() from None
        return self._expression(tree.body, 0)

    def _typed(self, node: ast.expr | ast.keyword) -> str:
        first, last = self._starting[node.col_offset], self._ending[node.end_col_offset or 0]
        return self._text[self._tokens[first].start() : self._tokens[last].end()]

    def _expression(self, node: ast.expr | ast.keyword, depth: int) -> Expression:
        if depth > MAX_EXPRESSION_DEPTH:
            raise _too_deep()
        text = self._typed(node)

        def of(operation: str, *nodes: ast.expr | ast.keyword, value: str = "") -> Expression:
            operands = tuple(self._expression(each, depth + 1) for each in nodes)
            return Expression(operation, text, operands, value)

        match node:
            case ast.Name(id=placeholder):
                return self._leaf(self._tokens[int(placeholder[1:])])
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return Expression("+", text, self._summands(node, depth + 1))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                after = self._tokens[self._ending[left.end_col_offset or 0] + 1 :]
                is_colon = next(each[0] for each in after if each[0] != ")") == ":"
                return of(":" if is_colon else _OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op=op, operand=operand):
                return _folded(of(_OPERATORS[type(op)], operand))
            case ast.BoolOp(op=op, values=values):
                return of(_OPERATORS[type(op)], *values)
            case ast.Compare(left=left, ops=ops, comparators=others):
                pairs = []
                for test, a, b in zip(ops, [left, *others], others, strict=False):
                    pair = of(_OPERATORS[type(test)], a, b)
                    is_negated = isinstance(test, ast.NotIn)
                    pairs.append(Expression("not", text, (pair,)) if is_negated else pair)
                return pairs[0] if len(pairs) == 1 else Expression("and", text, tuple(pairs))
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return of("list", *items)
            case ast.Call(func=ast.Name() as name, args=arguments, keywords=keywords):
                function = self._typed(name)
                known = function in (*FUNCTIONS, "C", "bs", "Surv", "strata")
                return of(function if known else "call", *arguments, *keywords)
            case ast.keyword(arg=str(placeholder), value=value):
                return of("keyword", value, value=self._tokens[int(placeholder[1:])][0])
        raise ValueError(f"{text!r} is not allowed; leave it out")

    def _summands(self, node: ast.expr, depth: int) -> tuple[Expression, ...]:
        """In a loop, as a long sum is as deep as it is long."""
        summands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
            last = self._expression(node.right, depth)
            is_taken = isinstance(node.op, ast.Sub)
            summands.append(Expression("negative", last.text, (last,)) if is_taken else last)
            node = node.left
        return self._expression(node, depth), *reversed(summands)

    @staticmethod
    def _leaf(token: re.Match[str]) -> Expression:
        word = token[0]
        if token["text"]:
            return Expression("constant", word, value=word[1:-1])
        if token["name"] and word not in _TRUTH:
            if not word.strip("`").strip():
                raise ValueError("a name in backticks is empty; write the column's name there")
            return Expression.column(word.strip("`"))
        if not math.isfinite(number := _TRUTH[word] if token["name"] else float(word)):
            raise ValueError(f"{word} is too large; write a smaller number")
        return Expression("constant", word, value=number)


def _folded(unary: Expression) -> Expression:
    """A number with a minus sign is a constant."""
    (operand,) = unary.operands
    if unary.operation == "negative" and isinstance(operand.value, float):
        return Expression("constant", unary.text, value=-operand.value)
    return unary


def _too_deep() -> ValueError:
    return ValueError(f"it is nested over {MAX_EXPRESSION_DEPTH} deep; simplify it")
