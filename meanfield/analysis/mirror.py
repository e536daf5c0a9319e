"""Make mirror images of a model, in which species that may be negative have the opposite sign.

The search for equilibria takes no negative densities, so it finds those in a mirror image.
"""

import itertools
from dataclasses import replace

import numpy as np

from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.lowered.slips import without_slips

# Each signed species doubles the number of searches, so at most this many are mirrored.
_MOST_SIGNED = 4


@without_slips()
def mirror_images(model: Model) -> tuple[list[tuple[Model, Array]], bool]:
    """Return pairs of a model and its species' signs, and whether they cover every choice of signs.

    Mirroring needs one patch and few signed species, which are changed only as by a rate rule. Any
    other model is returned alone.
    """
    signed = [name for name, each in model.species.items() if each.signed]
    changing = (p for p in model.processes if model.signed[[*p.reactants, *p.changes]].any())
    is_plain = all(not p.reactants and len(p.changes) == 1 for p in changing)  # as in a rate rule
    if not (is_plain and len(signed) <= _MOST_SIGNED and len(model.patches) == 1):
        return [(model, np.ones(len(model.species)))], False
    choices = (c for n in range(len(signed) + 1) for c in itertools.combinations(signed, n))
    images = []
    for negated in choices:
        image = _mirrored(model, negated) if negated else model
        signs = np.where([name in negated for name in model.species], -1.0, 1.0)
        images.append((image, signs))
    return images, True


def _mirrored(model: Model, names: tuple[str, ...]) -> Model:
    """Return the model with each species in `names` replaced by a new one that is its negative.

    The old name becomes an output, so that the rates can still use it.
    """
    taken = max(map(len, (*model.species, *model.parameters, *model.outputs)))
    new = {name: name.ljust(taken + 1 + at, "_") for at, name in enumerate(names)}
    reactions = []
    for part, process in zip(
        model.reactions, model.processes[-len(model.reactions) :], strict=False
    ):
        species, count = next(iter(process.changes.items()), (0, 0))
        name = list(model.species)[species]
        if count and name in new:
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
