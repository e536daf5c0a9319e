"""The public call: does a rare population grow, and which patches does that rest on?"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import brentq

from meanfield.aggregation.totals import Aggregation, aggregate, unpack
from meanfield.invasion import residents
from meanfield.invasion.answer import Growth
from meanfield.invasion.colonies import Colonies, LastingColony, NoColonyNumber, colonies_of
from meanfield.invasion.floquet import floquet_mode
from meanfield.invasion.linearised import Linear, RareSystem
from meanfield.invasion.periods import period_of, repeating
from meanfield.markov.classes import downstream
from meanfield.markov.perron import Mode, leading_mode
from patchpop.arrays import Array
from patchpop.errors import InputError, listed, quietly, within
from patchpop.model_file import ModelLike
from patchpop.model.core import Model
from patchpop.model.lowered.slips import without_slips


def growth(
    model: ModelLike | Aggregation,
    *,
    species: str | Sequence[str] | None = None,
    aggregated: bool = False,
) -> Growth:
    """Say whether some species grow when rare, with the others at their stable state without them.

    Parameters
    ----------
    model
        A `Model`, a model file, an SBML file, or a bundled model's name.
    species
        Those that are rare together, as a list or as in "I,E". By default all.
    aggregated
        Whether it is the aggregated ODE, in place of the full one.

    Returns
    -------
    Growth
        The growth rate, R0, the colony number, a verdict, and a ranking of the patches.

    Examples
    --------
    >>> round(growth("two-patch-logistic", aggregated=True).growth_rate, 6)
    3.25
    """
    given, aggregated, _ = unpack(model, aggregated, 0)
    with within(given.source):
        rare = _indices(given, species)
    steady, period = _steady(given, aggregated)
    system = RareSystem(steady.for_aggregation() if aggregated else steady, rare, aggregated)
    system.check_closed(steady.until * (np.arange(1, 25) * 0.6180339887 % 1))
    state, others = _others(steady, system, period)
    system.check_linear(0.0, state)
    notes, colonies, number = _left_out(given), None, None
    is_partial, is_lasting = bool(notes), False
    if period:
        mode = floquet_mode(system, others)
        notes.append("Shares and importances are means over one period. R0 needs constant rates.")
    else:
        linear = system.at(0.0, state)
        mode = _by_cell(linear, leading_mode(linear.matrix))
        number = _basic_reproduction_number(linear, notes)
        if mode.value > 0 and _is_out_of_reach(given, system, linear, mode):
            notes.append(
                "Nobody can get from where the model starts to the patches that give this growth."
            )
            is_partial = True
    try:
        colonies = _colonies(steady, rare, aggregated, period)
    except NoColonyNumber as reason:
        notes.append(f"There is no colony number, since {reason}.")
        is_lasting = isinstance(reason, LastingColony)
    if given.is_removed.any():
        note = f"Removed: {listed(np.array(list(given.patches))[given.is_removed].tolist(), 5)}."
        if any(move.kernel is None for own in given.species.values() for move in own.moves):
            note += (
                " Without a `kernel`, fewer leave the patches that they were linked to, which can raise "
                "these figures. Compare runs too."
            )
        notes.append(note)
    if mode.ties > 1:
        notes.append(
            f"{mode.ties:,} separate groups have this same growth rate, so they share the importance, by "
            "their numbers of patches."
        )
    table, places = _ranked(system, mode, colonies), len(set(system.patches.tolist()))
    caveat = ""
    if 0 < len(leading := table["patch"][table["importance"] > 0]) < places / 2:
        caveat = (
            f"The growth rate is that of {len(leading):,} of the {places:,} patches ({listed(leading, 5)}), "
            "since no other has a way both to them and back."
        )
        notes.append(f"{caveat} To rank the rest, put those in `removed`.")
    if mode.error > 1e-6 * (abs(mode.value) + 1 / given.until):
        hint = " For the limit of fast moves, give --aggregated." * (given.epsilon < 1e-4)
        notes.append(f"The growth rate is known to within {mode.error:.1g}.{hint}")
    if mode.value < -mode.error:
        notes.append(
            "A population that is already large may still last, if it does better than a small one, as "
            "when mates are scarce or a fixed number is harvested."
        )
    if species is None and len(rare) > 1:
        notes.append(
            "All species are rare here. To ask whether one invades the rest, give --species."
        )
    names = list(given.species)
    totals = {names[s]: float(state[s].sum()) for s in range(len(names)) if s not in rare}
    return Growth(
        model=given,
        species=tuple(names[s] for s in rare),
        aggregated=aggregated,
        growth_rate=float(mode.value),
        error=float(mode.error),
        period=period,
        R0=number,
        residents=totals if system.reads_others else {},
        table=table,
        notes=notes,
        _colonies=colonies,
        _is_partial=is_partial,
        _is_lasting=is_lasting,
        _caveat=caveat,
    )


def _indices(model: Model, species: Any) -> list[int]:
    names = species.split(",") if isinstance(species, str) else species
    if names is not None and not (isinstance(names, Sequence) and names):
        raise InputError(f'species lists names, as in "I,E", not {species!r}.')
    found: set[int] = set()
    for name in (str(each).strip() for each in names or model.species):
        if name in model.totals:
            found.update(np.flatnonzero(model.total_weights[name].any(axis=1)).tolist())
        else:
            found.add(model.scope.species_index(name))
    return sorted(found)


@without_slips()
def _steady(model: Model, aggregated: bool) -> tuple[Model, float | None]:
    """Without what is random or happens once, and ending after one period if it has one."""
    if model.traits:
        raise InputError(
            f"{model.source}: growth takes no {model.kinds_of_traits}. Write each type or stage as a "
            "species; or use `solve` from a small start."
        )
    if model.signed.any():
        raise InputError(
            f"{model.source}: growth takes no signed species or rate rule. Use `solve`."
        )
    for number, part in enumerate(model.interventions, 1):
        if part.every is not None and (
            name := min(part.set.keys() & {*model.parameters}, default="")
        ):
            raise InputError(
                f"{model.source}: interventions[{number}] keeps setting {name}, which growth cannot "
                f'follow. Write it as a season, as in {name} = "2 if mod(t, 1) < 0.5 else 0".'
            )
    with quietly():
        steady = replace(model, observed=None) if model.observed else model
        steady = repeating(
            steady.deterministic() if model.noises or model.has_random_environment else steady
        )
        if period := period_of(steady):
            steady = replace(steady, until=period)
    if aggregated:
        reduced = aggregate(steady)  # it raises if aggregation does not apply
        if not all(total.group for total in reduced._totals):
            raise InputError(
                f"{model.source}: growth aggregates fast moves alone. Leave out --aggregated, and give "
                "a small --epsilon."
            )
        reduced.warn_of_doubts()
    return steady, period


def _others(
    model: Model, system: RareSystem, period: float | None
) -> tuple[Array, Callable[[Array], Any]]:
    """Their stable state, and their densities at any times of a period."""
    state = np.zeros(model.initial.shape)
    if system.reads_others:
        state = residents.settled(model, system.rare, system.aggregated, period)

    def at(times: Array) -> Any:
        if not (state.any() and len(times)):
            return [state] * len(times)
        return residents.followed(model, state, times, system.aggregated)

    return state, at


def _left_out(model: Model) -> list[str]:
    once = [
        f"interventions[{n}]" for n, part in enumerate(model.interventions, 1) if part.every is None
    ]
    notes = [
        "Noise is left out, and random parameters are at their means, which overstates growth."
    ]
    return notes * bool(model.noises or model.random) + [
        f"Left out, since only interventions with `every` count here: {listed(once)}."
    ] * bool(once)


def _is_out_of_reach(model: Model, system: RareSystem, linear: Linear, mode: Mode) -> bool:
    starts = model.initial.ravel()[system.cells] @ linear.gather > 0
    reached = downstream(sparse.csr_array(linear.matrix > 0) * 1.0, starts) @ linear.spread
    return bool(starts.any()) and not mode.importance[reached > 0].any()


def _by_cell(linear: Linear, mode: Mode) -> Mode:
    return mode._replace(
        shares=mode.shares @ linear.spread, importance=mode.importance @ linear.spread
    )


def _basic_reproduction_number(linear: Linear, notes: list[str]) -> float | None:
    """The next-generation matrix has the radius R0 where births over R0 just balance the losses."""
    births, losses = map(sparse.csr_array, (linear.births, linear.matrix - linear.births))
    if births.nnz and births.min() < 0:
        notes.append("There is no R0, since a rate of births is negative. Write the deaths apart.")
        return None
    if not (births.nnz and births.max()):
        return 0.0
    # Losses add up exactly but for rounding in the subtraction above.
    floor = 1e-13 * births.max()
    if (without := leading_mode(losses)).value > -without.error - floor:
        notes.append("There is no R0, since some never die while they are rare.")
        return None
    own = births.diagonal()
    if (own > 1e-6 * own.max()).all() and births.count_nonzero() == len(own):
        return -1 / leading_mode(sparse.diags_array(1 / own) @ losses).value

    def rate(logarithm: float) -> float:
        return leading_mode(births * np.exp(-logarithm) + losses).value

    low, high = -1.0, 1.0
    while rate(high) > 0:
        low, high = high, 4 * high
    while rate(low) < 0:
        if low < -60:
            return 0.0
        low, high = 4 * low, low
    return float(np.exp(brentq(rate, low, high, xtol=1e-11)))


def _colonies(model: Model, rare: list[int], aggregated: bool, period: float | None) -> Colonies:
    obstacles = {
        "an aggregated population has no separate colonies": aggregated,
        "it needs constant rates and no pulses": period,
        "it is for one species at a time": len(rare) > 1,
    }
    for reason in (reason for reason, applies in obstacles.items() if applies):
        raise NoColonyNumber(reason)
    return colonies_of(model, rare[0])


def _ranked(system: RareSystem, mode: Mode, colonies: Colonies | None) -> pd.DataFrame:
    names = list(system.model.patches)
    share, importance = (
        np.bincount(system.patches, each, len(names)) for each in (mode.shares, mode.importance)
    )
    columns = {"patch": names, "share": share, "importance": importance}
    if colonies:
        columns |= {"colony_importance": colonies.importance, "colony_lifetime": colonies.lifetimes}
    order = np.argsort([-float(f"{each:.10g}") for each in importance], kind="stable")
    return pd.DataFrame(columns).iloc[order].reset_index(drop=True)
