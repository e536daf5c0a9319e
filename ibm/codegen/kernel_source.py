"""This module puts together a kernel's whole source, in two forms that give the same numbers.

The *special* form has the model's rates written into it, and must be compiled for them. The *general*
form interprets the rates, so one compile serves every model.

A kernel is a simulation loop that numba compiles, and `tables` is the argument that holds its
arrays. The machine is the interpreter's program: the rates as instructions, with their registers.
"""

import hashlib
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, lru_cache
from importlib import resources
from pathlib import Path

from ibm.codegen import assembler
from ibm.codegen.source import cases, indented
from ibm.kernels.machine import Machine
from patchpop.expressions import intervals


def kernel_files() -> list[Path]:
    """Return every file whose code can end up in a compiled kernel."""
    root = Path(__file__).parents[1]
    found = [*root.glob("kernels/*.py"), *root.glob("methods/*/*.py"), Path(intervals.__file__)]
    return sorted(found, key=Path.as_posix)


@cache
def _imports() -> str:
    """Return the imports that generated code needs, with a digest of all kernel files in a comment.

    numba's cache watches only the file that defines a kernel. The digest makes that file change
    whenever any of the others does.
    """
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in kernel_files())).hexdigest()
    return (
        f"from ibm.kernels import series, windows  # {digest}\n"
        "from ibm.kernels.intrinsics import pick\nfrom patchpop.expressions import intervals"
    )


@cache
def source_of(name: str) -> str:
    """Return the source of a kernel that is the same for every model, from its name within `ibm/`."""
    return "\n\n".join([_file_text(name), _imports(), ""])


class KernelSource:
    """The source of one kernel, made by joining written files and generated functions in one module.

    Each of `functions` is a list of a signature and then the lines of its body. `files` are named
    from `ibm/`, without ".py". `constants` maps names in those files to the model's values, and
    `fixed` is further source that goes into both forms.

    `general` names the file that stands in for the functions in the general form, if there is one.
    That file lists the functions that it interprets in `INTERPRETED`. In the general form, each
    constant's name is replaced wherever it occurs as a word: a whole number is read from the machine,
    and any other constant from the field of `tables` that has its name in lower case.

    The attribute `special` is the source of the special form, and `lines` counts its generated lines.
    """

    def __init__(
        self,
        functions: Iterable[list[str]],
        files: Sequence[str],
        constants: Mapping[str, object],
        general: str | None = None,
        fixed: str = "",
    ) -> None:
        self._functions = {each[0].partition("(")[0]: _definition(each) for each in functions}
        self._files, self._constants, self._general, self._fixed = files, constants, general, fixed
        settings = [f"{name} = {value}" for name, value in constants.items()]
        generated = [f"@helper\n{text}" for text in self._functions.values()]
        self.special = "\n\n".join(
            [*map(_file_text, files), _imports(), fixed, *generated, *settings, ""]
        )
        self.lines = sum(text.count("\n") for text in generated)

    @property
    def general(self) -> str | None:
        """The source of the general form, or None if the kernel has none."""
        if self._general is None:
            return None
        integer_names = [name for name, value in self._constants.items() if isinstance(value, int)]
        spellings = {name: f"tables.{name.lower()}" for name in self._constants}
        spellings |= {
            name: f"tables.machine.constants[{k}]" for k, name in enumerate(integer_names)
        }
        files = (*self._files, self._general)
        return _general_form(files, tuple(spellings.items()), self._fixed)

    def machine(self) -> Machine:
        """Return a register machine that runs the interpreted functions, with registers of its own."""
        interpreted = re.search("^INTERPRETED = (.*)", _file_text(self._general), re.M)
        assert interpreted is not None
        functions = tuple(self._functions[name] for name in re.findall(r"\w+", interpreted[1]))
        integers = tuple(value for value in self._constants.values() if isinstance(value, int))
        machine = _assembled(functions, integers)
        return machine._replace(registers=machine.registers.copy())


# Every batch of runs asks for its own machine, so the latest ones that were assembled are cached.
_assembled = lru_cache(maxsize=16)(assembler.assemble)


def _definition(function: list[str]) -> str:
    """Return the source of a function, from a list of its signature and the lines of its body."""
    return f"def {function[0]}:\n" + "\n".join(indented(function[1:]))


@cache
def _file_text(name: str) -> str:
    """Return the text of a file named from `ibm/`, without the block that only type checkers read."""
    text = (resources.files("ibm") / f"{name}.py").read_text(encoding="utf-8")
    return re.sub(r"^if TYPE_CHECKING:.*\n(?:(?:    .*)?\n)+", "", text, flags=re.M)


@cache
def _general_form(
    files: tuple[str, ...], spellings: tuple[tuple[str, str], ...], fixed: str
) -> str:
    """Return the joined files, with each constant's name replaced by its expression in `spellings`."""
    text = "\n\n".join(map(_file_text, files))
    for name, spelling in spellings:
        text = re.sub(rf"\b{name}\b", spelling, text)
    return "\n\n".join([text, _imports(), fixed, ""])


@cache
def interpreter_source() -> str:
    """Return the interpreter's source, with the functions that carry out each operation by its code."""
    on_numbers = cases("operation", assembler.ON_NUMBERS, lambda each, _: f"1.0 * ({each})")
    on_intervals = cases("operation", assembler.ON_INTERVALS, lambda each, _: each)
    operations = (
        ["operate(operation, a, b, c)", *on_numbers, "return a"],
        ["operate_on_intervals(operation, a, b, c)", *on_intervals, "return a"],
    )
    generated = [f"@helper\n{_definition(each)}" for each in operations]
    imports = "import numpy as np\nfrom ibm.kernels.common import helper"
    return "\n\n".join([imports, _imports(), *generated, _file_text("kernels/interpreter")])
