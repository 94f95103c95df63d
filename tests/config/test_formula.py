import builtins
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from p2pagent.config import parse_network
from p2pagent.config.analyses import analyses_of
from p2pagent.config.expressions import parse_expression
from p2pagent.config.formula import parse_formula
from p2pagent.errors import InputError


def terms(text):
    formula = parse_formula(text)
    return ["1"] * formula.intercept + [":".join(f.name for f in term) for term in formula.terms]


@pytest.mark.parametrize(
    ("right", "expanded"),
    [
        ("a + b", "1 a b"),
        ("a * b + c", "1 a b c a:b"),
        ("a * b:c", "1 a b:c a:b:c"),
        ("(a * b):c", "1 a:c b:c a:b:c"),
        ("(a + b):(c + d)", "1 a:c b:c a:d b:d"),
        ("a * b * c - a:b:c - c:b", "1 a b c a:b a:c"),
        ("a + A + a:a + b:a + a:b", "1 a b:a"),
        ("a - 1", "a"),
        ("0 + a", "a"),
        ("-1 + a", "a"),
        ("1 + log(a)+I(a^2)+I(a**2)", "1 log(a) I(a^2)"),
        (
            "C(a, ref='x') + bs(b,df=4) + lambda + dose.mg + größe",
            "1 a bs(b,df=4) lambda dose.mg größe",
        ),
    ],
)
def test_operators_expand_as_in_r(right, expanded):
    assert terms(f"y ~ {right}") == expanded.split()


def test_backticks_quote_any_name():
    assert terms("`a ~ b` ~ `blood pressure (mm)`:`x+1`") == ["1", "blood pressure (mm):x+1"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y", "one ~"),
        ("y ~ a ~ b", "one ~"),
        ("y ~ 1", "needs a column"),
        ("y ~ .", "name each column"),
        ("y ~ y + a", "both the response and a term"),
        ("y ~ a b", "cannot be read"),
        ("y ~ (a", "cannot be read"),
        ("y ~ a^2", "I(...)"),
        ("y ~ a / b", "I(...)"),
        ("y ~ I(a:b)", "not allowed"),
        ("y ~ a + C(a)", "alike in every term"),
        ("y ~ log(a, 2)", "one argument"),
        ("y ~ C(a, 'x')", "ref='LEVEL'"),
        ("y ~ C()", "ref='LEVEL'"),
        ("y ~ bs(a)", "df=N"),
        ("y ~ bs(a, df=2)", "df=N"),
        ("y ~ bs(a, df=1e9)", "df=N"),
        ("y ~ bs(a, knots=[1, 1])", "different numbers"),
        ("y ~ I(a * 1e999)", "too large"),
        ("y ~ " + " * ".join(f"x{k}" for k in range(30)), "over 500 terms"),
        ("y ~ " + "I(" * 50 + "a" + ")" * 50, "nested"),
        ("y ~ I(" + "-" * 1400 + "a)", "nested"),
        ("y ~ " + "(" * 700 + "a" + ")" * 700, "cannot be read"),
        ("y ~ " + "a + " * 2000 + "b", "1,500"),
        ("y ~ " + "a" * 20_000, "10,000 characters"),
    ],
    ids=lambda each: each[:30],
)
def test_a_bad_formula_is_refused_with_its_fix(text, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        parse_formula(text)


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').getcwd()",
        "a.__class__()",
        "open('x')",
        "(lambda: a)()",
        "[x for x in a]",
        "a[0]",
        "log(a)(b)",
        "a if b else c",
        "f'{a}'",
        "log(*a)",
        "log(**a)",
    ],
)
def test_code_is_refused_wherever_it_stands(code):
    for parse, text in [(parse_formula, f"y ~ I({code})"), (parse_formula, f"{code} ~ a")]:
        with pytest.raises(ValueError):
            parse(text)
    with pytest.raises(ValueError):
        parse_expression(code)


def test_a_long_sum_is_not_deep():
    assert len(terms("y ~ " + " + ".join(f"x{k}" for k in range(400)))) == 401


WORDS = "a b y 1 0 2.5 'x' `q` + - * / ^ ** : ( ) ( ) [ ] , = == != < >= ~ and or not in & | !"
WORDS += " I( log( sqrt( C( bs( df= knots= ref= eval( . ; é TRUE \n"


@settings(max_examples=1500, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from(WORDS.split(" ")), max_size=14).map(" ".join) | st.text(max_size=20)
)
def test_any_text_is_parsed_or_refused_and_never_run(text):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("eval", "exec"):
            patch.setattr(builtins, name, lambda *_: pytest.fail("it ran code"))
        for parse, whole in ((parse_formula, f"y ~ {text}"), (parse_expression, text)):
            try:
                parse(whole)
            except ValueError as error:
                assert type(error) is ValueError


def analyses(own, **sections):
    keys = {"agents": {"a": {}}, "analyses": own, **sections}
    return {each.name: each.network for each in analyses_of(parse_network(keys))}


def test_an_analysis_overrides_the_files_keys():
    data = {"label": "y", "categories": {"x": [1, 2], "z": ["a", "b"]}, "missing": "refuse"}
    found = analyses(
        {
            "same": {"standard_errors": True},
            "counts": {"formula": "n ~ x - 1", "loss": "poisson", "categories": {"X": [2, 1]}},
            "other": {"formula": "w ~ x"},
        },
        data=data,
        model={"classes": ["no", "yes"]},
    )
    same, counts, other = found.values()
    assert (same.model.classes, same.model.l2, same.data.label) == (("no", "yes"), 0, "y")
    assert counts.data.categories == {"z": ("a", "b"), "X": (2, 1)}
    assert (counts.model.intercept, counts.data.missing) == (False, "refuse")
    assert counts.model.classes is other.model.classes is None


@pytest.mark.parametrize(
    ("own", "words"),
    [
        ({"it": {"formla": "y ~ x"}}, "analyses.it: unknown key 'formla'; did you mean 'formula'"),
        ({"it": {"derive": {"x": "y"}}}, "unknown key 'derive'; move it under [agents.NAME]"),
        ({"it": {"secure_aggregation": True}}, "move it to the first line"),
        ({"it": {}}, "it has no model"),
        ({"it": {"formula": "y ~ x +"}}, "analyses.it: formula: it cannot be read"),
        ({"it": {"formula": "y ~ x", "label": "y"}}, "replaces label"),
        ({"it": {"formula": "y ~ log(x)", "missing": "mean"}}, "plain columns"),
        ({"it": {"formula": "y ~ x", "subset": "x + 1"}}, "no condition"),
        ({"it": {"formula": "y ~ x", "subset": "x = 1"}}, "compare with =="),
        ({"it": {"formula": "y ~ x", "exposure": "t"}}, "takes none"),
        ({"it": {"describe": True, "loss": "squared"}}, "a description has no loss"),
        ({"it": {"describe": "age"}}, "write true, or a list"),
        ({"it": {"describe": []}}, "describe is empty"),
        ({"it": {"by": "sex"}}, "describe: missing"),
        ({"it": {"loss": "external"}}, "external"),
        ({"../up": {"describe": True}}, "cannot be a name"),
        ({"A": {"describe": True}}, "also the name of an agent"),
    ],
)
def test_a_bad_analysis_is_named(own, words):
    with pytest.raises(InputError, match=re.escape(words)):
        analyses(own)
