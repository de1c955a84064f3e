import dataclasses

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import factoriv as fiv
from factoriv.formula.parser import parse
from factoriv.formula.spec import Call, Code, Name, Shift, Spec, added
from factoriv.methods import CALLS


def test_the_spec_is_frozen_and_ignores_layout():
    spec = parse("y ~ [x ~ factors(lag(Z, 1:2), r=auto)] + log(w) - 1 | firm", CALLS)
    assert spec == parse('y~0+log(w)+[x~factors( lag(Z,1:2),r="auto" )]|firm', CALLS)
    assert (spec.method, spec.intercept, spec.outcome) == ("factors", False, Name("y"))
    assert spec.controls == added(Code("log(w)"))
    lagged = added(Shift("lag", added(Name("Z")), (1, 2)))
    assert spec.instruments == added(Call("factors", lagged, (("r", "auto"),)))
    assert len({spec, spec}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        spec.method = "ols"


@pytest.mark.parametrize(
    ("side", "method"),
    [
        ("z1 + z2", "iv"),
        ("lag(factors(Z), 1:2) + lag(x)", "factors"),
        ("csa(factors(Z, r=8))", "csa"),
        ("common()", "common"),
        ("proxy(V, instruments=a + b)", "proxy"),
        ("csa + lag + factors", "iv"),
    ],
)
def test_the_instrument_side_picks_the_method(side, method):
    assert parse(f"y ~ [x ~ {side}]", CALLS).method == method


@pytest.mark.parametrize(
    ("formula", "place", "message"),
    [
        ("y ~ [x ~ factors(Z, rr=2)]", "rr", "Did you mean 'r'"),
        ("y ~ [x ~ factors(Z, r=autp)]", "r=autp", "Did you mean 'auto'"),
        ("y ~ [x ~ factors(Z, r=0)]", "r=0", "at least 1"),
        ("y ~ [x ~ factors(Z, r=2.5)]", "r=2.5", "whole number"),
        ("y ~ [x ~ factors(Z, r=2, rmax=4)]", "rmax", "no effect with r=2"),
        ("y ~ [x ~ csa(Z, k=2, select=cv)]", "select", "no effect"),
        ("y ~ [x ~ sif(Z, directions=pir, slices=5)]", "slices", "no effect"),
        ("y ~ [x ~ smd(Z, bandwidth=-1)]", "bandwidth", "positive"),
        ("y ~ [x ~ csa(Z) + z]", "csa", "whole instrument side"),
        ("y ~ [x ~ smd(csa(Z))]", "csa", "whole instrument side"),
        ("y ~ [x ~ common(Z)]", "common", "only options"),
        ("y ~ [x ~ factors()]", "factors", "needs instruments"),
        ("y ~ [x ~ proxy(V)]", "proxy", "instruments=Z"),
        ("y ~ [x ~ z] + [v ~ q]", "[v", "one bracket"),
        ("y ~ w:[x ~ z]", "[x", "must be added"),
        ("y ~ [x ~ z - 1]", "1", "among the controls"),
        ("y ~ factors(Z)", "factors", "among the instruments"),
        ("y ~ x ~ z", "~ z", "bracket"),
        ("y ~ lag(x, 4:1)", "4", "must rise"),
        ("y ~ lags(x, 1:4)", "lags", "Did you mean 'lag'"),
        ("y ~ log(x", "(", "never closed"),
        ("y ~ `x", "`", "never closed"),
        ("y ~ a $ b", "$", "backticks"),
        ("y + v ~ x", "y", "one term"),
        ("y ~ 2*x", "2", "I\\("),
    ],
)
def test_errors_point_at_the_place(formula, place, message):
    with pytest.raises(fiv.FormulaError, match=message) as caught:
        parse(formula, CALLS)
    assert caught.value.position == formula.index(place)
    assert str(caught.value).splitlines()[-1].index("^") == formula.index(place) + 2


def test_twenty_thousand_terms_are_within_the_limits():
    spec = parse(f"y ~ [x ~ factors({'+'.join(f'z{j}' for j in range(20_000))})]", CALLS)
    assert len(spec.instruments.items[0][1].terms.items) == 20_000


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ " + "(" * 5000 + "x" + ")" * 5000,
        "y ~ " + "lag(" * 5000 + "x" + ")" * 5000,
        "y ~ " + "log(" * 5000 + "x" + ")" * 5000,
        "y ~ " + "x:" * 5000 + "x",
        "y ~ I(" + "x+" * 5000 + "x)",
        "y ~ I(" + "-" * 100_000 + "x)",
        "y ~ " + "x+" * 100_001 + "x",
        "y ~ lag(x, 1:99999999999)",
        "y ~ " + " " * 3_000_000,
    ],
    ids=range(9),
)
def test_limits_are_stated(formula):
    with pytest.raises(fiv.FormulaError, match="limit of") as caught:
        parse(formula, CALLS)
    assert len(str(caught.value)) < 600


PIECES = [
    *"yxZ.~+-*/:^|,=()[]{}`'\" 01",
    *("..", "**", "%in%", "lag(", "I(", "r=", "auto", "1:4", "1e999", "2.5", "instruments=", "at="),
    *(f"{name}(" for name in CALLS),
]
SOUP = st.lists(st.sampled_from(PIECES), max_size=14).map("".join)


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(st.text() | SOUP | SOUP.map("y ~ {}".format) | SOUP.map("y ~ [x ~ {})]".format))
def test_any_string_gives_a_spec_or_a_formula_error(text):
    try:
        outcome = parse(text, CALLS)
    except fiv.FormulaError as error:
        outcome = error
    assert isinstance(outcome, Spec) or 0 <= outcome.position <= len(text)
