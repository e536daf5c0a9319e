"""A kernel's whole source, in two forms that give the same numbers.

The *special* form has the model's rates written into it, and must be compiled for them. The *general*
form interprets the rates, so one compile serves every model.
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
    """numba watches only the file that defines a kernel, so a digest stands for all the others."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in kernel_files())).hexdigest()
    return (
        f"from ibm.kernels import series, windows  # {digest}\n"
        "from ibm.kernels.intrinsics import pick\nfrom patchpop.expressions import intervals"
    )


@cache
def source_of(name: str) -> str:
    """Return the source of a kernel that is the same for every model, from its name within `ibm/`."""
    return "\n\n".join([_text(name), _imports(), ""])


class KernelSource:
    """Joins `files`, named from `ibm/`, to generated `functions`, each a signature and its lines.

    `general` names the file that stands in for the functions, if there is one. It lists those that it
    interprets in `INTERPRETED`. There a whole number among the `constants` is read from the machine,
    and any other from the field of `tables` that has its name. Those `fixed` are compiled into both.
    """

    def __init__(
        self,
        functions: Iterable[list[str]],
        files: Sequence[str],
        constants: Mapping[str, object],
        general: str | None = None,
        fixed: str = "",
    ) -> None:
        self._functions = {each[0].partition("(")[0]: _defined(each) for each in functions}
        self._files, self._constants, self._general, self._fixed = files, constants, general, fixed
        settings = [f"{name} = {value}" for name, value in constants.items()]
        generated = [f"@helper\n{text}" for text in self._functions.values()]
        self.special = "\n\n".join(
            [*map(_text, files), _imports(), fixed, *generated, *settings, ""]
        )
        self.lines = sum(text.count("\n") for text in generated)

    @property
    def general(self) -> str | None:
        numbers = [name for name, value in self._constants.items() if isinstance(value, int)]
        spellings = {name: f"tables.{name.lower()}" for name in self._constants}
        spellings |= {name: f"tables.machine.constants[{k}]" for k, name in enumerate(numbers)}
        files = (*self._files, self._general)
        return self._general and _general_form(files, tuple(spellings.items()), self._fixed)

    def machine(self) -> Machine:
        """With registers of its own."""
        listed = re.search("^INTERPRETED = (.*)", _text(self._general), re.M)
        assert listed is not None
        functions = tuple(self._functions[name] for name in re.findall(r"\w+", listed[1]))
        numbers = tuple(value for value in self._constants.values() if isinstance(value, int))
        machine = _assembled(functions, numbers)
        return machine._replace(registers=machine.registers.copy())


_assembled = lru_cache(maxsize=16)(assembler.assemble)


def _defined(function: list[str]) -> str:
    return f"def {function[0]}:\n" + "\n".join(indented(function[1:]))


@cache
def _text(name: str) -> str:
    text = (resources.files("ibm") / f"{name}.py").read_text(encoding="utf-8")
    return re.sub(r"^if TYPE_CHECKING:.*\n(?:(?:    .*)?\n)+", "", text, flags=re.M)


@cache
def _general_form(
    files: tuple[str, ...], spellings: tuple[tuple[str, str], ...], fixed: str
) -> str:
    text = "\n\n".join(map(_text, files))
    for name, spelling in spellings:
        text = re.sub(rf"\b{name}\b", spelling, text)
    return "\n\n".join([text, _imports(), fixed, ""])


@cache
def interpreter_source() -> str:
    on_numbers = cases("operation", assembler.ON_NUMBERS, lambda each, _: f"1.0 * ({each})")
    on_intervals = cases("operation", assembler.ON_INTERVALS, lambda each, _: each)
    operations = (
        ["operate(operation, a, b, c)", *on_numbers, "return a"],
        ["operate_on_intervals(operation, a, b, c)", *on_intervals, "return a"],
    )
    generated = [f"@helper\n{_defined(each)}" for each in operations]
    imports = "import numpy as np\nfrom ibm.kernels.common import helper"
    return "\n\n".join([imports, _imports(), *generated, _text("kernels/interpreter")])
