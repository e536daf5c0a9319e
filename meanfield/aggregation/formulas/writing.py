"""Write SymPy expressions as text, in the language of model files, and as LaTeX."""

import re
from collections.abc import Sequence, Set
from typing import Any

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.printer import Printer
from sympy.printing.str import StrPrinter

from patchpop.expressions.tree import COMPARISONS, LOGIC

_LATEX_SIGNS = {"<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\land", "or": r"\lor"}
_GREEK = re.compile(
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|"
    "chi|psi|omega|Gamma|Delta|Theta|Lambda|Sigma|Phi|Psi|Omega"
)
# SymPy prints factors in the order of their names. These marks sort last, and are not printed.
_LATE = "\uf8f0\uf8f1"


class Writer:
    """A printer that orders the factors of a product as a paper would.

    The parameters come first, followed by each set of symbols in `late`. At most two sets count.
    """

    def __init__(self, late: Sequence[Set[Any]] = ()) -> None:
        self._marks = {
            symbol: mark for symbols, mark in zip(late, _LATE, strict=False) for symbol in symbols
        }

    def text(self, expression: Any) -> str:
        """Return `expression` in the language of model files."""
        return as_text(self._marked(expression))

    def latex(self, expression: Any) -> str:
        """Return `expression` as LaTeX."""
        return as_latex(self._marked(expression))

    def _marked(self, expression: Any) -> Any:
        """Return `expression` with each late symbol renamed so that it sorts after the others."""
        late_symbols = expression.free_symbols & self._marks.keys()
        return expression.xreplace({s: sympy.Symbol(self._marks[s] + s.name) for s in late_symbols})


def as_text(expression: Any) -> str:
    """Return `expression` in the language of model files, to seven significant figures."""
    return str(_Text().doprint(expression))


def as_exact_text(expression: Any) -> str:
    """Return `expression` in the language of model files, with numbers at full precision."""
    return str(_ExactText().doprint(expression))


def as_latex(expression: Any) -> str:
    """Return `expression` as LaTeX, to seven significant figures."""
    return str(_Latex({"mul_symbol": r"\,"}).doprint(expression))


class _GainsFirst(Printer):
    """A printer that puts the positive terms of a sum before the negative ones."""

    def _as_ordered_terms(self, expression: Any, order: Any = None) -> list[Any]:
        terms = super()._as_ordered_terms(expression, order)
        return sorted(terms, key=lambda term: bool(term.as_coeff_Mul()[0].is_negative))


class _Text(_GainsFirst, StrPrinter):
    """A printer for the language of model files."""

    def _print_Symbol(self, symbol: Any) -> str:
        name = symbol.name.lstrip(_LATE)
        return f"({name})" if is_sum(name) else str(name)

    def _print_Float(self, value: Any) -> str:
        return f"{float(value):.7g}"

    def _print_Pow(self, power: Any, rational: bool = False) -> str:
        return str(super()._print_Pow(power, rational)).replace("**", "^")

    def _print_Opaque(self, call: Any) -> str:
        name, *args = map(self._print, call.args)
        if name == "if":
            return f"({args[1]} if {args[0]} else {args[2]})"
        if name in COMPARISONS or name in LOGIC:
            return f"({args[0]} {name} {args[1]})"
        return f"{name}({', '.join(args)})"


class _ExactText(_Text):
    """A printer for the language of model files that does not round numbers."""

    def _print_Float(self, value: Any) -> str:
        return repr(float(value))


class _Latex(_GainsFirst, LatexPrinter):
    """A printer for LaTeX that knows the names and operations of model files."""

    def _print_Float(self, value: Any) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r" \\cdot 10^{\1\2}", f"{float(value):.7g}")

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        name = symbol.name.lstrip(_LATE)
        return rf"\left({_sum_latex(name)}\right)" if is_sum(name) else _name_latex(name)

    def _print_Opaque(self, call: Any, exp: str | None = None) -> str:
        """Return an `Opaque` operation as LaTeX, raised to the power `exp` if that is given."""
        name, args = call.args[0].name, [self._print(arg) for arg in call.args[1:]]
        if name == "if":
            text = rf"\left({args[1]} \text{{ if }} {args[0]} \text{{ else }} {args[2]}\right)"
        elif name in COMPARISONS or name in LOGIC:
            text = rf"\left[{args[0]} {_LATEX_SIGNS.get(name, name)} {args[1]}\right]"
        elif name == "sqrt":
            text = rf"\sqrt{{{args[0]}}}"
        else:
            text = rf"{_upright(name)}\left({', '.join(args)}\right)"
        return text if exp is None else f"{{{text}}}^{{{exp}}}"


def is_sum(name: str) -> bool:
    """Say whether `name` is a sum such as "S + I", which is how an unnamed total is known."""
    return " " in re.sub(r"\[.*?\]|\(.*?\)", "", name)


def _sum_latex(name: str) -> str:
    """Return a name that is a weighted sum, such as "A + 2 B", as LaTeX."""
    parts = re.split(r"( [+-] )", name)
    for at in range(0, len(parts), 2):
        term = re.fullmatch(r"([\d.e+-]+ )?(.*)", parts[at], re.DOTALL)
        assert term is not None
        parts[at] = (term[1] or "") + _name_latex(term[2])
    return "".join(parts)


def _name_latex(name: str) -> str:
    """Return a name such as "alpha_1[east]" as LaTeX.

    Single letters and Greek letters are set as symbols, and longer words are upright. A symbol's
    suffix, and any patch in brackets, become subscripts.
    """
    stem, _, place = name.partition("[")
    subscripts = [_upright(place[:-1])] if place else []
    if stem.startswith("("):
        text = rf"\left({_sum_latex(stem[1:-1])}\right)"
    else:
        # The groups are the letter, then a numerical suffix or else a suffix after an underscore.
        parts = re.fullmatch(rf"({_GREEK.pattern}|[^\W\d_])(?:_?(\d+)|_(\w+))?", stem)
        if not parts:
            text = _upright(stem)
        elif len(parts[1]) == 1:
            text = parts[1]
        else:
            text = f"\\{parts[1]}"
        if parts and (parts[2] or parts[3]):
            subscripts.insert(0, parts[2] or _name_latex(parts[3]))
    return f"{text}_{{{','.join(subscripts)}}}" if subscripts else text


def _upright(text: str) -> str:
    """Return `text` in upright LaTeX type, with spaces in place of unsafe characters."""
    plain = re.sub(r"[^\w+=.,\[\]-]", " ", text).replace("_", r"\_").replace(" ", r"\ ")
    return rf"\mathrm{{{plain}}}"
