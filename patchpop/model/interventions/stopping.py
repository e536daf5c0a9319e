"""What a run's `stop` means: the extinction of some species or sums, or else a condition.

A *sum* is an entry of the model's `totals`, such as "J + A".
"""

from collections.abc import Mapping

from patchpop.arrays import Array
from patchpop.model.lowered.model import LoweredModel
from patchpop.model.written.dependencies import used_by


def named_in(model: LoweredModel, stop: str | None) -> list[str]:
    """Return the species and sums whose extinction ends a run.

    `stop` is a list of names with commas, or "extinction" for all species. A condition, or None,
    gives an empty list.
    """
    names = [name.strip() for name in (stop or "").split(",")]
    known = {*model.species, *model.totals}
    if names == ["extinction"] and "extinction" not in known:
        return list(model.species)
    return names if known.issuperset(names) else []


def read_by(model: LoweredModel, condition: str) -> set[str]:
    """Return the species that a condition reads, and the sums that hold any of those."""
    definitions: Mapping[str, object] = {**model.totals, **model.outputs, **model.parameters}
    species = used_by([condition], definitions) & model.species.keys()
    sums = {name for name in model.totals if used_by([name], model.totals) & species}
    return species | sums


def sums_of_whole_species(model: LoweredModel) -> dict[str, Array]:
    """Return the sums that count each of their species in every patch where it can live.

    The result maps each such sum's name to a mask of the species that it counts.
    """
    sums: dict[str, Array] = {}
    for name, weights in model.total_weights.items():
        counted = weights.sum(axis=1) > 0
        if ((weights != 0) == model.home)[counted].all():
            sums[name] = counted
    return sums
