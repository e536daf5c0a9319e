"""The search for equilibria takes positive densities, so a signed species is searched in a mirror too."""

import itertools
from dataclasses import replace

import numpy as np

from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.lowered.slips import without_slips

_MOST_SIGNED = 4


@without_slips()
def mirror_images(model: Model) -> tuple[list[tuple[Model, Array]], bool]:
    """The model with each choice of signs for its species, and whether those are all the choices."""
    signed = [name for name, each in model.species.items() if each.signed]
    changing = (p for p in model.processes if model.signed[[*p.reactants, *p.changes]].any())
    is_plain = all(not p.reactants and len(p.changes) == 1 for p in changing)  # as in a rate rule
    if not (is_plain and len(signed) <= _MOST_SIGNED and len(model.patches) == 1):
        return [(model, np.ones(len(model.species)))], False
    choices = (c for n in range(len(signed) + 1) for c in itertools.combinations(signed, n))
    return [
        (_mirrored(model, c) if c else model, np.where([s in c for s in model.species], -1.0, 1.0))
        for c in choices
    ], True


def _mirrored(model: Model, names: tuple[str, ...]) -> Model:
    """Each of these becomes an output: the negative of a new species."""
    taken = max(map(len, (*model.species, *model.parameters, *model.outputs)))
    new = {name: name.ljust(taken + 1 + at, "_") for at, name in enumerate(names)}
    reactions = []
    for part, process in zip(
        model.reactions, model.processes[-len(model.reactions) :], strict=False
    ):
        species, count = next(iter(process.changes.items()), (0, 0))
        if count and (name := list(model.species)[species]) in new:
            part = replace(part, equation=f"-> {new[name]}", rate=f"-{count} * ({part.rate})")
        reactions.append(part)
    return replace(
        model,
        species={
            new.get(name, name): replace(part, initial=-start if name in new else start)
            for (name, part), start in zip(model.species.items(), model.initial, strict=True)
        },
        reactions=reactions,
        outputs={**model.outputs, **{name: f"-{own}" for name, own in new.items()}},
        interventions=(),
        totals={},
        observed=None,
    )
