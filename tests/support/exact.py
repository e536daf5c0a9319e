"""Exact answers that share no code with the product, and tests of samples against them."""

from collections import Counter

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

# Each statistical check fails a correct engine with this chance.
ALPHA = 1e-4
Z = stats.norm.isf(ALPHA / 2)


def master_equation(start, transitions, time, most=np.inf):
    """{state: chance} at `time`. `transitions(*state)` yields (rate, next state).

    States that add up to more than `most` are cut off, which must lose next to nothing.
    """
    index, states, entries = {start: 0}, [start], []
    for row, state in enumerate(states):
        for rate, after in transitions(*state):
            if rate > 0:
                entries.append((-rate, row, row))
                if sum(after) <= most:
                    if after not in index:
                        index[after] = len(states)
                        states.append(after)
                    entries.append((rate, index[after], row))
    rates, rows, columns = zip(*entries, strict=True)
    generator = sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)
    chances = expm_multiply(generator * time, np.eye(1, len(states))[0])
    assert chances.sum() > 1 - 1e-6
    return dict(zip(states, chances, strict=True))


def fit(samples, chances):
    """The chi-square p-value of sampled states, with the rare states pooled."""
    seen = Counter(map(tuple, np.reshape(samples, (len(samples), -1)).tolist()))
    if not seen.keys() <= chances.keys():
        return 0.0
    common = [state for state, chance in chances.items() if chance * len(samples) >= 10]
    observed = np.array([seen[state] for state in common])
    expected = np.array([chances[state] for state in common]) * len(samples)
    rest = len(samples) - expected.sum()
    if rest > 1e-3:
        observed = np.append(observed, len(samples) - observed.sum())
        expected = np.append(expected, rest)
    return stats.chi2.sf(((observed - expected) ** 2 / expected).sum(), len(expected) - 1)


def mean_z(values, mean):
    """The normal score of Student's test."""
    return stats.norm.isf(stats.ttest_1samp(np.asarray(values, dtype=float), mean).pvalue / 2)


def moment_z(values, mean, sd):
    """The larger z-score, of the mean and of the variance."""
    return max(mean_z(values, mean), mean_z((np.asarray(values) - mean) ** 2, sd**2))


def final(runs):
    return runs.counts.values[:, -1]
