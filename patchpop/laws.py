"""This module holds the laws by which an observed value arises from the true state.

A *law* is a probability distribution. Its methods take arrays that broadcast against each other:
`seen` holds observed values, and `args` holds the law's arguments. The *score* is the derivative of
the log-density by each argument. The *information* is Fisher's, which is the mean of the product of
two scores. It only steers a search, so it may be approximate.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from patchpop.arrays import Array
from patchpop.sampling import poisson

# Two numbers that agree to this share are the same but for rounding, as 0.07 * 100 and 7 are.
_ROUNDING = 1e-12
# The chances of a choice must add up to 1 this closely, which lets 0.3333333 stand for a third.
CHANCES_TOLERANCE = 1e-6
# NumPy cannot draw from a larger mean count than about this.
_LARGEST_MEAN = 1e18
Information = dict[tuple[int, int], Any]  # The key is a pair of arguments, in ascending order.


class Law(ABC):
    """A law of observed values.

    `usage` shows its arguments, and `gives` says in words which values it can give. `rule` says
    which arguments are valid. `is_discrete` is true if its values have probabilities and not densities.
    """

    usage: str
    rule: str
    gives = "any number"
    is_discrete = False

    def can_give(self, seen: Array) -> Array:
        """Say whether each value is possible under some arguments."""
        return np.ones(np.shape(seen), bool)

    @abstractmethod
    def is_valid(self, *args: Any) -> Any:
        """Say where the arguments make a distribution."""

    def log_density(self, seen: Array, *args: Any) -> Array:
        """Return the log-density with all its constants. It is minus infinity for invalid arguments."""
        with np.errstate(all="ignore"):
            found = self._log_density(seen, *args)
            return np.where(self.is_valid(*args) & (found < np.inf), found, -np.inf)

    def draw(self, rng: np.random.Generator, *args: Any) -> Array:
        """Draw a value for each set of arguments. It is NaN where they are invalid."""
        arrays = np.broadcast_arrays(*args)
        is_valid = self.is_valid(*arrays)
        drawn = np.full(is_valid.shape, np.nan)
        drawn[is_valid] = self._draw(rng, *(each[is_valid] for each in arrays))
        return drawn

    @abstractmethod
    def score(self, seen: Array, *args: Any) -> list[Any]:
        """Return the derivative of the log-density by each argument."""

    @abstractmethod
    def information(self, *args: Any) -> Information:
        """Return the entries of the information that are not 0."""

    @abstractmethod
    def _log_density(self, seen: Array, *args: Any) -> Array:
        """Return the log-density where the arguments are valid."""

    @abstractmethod
    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        """Draw from valid arguments, which are flat arrays of one length."""


class Normal(Law):
    usage, rule = "mean, sd", "a finite mean and sd >= 0"

    def is_valid(self, *args: Any) -> Any:
        return np.isfinite(args[0]) & _is_amount(args[1])

    def _log_density(self, seen: Array, *args: Any) -> Array:
        mean, sd = args
        density = -(((seen - mean) / sd) ** 2 + np.log(2 * np.pi)) / 2 - np.log(sd)
        # With no spread, as when an error is in proportion to a count of 0, the mean is certain.
        return np.where(sd > 0, density, np.log(1.0 * (seen == mean)))

    def score(self, seen: Array, *args: Any) -> list[Any]:
        mean, sd = args
        residual = (seen - mean) / sd
        return [residual / sd, (residual**2 - 1) / sd]

    def information(self, *args: Any) -> Information:
        return {(0, 0): 1 / args[1] ** 2, (1, 1): 2 / args[1] ** 2}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.normal(*args)


class Lognormal(Normal):
    usage, rule, gives = "mean of log, sd of log", "a mean of log and sd >= 0", "numbers above 0"

    def can_give(self, seen: Array) -> Array:
        return seen > 0

    def is_valid(self, *args: Any) -> Any:
        # The logarithm of an absent species is minus infinity, and the law then gives 0.
        return (args[0] < np.inf) & _is_amount(args[1])

    def _log_density(self, seen: Array, *args: Any) -> Array:
        return super()._log_density(np.log(seen), *args) - np.log(seen)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        return super().score(np.log(seen), *args)

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.lognormal(*args)


class Gamma(Law):
    usage, rule, gives = "shape, scale", "shape >= 0 and scale >= 0", "numbers above 0"

    def can_give(self, seen: Array) -> Array:
        return seen > 0

    def is_valid(self, *args: Any) -> Any:
        return _is_amount(args[0]) & _is_amount(args[1])

    def _log_density(self, seen: Array, *args: Any) -> Array:
        (shape, scale), special = args, _special()
        constant = special.gammaln(shape) + shape * np.log(scale)
        return special.xlogy(shape - 1, seen) - seen / scale - constant

    def score(self, seen: Array, *args: Any) -> list[Any]:
        shape, scale = args
        return [np.log(seen / scale) - _special().digamma(shape), (seen / scale - shape) / scale]

    def information(self, *args: Any) -> Information:
        shape, scale = args
        return {(0, 0): _special().polygamma(1, shape), (0, 1): 1 / scale, (1, 1): shape / scale**2}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.gamma(*args)


class Exponential(Law):
    usage, rule, gives = "scale", "scale >= 0", "numbers of 0 or more"

    def can_give(self, seen: Array) -> Array:
        return seen >= 0

    def is_valid(self, *args: Any) -> Any:
        return _is_amount(args[0])

    def _log_density(self, seen: Array, *args: Any) -> Array:
        return -seen / args[0] - np.log(args[0])

    def score(self, seen: Array, *args: Any) -> list[Any]:
        return [(seen / args[0] - 1) / args[0]]

    def information(self, *args: Any) -> Information:
        return {(0, 0): 1 / args[0] ** 2}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.exponential(*args)


class Beta(Law):
    usage, rule, gives = "a, b", "a > 0 and b > 0", "numbers between 0 and 1"

    def can_give(self, seen: Array) -> Array:
        return (seen > 0) & (seen < 1)

    def is_valid(self, *args: Any) -> Any:
        return _is_amount(args[0] * args[1]) & (args[0] > 0) & (args[1] > 0)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        a, b = args
        return (a - 1) * np.log(seen) + (b - 1) * np.log1p(-seen) - _special().betaln(a, b)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        (a, b), digamma = args, _special().digamma
        both = digamma(a + b)
        return [np.log(seen) + both - digamma(a), np.log1p(-seen) + both - digamma(b)]

    def information(self, *args: Any) -> Information:
        of_a, of_b, both = (_special().polygamma(1, each) for each in (*args, sum(args)))
        return {(0, 0): of_a - both, (0, 1): -both, (1, 1): of_b - both}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.beta(*args)


class Uniform(Law):
    usage, rule = "low, high", "low <= high"

    def is_valid(self, *args: Any) -> Any:
        return _is_amount(args[1] - args[0])

    def _log_density(self, seen: Array, *args: Any) -> Array:
        low, high = args
        return np.log(1.0 * ((low <= seen) & (seen <= high))) - np.log(high - low)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        return [1 / (args[1] - args[0]), -1 / (args[1] - args[0])]

    def information(self, *args: Any) -> Information:
        # A law whose ends move has none, so the width stands in as a scale.
        return dict.fromkeys([(0, 0), (1, 1)], 1 / (args[1] - args[0]) ** 2)

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.uniform(*args)


class Choice(Law):
    """One of some values. The arguments are the values and then their chances.

    A choice of one value is an exact observation.
    """

    usage, rule = "[values], [chances]", "chances of 0 or more that add up to 1"
    is_discrete = True

    def is_valid(self, *args: Any) -> Any:
        chances = np.array(np.broadcast_arrays(*args)[len(args) // 2 :])
        return (chances >= 0).all(axis=0) & (abs(chances.sum(axis=0) - 1) < CHANCES_TOLERANCE)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        pairs = zip(args, args[len(args) // 2 :], strict=False)
        return np.log(sum(chance * _is_same(seen, value) for value, chance in pairs))

    def score(self, seen: Array, *args: Any) -> list[Any]:
        values, chance = args[: len(args) // 2], np.exp(self._log_density(seen, *args))
        return [*(0.0 for _ in values), *(_is_same(seen, value) / chance for value in values)]

    def information(self, *args: Any) -> Information:
        return {(index, index): 1 / args[index] for index in range(len(args) // 2, len(args))}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        values, chances = np.split(np.array(args), 2)
        chosen = (chances.cumsum(axis=0)[:-1] <= rng.random(values.shape[1])).sum(axis=0)
        return values[chosen, np.arange(values.shape[1])]


class _OfCounts(Law):
    """A law of whole numbers."""

    gives, is_discrete = "whole numbers of 0 or more", True

    def can_give(self, seen: Array) -> Array:
        return (seen >= 0) & (seen % 1 == 0)


class Poisson(_OfCounts):
    usage, rule = "mean", "mean >= 0"

    def is_valid(self, *args: Any) -> Any:
        return (args[0] >= 0) & (args[0] < _LARGEST_MEAN)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        return _special().xlogy(seen, args[0]) - args[0] - _special().gammaln(seen + 1)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        return [_ratio(seen, args[0]) - 1]

    def information(self, *args: Any) -> Information:
        return {(0, 0): 1 / args[0]}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return poisson(rng, args[0])


class NegativeBinomial(_OfCounts):
    """Counts whose variance is `mean + mean^2 / dispersion`."""

    usage, rule = "mean, dispersion", "mean >= 0 and dispersion > 0"

    def is_valid(self, *args: Any) -> Any:
        return _is_amount(args[0]) & _is_amount(args[1]) & (args[1] > 0)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        (mean, k), special = args, _special()
        ways = -special.betaln(k, seen + 1) - np.log(k + seen)
        return ways + special.xlogy(seen, mean / (k + mean)) - k * np.log1p(mean / k)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        (mean, k), digamma = args, _special().digamma
        by_k = digamma(seen + k) - digamma(k) - np.log1p(mean / k) + (mean - seen) / (k + mean)
        return [_ratio(seen, mean) - (seen + k) / (k + mean), by_k]

    def information(self, *args: Any) -> Information:
        mean, k = args
        # The dispersion's entry has no closed form. This is that of a normal law with the same variance.
        return {(0, 0): k / (mean * (k + mean)), (1, 1): (mean / (k * (k + mean))) ** 2 / 2}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        mean, k = args
        return poisson(rng, np.minimum(rng.gamma(k, mean / k), _LARGEST_MEAN))


class Binomial(_OfCounts):
    """The number seen of `n`, each with the chance `p`. An ODE's `n` need not be whole."""

    usage, rule = "n, p", "n >= 0 and p from 0 to 1"

    def is_valid(self, *args: Any) -> Any:
        return (args[0] >= 0) & (args[0] < _LARGEST_MEAN) & (args[1] >= 0) & (args[1] <= 1)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        n, p, special = _whole_if_near(args[0]), args[1], _special()
        ways = -special.betaln(n - seen + 1, seen + 1) - np.log(n + 1)
        density = ways + special.xlogy(seen, p) + special.xlog1py(n - seen, -p)
        return np.where(seen <= n, density, -np.inf)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        n, p, digamma = _whole_if_near(args[0]), args[1], _special().digamma
        by_n = digamma(n + 1) - digamma(n - seen + 1) + np.log1p(-p)
        return [by_n, _ratio(seen, p) - _ratio(n - seen, 1 - p)]

    def information(self, *args: Any) -> Information:
        n, p = args
        # This counts only what the mean, n p, tells of the two.
        return {(0, 0): p / (n * (1 - p)), (0, 1): 1 / (1 - p), (1, 1): n / (p * (1 - p))}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        n = _whole_if_near(args[0])
        whole = np.floor(n) + (rng.random(len(n)) < n % 1)
        return rng.binomial(whole.astype(np.int64), args[1])


