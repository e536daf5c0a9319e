"""GTH elimination for thousands of states. As in `meanfield.markov.gth`, nothing is subtracted."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from meanfield.markov.classes import communicating_classes
from meanfield.markov.gth import GTHElimination
from patchpop.arrays import Array


class Stationary(NamedTuple):
    closed: list[Array]  # each group's states
    shares: Any  # sparse [group, state]
    absorption: Any  # sparse [group, state]: the probability of ending in the group


def stationary(rates: Any, home: Array) -> Stationary:
    """From sparse `rates[from, to]`, on the states that `home` marks."""
    rates = _without_diagonal(rates)
    component, is_closed = communicating_classes(rates)
    inside = np.flatnonzero(home & is_closed[component])
    _, first, label = np.unique(component[inside], return_index=True, return_inverse=True)
    group = np.argsort(np.argsort(first))[label]  # numbered in the order of their first states
    shape = (len(first), len(home))
    own = rates[inside][:, inside]
    with np.errstate(all="ignore"):
        weights = _balanced(own, group)
        if weights is None:
            weights = _weights(own)
        shares = weights / np.bincount(group, weights)[group]
        members = sparse.csr_array((np.ones(len(inside)), (group, inside)), shape)
        absorption = _absorption(rates, home & (members.sum(axis=0) == 0), members)
    closed = np.split(inside[np.argsort(group, kind="stable")], np.bincount(group).cumsum()[:-1])
    return Stationary(closed, sparse.csr_array((shares, (group, inside)), shape), absorption)


def _balanced(rates: Any, group: Array) -> Array | None:
    """The weights, if each link's flow equals the flow back. Most landscapes are so, and it is quick."""
    back, count = rates.T.tocsr(), len(group)
    for matrix in (rates, back):
        matrix.sort_indices()
    if not (
        np.array_equal(rates.indptr, back.indptr) and np.array_equal(rates.indices, back.indices)
    ):
        return None
    starts, ends = rates.nonzero()
    steps, roots = np.log(rates.data) - np.log(back.data), np.unique(group, return_index=True)[1]
    joined = (np.append(starts, np.full(len(roots), count)), np.append(ends, roots))
    forest = sparse.csr_array((np.ones(len(joined[0])), joined), (count + 1,) * 2)
    parent = breadth_first_order(forest, count)[1]
    parent[count], logs = count, np.zeros(count + 1)
    logs[ends[parent[ends] == starts]] = steps[parent[ends] == starts]
    while (parent != count).any():  # each pass doubles the length of the paths summed
        logs, parent = logs + logs[parent], parent[parent]
    if np.abs(logs[starts] + steps - logs[ends]).max(initial=0) > 1e-12 * (10 + np.abs(logs).max()):
        return None
    highest = np.full(len(roots), -np.inf)
    np.maximum.at(highest, group, logs[:-1])
    return np.exp(logs[:-1] - highest[group])


def _weights(rates: Any) -> Array:
    rounds = []
    while rates.nnz and not _is_dense(rates):
        gone = _unlinked(rates, np.diff(rates.indptr) > 0)
        rates, held, _ = _bypassed(rates, gone)
        rounds.append((gone, held))
    weights, linked = np.ones(rates.shape[0]), np.diff(rates.indptr) > 0
    if linked.any():
        dense = rates[linked][:, linked].toarray()
        weights[linked] = GTHElimination(dense > 0, linked[linked]).stationary(dense)[0].sum(axis=0)
    for gone, held in rounds[::-1]:
        weights, kept = np.zeros(len(gone)), weights
        weights[~gone], weights[gone] = kept, kept @ held
    return weights


def _absorption(rates: Any, passed: Array, members: Any) -> Any:
    if not passed.any() or members.shape[0] == 1:
        return members + sparse.csr_array(passed[None] * 1.0) if passed.any() else members
    rates = _without_diagonal(sparse.diags_array(passed * 1.0) @ rates)
    ending = members.T.tocsr()
    rounds = []
    while passed.any():
        gone = _unlinked(rates, passed)
        rates, _, onward = _bypassed(rates, gone)
        passed, ending = passed[~gone], ending[~gone]
        rounds.append((gone, onward))
    for gone, onward in rounds[::-1]:
        order = np.argsort(np.argsort(gone, kind="stable"))
        ending = sparse.vstack([ending, onward @ ending], format="csr")[order]
    return ending.T.tocsr()


def _is_dense(rates: Any) -> bool:
    return bool(rates.nnz > 0.3 * np.count_nonzero(np.diff(rates.indptr)) ** 2)


def _unlinked(rates: Any, allowed: Array) -> Array:
    """States with few links and none between them, which can be bypassed together."""
    both = (rates + rates.T > 0).tocsr()
    ties = np.random.default_rng(0).random(len(allowed))
    priority = allowed / (1 + np.diff(both.indptr) + ties)
    return allowed & (
        priority > both.multiply(priority[None]).tocsr().max(axis=1).toarray().ravel()
    )


def _bypassed(rates: Any, gone: Array) -> tuple[Any, Any, Any]:
    """The rates among the rest; the time spent in those gone per unit in the rest; where they lead."""
    outflow, staying = rates[gone][:, ~gone], rates[~gone]
    stay = sparse.diags_array(1 / outflow.sum(axis=1))
    inflow, onward = staying[:, gone], stay @ outflow
    return _without_diagonal(staying[:, ~gone] + inflow @ onward), inflow @ stay, onward


def _without_diagonal(rates: Any) -> Any:
    entries = sparse.coo_array(rates)
    kept = (entries.row != entries.col) & (entries.data > 0)
    return sparse.csr_array(
        (entries.data[kept], (entries.row[kept], entries.col[kept])), rates.shape
    )
