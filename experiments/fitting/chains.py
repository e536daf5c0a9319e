"""This module advances one Markov chain of a posterior, with emcee's Metropolis-Hastings moves.

Its proposals are learnt from earlier draws, the *history*, and stay fixed within one stretch of steps.
Most are independent draws from a mixture of Student's t distributions. The others add the difference
of two earlier draws (ter Braak and Vrugt 2008). With a particle filter, the chain keeps each estimate
until it moves, which makes it exact in spite of the noise (Andrieu, Doucet and Holenstein 2010).
"""

import numpy as np
from scipy.cluster.vq import kmeans2

from experiments.fitting.charts import Chart, root_of_spread
from experiments.fitting.climbing import Expansion, Objective
from patchpop.arrays import Array
from patchpop.errors import ignoring_warnings

# This share of the proposals is independent of the present point.
_INDEPENDENT_SHARE = 0.75
# The t distributions have this many degrees of freedom, so that their tails cover the posterior's.
_FREEDOM = 8
# One of them spans the whole history and has this weight. The others each follow a part of it.
_WEIGHT_OF_WHOLE = 0.4
# There are up to this many parts, each with at least so many distinct draws for each parameter.
_MOST_PARTS, _DRAWS_PER_PARAMETER = 10, 25
# A jump is shortened by up to this factor, so that some fit even the narrowest part of a ridge.
_MOST_SHORTENING = 10
# The prior's derivatives come from differences with this step.
_DIFFERENCE = 1e-4


class Posterior(Objective):
    """The log-density of the posterior in coordinates, up to a constant."""

    def __init__(self, likelihood: Objective) -> None:
        self.likelihood, self.space = likelihood, likelihood.space

    def value(self, point: Array) -> float:
        if not self.space.holds(point):
            return -np.inf
        # A prior such as gamma(0.5, 1) is infinite at 0, which is no reason to stay there.
        prior = float(self.space.log_priors(point).sum())
        return prior + self.likelihood.value(point) if np.isfinite(prior) else -np.inf

    def expansion(self, point: Array, moving: Array, floor: float) -> Expansion:
        inner = np.clip(point, self.space.low + 2 * _DIFFERENCE, self.space.high - 2 * _DIFFERENCE)
        below, prior, above = self.space.log_priors(
            inner + _DIFFERENCE * np.array([[-1], [0], [1]])
        )
        found = self.likelihood.expansion(point, moving, floor - prior.sum())
        if found.gradient is None or not np.isfinite(prior).all():
            return Expansion(found.value + prior.sum())
        curvature = np.minimum(above - 2 * prior + below, 0) / _DIFFERENCE**2
        gradient = found.gradient + (above - below) / (2 * _DIFFERENCE)
        return Expansion(
            found.value + prior.sum(), gradient, found.information - np.diag(curvature)
        )


def advance(
    posterior: Posterior,
    point: Array,
    value: float | None,
    history: Array,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Take `steps` from `point`, whose `value` may be known. Return the points and their values."""
    import emcee  # It is slow to load, and only a posterior needs it.

    chart = Chart.fitted_to(history)
    charted = chart.of(history)
    mixture = _Mixture(charted, rng)

    def proposed(old: Array, position: Array, log_ratio: float) -> tuple[Array, Array]:
        """Return the point at a `position` in the chart, and the log-ratio of the two ways' chances."""
        new = chart.point_at(position)
        return new[None], np.array(
            [log_ratio + np.log(chart.slopes_at(old) / chart.slopes_at(new)).sum()]
        )

    def independent(points: Array, _: object) -> tuple[Array, Array]:
        position = mixture.draw(rng)
        return proposed(
            points[0],
            position,
            mixture.log_density(chart.of(points[0])) - mixture.log_density(position),
        )

    def by_difference(points: Array, _: object) -> tuple[Array, Array]:
        first, second = charted[rng.integers(len(charted), size=2)]
        # A factor of 2.38 over the root of twice the dimension suits a normal posterior best.
        factor = 2.38 / np.sqrt(2 * len(first)) * _MOST_SHORTENING ** -(rng.random() ** 2)
        return proposed(points[0], chart.of(points[0]) + factor * (first - second), 0.0)

    moves = [
        (emcee.moves.MHMove(independent), _INDEPENDENT_SHARE),
        (emcee.moves.MHMove(by_difference), 1 - _INDEPENDENT_SHARE),
    ]
    state = emcee.State(
        point[None],
        log_prob=np.array([posterior.value(point) if value is None else value]),
        random_state=np.random.RandomState(rng.integers(2**32)).get_state(),
    )
    # emcee prints whatever a density raises, and running out of time is no fault.
    sampler = emcee.EnsembleSampler(1, len(point), posterior.value, moves=moves)
    sampler.log_prob_fn = posterior.value
    with np.errstate(
        invalid="ignore"
    ):  # Two impossible points differ by NaN, and the move is refused.
        sampler.run_mcmc(state, steps, skip_initial_state_check=True)
    return sampler.get_chain()[:, 0], sampler.get_log_prob()[:, 0]


class _Mixture:
    """A mixture of multivariate t distributions that resembles the points in `history`."""

    def __init__(self, history: Array, rng: np.random.Generator) -> None:
        count = history.shape[1]
        least = _DRAWS_PER_PARAMETER * count
        parts, wanted = [], min(_MOST_PARTS, len(np.unique(history, axis=0)) // (2 * least))
        if wanted > 1:
            whitened = np.linalg.solve(root_of_spread(history), history.T).T
            with ignoring_warnings("One of the clusters is empty"):
                labels = kmeans2(whitened, wanted, minit="++", seed=rng)[1]
            parts = [history[labels == label] for label in range(wanted)]
            parts = [part for part in parts if len(np.unique(part, axis=0)) >= least]
        sizes = np.array([len(part) for part in parts])
        weights = np.append(_WEIGHT_OF_WHOLE, (1 - _WEIGHT_OF_WHOLE) * sizes / max(sizes.sum(), 1))
        self._weights = weights / weights.sum()
        self._means = np.array([part.mean(axis=0) for part in (history, *parts)])
        self._roots = np.array([root_of_spread(part) for part in (history, *parts)])
        self._inverses = np.linalg.inv(self._roots)
        self._heights = np.log(self._weights) - np.linalg.slogdet(self._roots)[1]

    def draw(self, rng: np.random.Generator) -> Array:
        part = rng.choice(len(self._weights), p=self._weights)
        scatter = rng.standard_normal(self._means.shape[1]) * np.sqrt(
            _FREEDOM / rng.chisquare(_FREEDOM)
        )
        return self._means[part] + self._roots[part] @ scatter

    def log_density(self, point: Array) -> float:
        """Return the log-density at `point`, up to a constant."""
        squares = (np.einsum("pij,pj->pi", self._inverses, point - self._means) ** 2).sum(axis=1)
        return np.logaddexp.reduce(
            self._heights - (_FREEDOM + len(point)) / 2 * np.log1p(squares / _FREEDOM)
        )
