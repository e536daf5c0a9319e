"""All that a user's program can rely on, as one fact to a line.

As a script, it pins the patchpop that Python finds: it writes those facts to the folder that it is
given, with a saved result of each kind and the tables that each gives.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import typer
import xarray as xr

import experiments
import ibm
import meanfield
import patchpop

_LOGISTIC = ["two-patch-logistic", "--until", "2"]
_FEW_RUNS = ["--replicates", "2", "--seed", "1"]
_TABLES = "individuals histories paths traits occupancy occupied extinctions survival"
_COMMANDS = {
    "run": ["run", *_LOGISTIC, *_FEW_RUNS, "--out", "run.csv", "--out", "run.nc"],
    "run with traits": [
        *("run", "random-growth", "--until", "1", "--size", "1", *_FEW_RUNS, "--out", "traits.nc"),
        *(word for name in _TABLES.split() for word in (f"--{name}", f"{name}-table.csv")),
    ],
    "solve": ["solve", *_LOGISTIC, "--out", "solve.csv", "--out", "solve.nc"],
    "aggregate": ["aggregate", "two-patch-logistic"],
    "aggregate predation": ["aggregate", "holling-crowded-prey"],
    "equilibria": ["equilibria", "plankton", "--aggregated", "--out", "equilibria.csv"],
    "bifurcate": ["bifurcate", "plankton", "--aggregated", "--vary", "K=1:9", "--out", "K.csv"],
    "map": ["bifurcate", *_LOGISTIC, "--vary", "K=1:9:2", "--vary", "r=1:2:2", "--out", "map.csv"],
    "sweep": [
        *("sweep", *_LOGISTIC, *_FEW_RUNS, "--vary", "K=20,50"),
        *("--out", "sweep.nc", "--out", "sweep.csv"),
    ],
    "validate": ["validate", "two-patch-logistic", "--seed", "1", "--budget", "5"],
    "models": ["models"],
    "growth": ["growth", "river", "--out", "growth.csv"],
    "growth with pulses": ["growth", "river-trout", "--aggregated"],
    "diagram": [
        *("bifurcate", "plankton", "--aggregated", "--vary", "K=1:9", "--out", "diagram.nc"),
    ],
    "saved map": [
        *("bifurcate", *_LOGISTIC, "--vary", "K=1:9:2", "--vary", "r=1:2:2", "--out", "map.nc"),
    ],
    "first order": ["solve", *_LOGISTIC, "--aggregated", "--order", "1", "--out", "order.nc"],
    "scenarios": [
        *("sweep", *_LOGISTIC, *_FEW_RUNS, "--table", "plans.txt", "--out", "scenarios.nc"),
    ],
    "surveys": [
        *("run", "surveyed.toml", *_FEW_RUNS, "--out", "surveyed.nc"),
        *("--surveys", "surveys-table.csv"),
    ],
    "run with age": ["run", "aged.toml", *_FEW_RUNS, "--points", "5", "--out", "aged.nc"],
    "solve with age": ["solve", "aged.toml", "--points", "5", "--out", "aged-solution.nc"],
    "run with pulses": [
        *("run", "river-trout", "--until", "2", "--size", "10", "--points", "5", *_FEW_RUNS),
        *("--out", "pulses.nc"),
    ],
}
# These are the files that the commands read.
_INPUTS = {
    "plans.txt": "scenario,K*\nas now,1\ndrought,0.5\n",
    "nests.txt": "Patch,Year,Nests\na,2000,5\nb,2000,2\na,2002,7\nb,2003,0\n",
    "surveyed.toml": """
        patches = ["a", "b"]
        until = 3
        [species.N]
        birth = 1
        death = "0.5 + others(N) / 20"
        moves = [{ to = "all", rate = 1 }]
        [observed]
        file = "nests.txt"
        patch = "Patch"
        time = "Year"
        origin = 2000
        columns = { N = "Nests" }
        kind = "count"
        start = true
    """,
    "aged.toml": """
        size = 10
        until = 2
        [species.N]
        initial = 1
        initial_age = "exponential(2)"
        birth = "2 if 1 <= age < 3 else 0"
        death = "0.05 * exp(0.3 * age) + 0.1 * others(N)"
    """,
}
# These tables are kept with the saved results, to show that later releases read the same from them.
_KEPT_TABLES = {
    "traits": ["individuals", "paths", "occupancy", "occupied"],
    "pulses": ["extinctions", "survival", "patches"],
    "sweep": ["points", "extinctions"],
    "scenarios": ["points", "patches"],
    "surveyed": ["surveys"],
    "aged": ["traits"],
}
DIAGRAMS = ("diagram", "map")


def names():
    """Exported names, with their arguments and attributes."""
    for package in (patchpop, ibm, meanfield, experiments):
        for name in dir(package) if package is patchpop else package.__all__:
            label, thing = f"{package.__name__}.{name}", getattr(package, name)
            yield label
            if inspect.isclass(thing):
                yield from _members(label, thing)
            # Users build models and agents. Other classes are results, which they only read.
            if callable(thing) and (package in (patchpop, ibm) or not inspect.isclass(thing)):
                yield from _arguments(label, thing)


def parts():
    """The attributes of objects that public calls hand out."""
    model, hunt = patchpop.load("random-growth"), patchpop.aggregate("holling-crowded-prey")
    logistic = patchpop.aggregate("two-patch-logistic")
    agents = ibm.AgentModel("two-patch-logistic", seed=1)
    found = patchpop.equilibria("plankton", aggregated=True)
    diagram = patchpop.bifurcate("plankton", {"K": (1, 9)}, aggregated=True)
    objects = {
        "process": model.processes[0],
        "trait": model.traits[0],
        "response": hunt.responses[0],
        "logistic": logistic.logistic["N"],
        "separation": logistic.separation,
        "chain": logistic.chain(),
        "equilibrium": next(iter(found)),
        "bifurcation": diagram.points[0],
        "growth": patchpop.growth("river"),
        "agent model": agents,
        "agent": next(iter(agents.agents)),
    }
    for label, thing in objects.items():
        yield from _members(label, type(thing))
    for label in ("agent model", "agent"):
        yield from (f"{label}.{name}" for name in vars(objects[label]) if name in _OWN_FIELDS)


# Mesa's base classes add fields of their own, which change with its version.
_OWN_FIELDS = {"spec", "clock", "counts", "job", "course", "members", "fired", "replicate", "grid"}
_OWN_FIELDS |= {"datacollector", "trait_columns", "species", "born", "parent_id", "values"}


def flags():
    from experiments.cli.commands import app

    top = typer.main.get_command(app)
    for name, command in {"": top, **top.commands}.items():
        positional = [each for each in command.params if each.param_type_name == "argument"]
        yield f"$ patchpop {name}: needs {sum(each.required for each in command.params)} arguments"
        yield from (f"$ patchpop {name}: {i} is {each.name}" for i, each in enumerate(positional))
        for option in (each for each in command.params if each not in positional):
            yield from (f"$ patchpop {name} {flag}" for flag in option.opts + option.secondary_opts)


def outputs(folder):
    """The keys, columns and variables that the commands write."""
    for name, text in _INPUTS.items():
        (folder / name).write_text(text, "utf-8")
    for label, words in _COMMANDS.items():
        with (
            contextlib.chdir(folder),
            contextlib.redirect_stdout(io.StringIO()) as printed,
            mock.patch("sys.argv", ["patchpop", *words, "--json"]),
            warnings.catch_warnings(),
            contextlib.suppress(SystemExit),
        ):
            experiments.main()
        yield from _keys(f"JSON of {label}:", json.loads(printed.getvalue()))
    for path in sorted(folder.glob("*.csv")):
        columns = path.read_text("utf-8").partition("\n")[0].split(",")
        yield from (f"{path.name}: column {i} is {name}" for i, name in enumerate(columns))
    for path in sorted(folder.glob("*.nc")):
        saved = xr.load_dataset(path) if path.stem in DIAGRAMS else patchpop.load_result(path)
        yield from (f"{path.name}: {name} by {each.dims}" for name, each in saved.variables.items())
        yield from (f"{path.name}: attribute {name}" for name in saved.attrs)


def _members(label, kind):
    own = [base for base in kind.__mro__ if base.__module__.split(".")[0] in _PACKAGES]
    fields = (
        [each.name for each in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    for name in sorted({*fields, *(name for base in own for name in vars(base))}):
        if not name.startswith("_"):
            yield f"{label}.{name}"
            if inspect.isfunction(method := getattr(kind, name, None)) or inspect.ismethod(method):
                yield from _arguments(f"{label}.{name}", method)
    yield from (f"{label}[{i}] is {name}" for i, name in enumerate(getattr(kind, "_fields", ())))
    if issubclass(kind, BaseException):
        yield from (f"{label} is a {base.__name__}" for base in kind.__mro__[1:-1])


_PACKAGES = ("patchpop", "ibm", "meanfield", "experiments")


def _arguments(label, function):
    try:
        arguments = list(inspect.signature(function).parameters.values())
    except ValueError:  # an exception that adds nothing to Python's
        return
    needed = [a.name for a in arguments if a.default is a.empty and "VAR" not in a.kind.name]
    yield f"{label}: needs {needed}"
    for position, argument in enumerate(arguments):
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{label}: {position} is {argument.name}"
        if argument.kind != argument.POSITIONAL_ONLY:
            yield f"{label}: takes {argument.name}"
        if isinstance(argument.default, bool | int | float | str | None):
            yield f"{label}: {argument.name} = {argument.default!r}"


def _keys(label, value):
    if isinstance(value, dict):
        for key, each in value.items():
            yield f"{label} {key}"
            yield from _keys(f"{label} {key}", each)
    elif isinstance(value, list):
        for each in value:
            yield from _keys(label, each)


def pin(release):
    """Write the facts, the saved results and their tables to the folder `release`."""
    with tempfile.TemporaryDirectory() as scratch:
        facts = dict.fromkeys([*names(), *parts(), *flags(), *outputs(Path(scratch))])
        for path in [*Path(scratch).glob("*.nc"), Path(scratch, "K.csv"), Path(scratch, "map.csv")]:
            shutil.copy(path, release)
    (release / "surface.txt").write_text("\n".join(facts) + "\n", "utf-8")
    for result, tables in _KEPT_TABLES.items():
        saved = patchpop.load_result(release / f"{result}.nc")
        for name in tables:
            patchpop.table(saved, name).to_csv(release / f"{result}.{name}.csv", index=False)


if __name__ == "__main__":
    pin(Path(sys.argv[1]))
