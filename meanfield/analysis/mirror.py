"""This module makes mirror images of a model, in which some species have the opposite sign.

A *signed* species is a quantity that may be negative. The search for equilibria covers only states
that are not negative, so an equilibrium with negative values is found as a positive one of a mirror
image.
"""

import itertools
from dataclasses import replace

import numpy as np

from patchpop.arrays import Array
from patchpop.model.core import Model
from patchpop.model.lowered.slips import without_slips

# Each signed species doubles the number of searches, so at most this many are mirrored.
_MOST_SIGNED = 4


@without_slips()  # The user did not write the images, so they get no warnings of likely mistakes.
def mirror_images(model: Model) -> tuple[list[tuple[Model, Array]], bool]:
    """Return the mirror images of `model`, and whether they cover every choice of signs.

    Each image is a model, paired with an array that is -1 for each negated species and 1 for the
    others. The first is `model` itself.

    Mirroring needs one patch and few signed species. Each process that involves a signed species
    must have no reactants and change that species alone, as an SBML rate rule does. Any other model
    is returned alone.
    """
    signed = [name for name, each in model.species.items() if each.signed]
    changing = (p for p in model.processes if model.signed[[*p.reactants, *p.changes]].any())
    is_plain = all(not p.reactants and len(p.changes) == 1 for p in changing)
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

    The old name becomes an output (a named expression) for minus the new species, so that the rates
    can still use it. Interventions, named totals and observations are left out.
    """
    longest = max(map(len, (*model.species, *model.parameters, *model.outputs)))
    # Underscores pad each new name to a length of its own, beyond those in use, so that none clash.
    new_names = {name: name.ljust(longest + 1 + at, "_") for at, name in enumerate(names)}
    # The reactions are the last of the model's processes, in the same order.
    reactions = []
    for part, process in zip(
        model.reactions, model.processes[-len(model.reactions) :], strict=False
    ):
        species, count = next(iter(process.changes.items()), (0, 0))
        name = list(model.species)[species]
        if count and name in new_names:
            part = replace(part, equation=f"-> {new_names[name]}", rate=f"-{count} * ({part.rate})")
        reactions.append(part)
    return replace(
        model,
        species={
            new_names.get(name, name): replace(part, initial=-start if name in new_names else start)
            for (name, part), start in zip(model.species.items(), model.initial, strict=True)
        },
        reactions=reactions,
        outputs={**model.outputs, **{name: f"-{new_name}" for name, new_name in new_names.items()}},
        interventions=(),
        totals={},
        observed=None,
    )
