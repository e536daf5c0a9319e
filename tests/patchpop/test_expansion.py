"""Series in epsilon, against the expressions that they come from."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from patchpop.expressions.binding import Scope, bind
from patchpop.expressions.evaluation import constant
from patchpop.expressions.expansion import ONE, Expander, NoSeries, monomial
from patchpop.expressions.tree import Parameter

SCOPE, PATCH = Scope({"patch": 0}, {}, ["a", "b"]), np.arange(1)


def value(tree, epsilon=np.nan):
    values = {"a": 0.7, "b": 1.9, "epsilon": epsilon}
    return constant(tree, {k: np.array([v]) for k, v in values.items()}, PATCH, PATCH).item()


def coefficients(text, powers):
    expander = Expander(
        lambda leaf: monomial(ONE, 1) if leaf == Parameter("epsilon") else None,
        lambda tree: value(tree) == 0,
    )
    series = expander.expand(bind(text, SCOPE))
    return [value(series[power]) for power in powers]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 / epsilon + a", [1, 0.7, 0]),
        ("(1 - exp(-a * epsilon)) / epsilon^2", [0.7, -0.245, 0.343 / 6]),
        ("1 / (epsilon + epsilon^2)", [1, -1, 1]),
        ("1 / (a - 0.7 + epsilon)", [1, 0, 0]),
        ("sqrt(4 / epsilon^2 + 4 / epsilon)", [2, 1, -0.25]),
        ("max(0, a - b) / epsilon + min(1 / epsilon, b)", [0, 1.9, 0]),
        ("abs(-1 / epsilon + a)", [1, -0.7, 0]),
        ("2^epsilon / epsilon", [1, np.log(2), np.log(2) ** 2 / 2]),
        ("3 if epsilon < 0.01 else 5", [0, 3, 0]),
    ],
)
def test_the_first_terms(text, expected):
    assert coefficients(text, [-1, 0, 1]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "text", ["sqrt(epsilon)", "log(epsilon)", "exp(-1 / epsilon)", "epsilon^a"]
)
def test_what_has_no_series(text):
    with pytest.raises(NoSeries):
        coefficients(text, [0])


FORMS = [
    "({} + {})",
    "({} * {})",
    "({} / {})",
    "({}^(1 / (1 + {})))",
    "sqrt({} + {})",
    "log(2 + {} * {})",
]
FORMS += ["(2 + sin({}) * cos({}))", "(tanh({}) + exp(-{}))"]
POSITIVE = st.recursive(
    st.sampled_from(["a", "b", "(a + epsilon)", "(b - epsilon * a)", "(1 + epsilon)^3"]),
    lambda parts: st.builds(str.format, st.sampled_from(FORMS), parts, parts),
    max_leaves=5,
)


@settings(max_examples=60)
@given(POSITIVE)
def test_three_terms_leave_an_error_of_the_third_order(text):
    epsilon = 1e-4
    first, second, third = coefficients(text, range(3))
    exact = value(bind(text, SCOPE), epsilon)
    assert first + second * epsilon + third * epsilon**2 == pytest.approx(exact, rel=1e-9)
