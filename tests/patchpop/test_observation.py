"""The errors of `[observed]`, the entries of `[fit]`, and scores that allow for an error."""

import numpy as np
import pytest
from scipy import stats

import patchpop
from patchpop import InputError, Model, Move, Random, Species
from patchpop.laws import LAWS, Presence
from tests.support.exact import Z, mean_z
from tests.support.fits import by_patch, surveyed

# Each has its arguments, and the same law in SciPy.
CASES = {
    "normal": ((2.0, 0.7), stats.norm(2, 0.7)),
    "lognormal": ((0.3, 0.5), stats.lognorm(0.5, scale=np.exp(0.3))),
    "gamma": ((2.5, 0.8), stats.gamma(2.5, scale=0.8)),
    "exponential": ((1.5,), stats.expon(scale=1.5)),
    "beta": ((2.0, 3.5), stats.beta(2, 3.5)),
    "uniform": ((1.0, 4.0), stats.uniform(1, 3)),
    "poisson": ((3.3,), stats.poisson(3.3)),
    "negative_binomial": ((4.0, 1.5), stats.nbinom(1.5, 1.5 / 5.5)),
    "binomial": ((12.0, 0.3), stats.binom(12, 0.3)),
    "bernoulli": ((0.3,), stats.bernoulli(0.3)),
    "choice": ((2.0, 5.0, 0.25, 0.75), stats.rv_discrete(values=([2, 5], [0.25, 0.75]))),
}
MOVES = [Move("a", "b", 1), Move("b", "a", 1)]
PAIR = Model(
    patches=["a", "b"],
    until=3,
    size=10,
    parameters={"d": [0.1, 0.2], "p": 0.1},
    species={"N": Species(initial=20, death="d", moves=MOVES)},
)


@pytest.mark.parametrize("kind", LAWS)
def test_each_law_has_its_density_and_draws_from_it(kind):
    (arguments, exact), rng = CASES[kind], np.random.default_rng(1)
    drawn = LAWS[kind].draw(rng, *np.outer(arguments, np.ones(100_000)))
    density = exact.logpmf if LAWS[kind].is_discrete else exact.logpdf
    assert LAWS[kind].log_density(drawn[:50], *arguments) == pytest.approx(density(drawn[:50]))
    assert mean_z(drawn, exact.mean()) < Z < mean_z(drawn, 1.04 * exact.mean())
    assert mean_z((drawn - exact.mean()) ** 2, exact.var()) < Z


@pytest.mark.parametrize("kind", [kind for kind in LAWS if kind != "choice"])
def test_each_score_is_the_slope_of_the_density(kind):
    arguments, exact = CASES[kind]
    laws = [(LAWS[kind], exact.ppf([0.2, 0.5, 0.9]))]
    if LAWS[kind].is_discrete:
        laws.append((Presence(LAWS[kind]), np.array([0.0, 1.0])))
    for law, seen in laws:
        for step, score in zip(
            1e-6 * np.eye(len(arguments)), law.score(seen, *arguments), strict=True
        ):
            rise = law.log_density(seen, *arguments + step) - law.log_density(
                seen, *arguments - step
            )
            assert score + 0 * seen == pytest.approx(rise / 2e-6, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "seen", "arguments", "expected"),
    [
        ("poisson", 0, (0,), 0),
        ("poisson", 1, (0,), -np.inf),
        ("poisson", 1, (-1,), -np.inf),
        ("binomial", 7, (0.07 * 100, 1), 0),
        ("binomial", 8, (7, 0.5), -np.inf),
        ("binomial", 0, (0, 0.5), 0),
        ("negative_binomial", 0, (0, 2), 0),
        ("negative_binomial", 3, (2, 1e9), stats.poisson.logpmf(3, 2)),
        ("lognormal", 1, (-np.inf, 1), -np.inf),
        ("normal", 1, (np.nan, 1), -np.inf),
        ("normal", 0, (0, 0), 0),
    ],
)
def test_no_density_is_nan(kind, seen, arguments, expected):
    found = LAWS[kind].log_density(np.array([seen], float), *map(np.float64, arguments))
    assert found == pytest.approx([expected], abs=1e-5)


@pytest.mark.parametrize(
    ("error", "value", "message"),
    [
        ("poisson(N)", 2.5, r"row 2: N is 2.5, but its error gives only whole numbers"),
        ("lognormal(log(N), 1)", 0, r"row 2: N is 0, but its error gives only numbers above 0"),
        ("poisson(N)", -1, r"row 2: N is negative"),
        ("poison(N)", 1, r"error.N: unknown distribution 'poison'. Did you mean 'poisson'"),
        ("normal(N)", 1, r"observed.error.N: write it as normal\(mean, sd\)"),
        ("0.1 * N", 1, r"error.N: must be a distribution"),
        ("poisson(q * N)", 1, r"observed.error.N: unknown name 'q'"),
        ({"M": "poisson(N)"}, 1, r"error: unknown surveyed species 'M'"),
        ("poisson(d * N)", 1, r"d differs between patches"),
    ],
)
def test_a_bad_error_names_its_key_or_row(error, value, message):
    with pytest.raises(InputError, match=message):
        surveyed(PAIR, {"time": [1, 2], "N": [3, value]}, error=error)


