"""The same model, written in other units or in another order."""

import copy
import itertools
import re

import numpy as np

from patchpop import Model


def _rewritten(model, rate, flux=None):
    """Its content, with `rate` applied to the text of each rate, and then `flux` to reactions'."""
    content = copy.deepcopy(model.to_dict())
    for species in content["species"].values():
        species |= {key: rate(str(species[key])) for key in ("birth", "death") if key in species}
        for move in species.get("moves", ()):
            move["rate"] = rate(str(move["rate"]))
    for table in (*content.get("predation", ()), *content.get("reactions", ())):
        table["rate"] = rate(str(table["rate"]))
    for table in content.get("reactions", ()) if flux else ():
        table["rate"] = flux(table["rate"])
    content.pop("outputs", None)
    return content


def _each_density(model, replacement):
    name = rf"\b(?:{'|'.join(model.species)})\b"
    forms = rf"total\(others\({name}\)\)|(?:total|others|dest)\({name}\)|{name}(?:\[\w+\])?"
    return lambda text: re.sub(forms, lambda found: replacement(found[0]), text)


def _starting(content, density):
    for species, row in zip(content["species"].values(), density, strict=True):
        species["initial"] = row.tolist()
    return Model.from_dict(content)


def in_density_unit(model, factor):
    """Every density is `factor` times as large."""
    rate = _each_density(model, lambda read: f"({read} / {factor})")
    content = _rewritten(model, rate, lambda text: f"({text}) * {factor}")
    return _starting(content | {"size": model.size / factor}, model.initial * factor)


def in_time_unit(model, factor):
    """Every time is `factor` times as long."""

    def later(text):
        return re.sub(r"\bt\b", f"(t / {factor})", text) if isinstance(text, str) else text

    content = _rewritten(model, lambda text: f"({later(text)}) / {factor}")
    content["parameters"] = {name: later(each) for name, each in content["parameters"].items()}
    return Model.from_dict(content | {"until": model.until * factor})


def in_reverse_order(model):
    """Of both species and patches."""
    content = _rewritten(model, str)
    content["patches"] = list(model.patches)[::-1]
    content["species"] = dict(reversed(content["species"].items()))
    for name, value in content["parameters"].items():
        content["parameters"][name] = value[::-1] if isinstance(value, list) else value
    return _starting(content, model.initial[::-1, ::-1])


def with_last_patch_halved(model):
    """Each half holds half as many at the same crowding, and the halves mix well."""
    last = model.patches[-1]

    def crowding(read):
        if read.endswith(f"[{last}]"):
            return f"({read} + {read.replace(f'[{last}]', '[half]')})"
        if read.startswith("total") or read.endswith("]"):
            return read
        return f"({read} * {'dest(parts)' if read.startswith('dest') else 'parts'})"

    content = _rewritten(model, _each_density(model, crowding), lambda text: f"({text}) / parts")
    content["patches"] = [*model.patches, "half"]
    for name, value in content["parameters"].items():
        content["parameters"][name] = [*value, value[-1]] if isinstance(value, list) else value
    content["parameters"]["parts"] = parts = [1] * (len(model.patches) - 1) + [2, 2]
    for species in content["species"].values():
        moves = species.setdefault("moves", [])
        for move in list(moves):
            if move["to"] == last:
                move["rate"] = f"({move['rate']}) / 2"
            moves += [move | {end: "half"} for end in ("from", "to") if move[end] == last]
        if last in species.get("lives_in", [last]):
            moves += [{"from": a, "to": b, "rate": 2} for a, b in ((last, "half"), ("half", last))]
        if last in species.get("lives_in", []):
            species["lives_in"].append("half")
    return _starting(content, np.column_stack([model.initial, model.initial[:, -1]]) / parts)


def random_model(seed):
    """One to three species on two or three patches: a food chain with competition and a supply."""
    rng = np.random.default_rng(seed)
    patches, names = list("abc")[: rng.integers(2, 4)], list("XYZ")[: 1 + seed % 3]

    def number(low, high, count=None):
        return np.round(rng.uniform(low, high, count), 2).tolist()

    def moves(push):
        links = zip(patches, [*patches[1:], patches[0]], strict=True)
        return [
            {"from": a, "to": b, "rate": f"{number(0.5, 2)}{push * (a == 'a')}"} for a, b in links
        ]

    crowded = rng.choice(["", " + X / 2", f" + {names[-1]}^2 / 4"])
    losses = rng.choice(["", " + 0.8 * X / (0.1 + X^2)"]) if len(names) == 1 else ""
    species = {"X": {"birth": "r", "death": f"r * others(X) / K{losses}", "moves": moves(crowded)}}
    species |= {name: {"death": number(0.1, 0.3), "moves": moves("")} for name in names[1:]}
    for table in species.values():
        table["initial"] = number(0.5, 1.5, len(patches))
    responses = ["{0} / (1 + {0})", "{0} / 2", "{0} / (1 + {0} + others({1}))", "1 - exp(-{0})"]
    predation = [
        {
            "predator": predator,
            "prey": prey,
            "rate": str(rng.choice(responses)).format(prey, predator),
            "conversion": number(0.4, 0.9),
        }
        for prey, predator in itertools.pairwise(names)
    ]
    return Model.from_dict(
        {
            "patches": patches,
            "epsilon": 0.1,
            "size": 100,
            "until": 15,
            "parameters": {"r": number(0.5, 1.5, len(patches)), "K": number(2, 5)},
            "species": species,
            "predation": predation,
            "reactions": [{"equation": "-> X", "rate": 0.02}] * int(rng.integers(2)),
        }
    )