class Bernoulli(_OfCounts):
    usage, rule, gives = "p", "p from 0 to 1", "0 or 1"

    def can_give(self, seen: Array) -> Array:
        return (seen == 0) | (seen == 1)

    def is_valid(self, *args: Any) -> Any:
        return (args[0] >= 0) & (args[0] <= 1)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        return np.where(seen > 0, np.log(args[0]), np.log1p(-args[0]))

    def score(self, seen: Array, *args: Any) -> list[Any]:
        return [np.where(seen > 0, 1 / args[0], -1 / (1 - args[0]))]

    def information(self, *args: Any) -> Information:
        return {(0, 0): 1 / (args[0] * (1 - args[0]))}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return rng.random(len(args[0])) < args[0]


class Presence(Law):
    """Whether a discrete `law` gives anything but 0, as a survey of occupancy records it."""

    gives, is_discrete = "0 or 1", True

    def __init__(self, law: Law) -> None:
        self.law, self.usage, self.rule = law, law.usage, law.rule

    def is_valid(self, *args: Any) -> Any:
        return self.law.is_valid(*args)

    def _log_density(self, seen: Array, *args: Any) -> Array:
        none = self.law.log_density(np.zeros(1), *args)
        return np.where(seen > 0, np.log(-np.expm1(np.minimum(none, 0))), none)

    def score(self, seen: Array, *args: Any) -> list[Any]:
        factor = np.where(seen > 0, -self._odds_of_none(args), 1.0)
        return [factor * each for each in self.law.score(np.zeros(1), *args)]

    def information(self, *args: Any) -> Information:
        scores, odds = self.law.score(np.zeros(1), *args), self._odds_of_none(args)
        pairs = ((first, second) for second in range(len(args)) for first in range(second + 1))
        return {(first, second): odds * scores[first] * scores[second] for first, second in pairs}

    def _draw(self, rng: np.random.Generator, *args: Any) -> Array:
        return self.law.draw(rng, *args) > 0

    def _odds_of_none(self, args: tuple[Any, ...]) -> Array:
        return 1 / np.expm1(-self.law.log_density(np.zeros(1), *args))


LAWS: dict[str, Law] = {
    "normal": Normal(),
    "lognormal": Lognormal(),
    "gamma": Gamma(),
    "exponential": Exponential(),
    "beta": Beta(),
    "uniform": Uniform(),
    "choice": Choice(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "bernoulli": Bernoulli(),
}


def _special() -> Any:
    """Return SciPy's special functions, which are loaded late so that reading a model stays quick."""
    from scipy import special

    return special


def _is_amount(value: Any) -> Any:
    return (value >= 0) & (value < np.inf)


def _is_same(first: Any, second: Any) -> Any:
    return abs(first - second) <= _ROUNDING * abs(first)


def _whole_if_near(number: Any) -> Any:
    return np.where(_is_same(np.rint(number), number), np.rint(number), number)


def _ratio(count: Any, amount: Any) -> Any:
    """Return `count / amount`, which is 0 for a count of 0 even if the amount is 0 too."""
    return np.where(count == 0, 0.0, count / amount)