def test_an_error_may_not_read_a_random_parameter():
    model = Model(until=1, random={"u": Random("uniform(0, 1)")}, species={"N": Species(death="u")})
    with pytest.raises(InputError, match="u is random"):
        surveyed(model, {"time": [1], "N": [3]}, error="poisson(u * N)")


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ("q = [0, 1]", r"fit.q: .*unknown name 'q'"),
        ('"d[c]" = [0, 1]', r"unknown patch 'c'"),
        ("p = [1, 0]", r"fit.p: a range is two numbers with the lower first"),
        ("p = [0, nan]", r"fit.p: a range is two numbers"),
        ("p = 3", r"fit.p: must be a range"),
        ('p = "normal(0, -1)"', r"fit.p: normal has the arguments 0, -1. It needs"),
        ('p = "normal(0, 0)"', r"fit.p: the prior .* is not spread over a range"),
        ('p = "gauss(0, 1)"', r"fit.p: unknown distribution 'gauss'"),
        (
            'p = { prior = "beta(2, 2)", bounds = [2, 3] }',
            r"fit.p: the prior has no weight between 2 and 3",
        ),
        ('p = { prior = "beta(2, 2)", bound = [0, 1] }', r"Did you mean 'bounds'"),
        ("until = [1, 2]", r"fit.until: it cannot be estimated"),
        ("N = [1, 2]", r"Did you mean 'N.initial'"),
    ],
)
def test_a_bad_entry_of_fit_names_its_key(entry, message):
    with pytest.raises(InputError, match=message):
        patchpop.loads(f"{PAIR.to_toml()}\n[fit]\n{entry}")


def test_errors_and_priors_survive_the_file():
    entries = 'N.initial = "gamma(2, 3)"\np = { prior = "normal(0, 1)", bounds = [0, inf] }'
    model = patchpop.loads(f"{PAIR.to_toml()}\n[fit]\n{entries}")
    model = surveyed(model, {"time": [1, 2], "N": [3, -0.5]}, model.fit, error="normal(N, p)")
    again = patchpop.loads(model.to_toml())
    assert again == model and again.surveys["N"][1].values == [-0.5]
    assert {(each.target, each.low, each.high) for each in again.free} == {
        ("N.initial", 0, np.inf),
        ("p", 0, np.inf),
    }


@pytest.mark.verify
def test_the_scores_allow_for_sampling():
    """A tenth of the individuals are seen, in 600 independent populations."""
    rng, model = np.random.default_rng(1), PAIR.replace(d=0.5)
    seen = rng.binomial(400, 0.1 * np.exp(-0.5 * 2), 600)
    table = {"time": np.full(600, 2), "bottle": np.arange(600), "N": seen}

    def covered(**error):
        runs = patchpop.simulate(
            surveyed(model, table, replicate="bottle", **error), replicates=400, seed=1
        )
        return round(600 * patchpop.survey_scores(runs)["N"]["coverage"]["total"])

    # A band of whole counts holds at least 95%.
    chances = [
        stats.binomtest(covered(**error), 600, 0.95, "less").pvalue
        for error in (
            {"error": "binomial(N * size, p)"},
            {"error": "binomial(N * size, 1.25 * p)"},
            {},
        )
    ]
    assert chances[0] > 1e-3 > max(chances[1:])


def test_a_solution_has_the_band_of_its_error():
    model = surveyed(
        PAIR.replace(d=0), by_patch(PAIR, [1], [[21, 19]]), error="poisson(p * N * size)"
    )
    total = patchpop.table(patchpop.solve(model), "surveys").set_index("measure").loc["total"]
    assert [total["low"], total["high"]] == pytest.approx(
        stats.poisson.interval(0.95, 40) / np.float64(10), abs=0.21
    )


@pytest.mark.parametrize(
    "name", ["plankton", "ponds", "random-growth", "fast-epidemic", "river-trout"]
)
def test_renumbering_is_replacing(name):
    model, rng = patchpop.load(name), np.random.default_rng(1)
    plain = [key for key, value in model.parameters.items() if isinstance(value, int | float)]
    for key in [*plain, "epsilon"]:
        numbers = {key: float(model.values[key][0] * rng.uniform(0.8, 1))}
        quick, slow = model.renumbered(numbers), model.replace(numbers)
        assert quick.to_toml() == slow.to_toml() and np.array_equal(quick.initial, slow.initial)
        assert all(np.array_equal(quick.values[each], slow.values[each]) for each in slow.values)
        assert all(
            np.array_equal(a.values, b.values)
            for a, b in zip(quick.formulas, slow.formulas, strict=True)
        )
        assert [each.draw for each in quick.traits] == [each.draw for each in slow.traits]
