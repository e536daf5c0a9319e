"""Text to tree.

Python's own parser will not do: `lambda` is a fine name for a parameter, and `^` is a power.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from patchpop.errors import InputError
from patchpop.expressions.tree import COMPARISONS, Apply, Call, Name, Node, Number

MAX_LENGTH = 100_000
MAX_NESTING = 120
MAX_CHAIN = 150
LIST = "[]"  # a list is read as a call of this function
KEYWORDS = ("and", "or", "not", "if", "else")

_TOKEN = re.compile(
    r"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<text>"[^"]*"|'[^']*')
      | (?P<symbol>\*\*|[<>=!]=|[-+*/^<>()\[\],])""",
    re.VERBOSE,
)
_IF, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 10)
_BINDING = {
    **{"if": _IF, "or": _OR, "and": _AND, "+": _SUM, "-": _SUM},
    **{"*": _PRODUCT, "/": _PRODUCT, "^": _POWER, "**": _POWER},
    **dict.fromkeys(COMPARISONS, _COMPARE),
}
_INSTEAD = {"%": "mod(x, y)", "=": "==", "&": "and", "|": "or", "!": "not"}
_INSTEAD |= dict.fromkeys("−–—", "-") | dict.fromkeys("×·", "*") | {"²": "^2"}


class _Token(NamedTuple):
    kind: str
    text: str
    column: int


@lru_cache(maxsize=4096)
def parse(text: str) -> Node:
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"this expression has {len(text):,} characters and the limit is {MAX_LENGTH:,}. "
            "Move its constant parts into [parameters]."
        )
    parser = _Parser(text)
    tree = parser.expression()
    parser.expect("")
    if _height(tree) > MAX_CHAIN:
        raise InputError(
            f"this expression chains more than {MAX_CHAIN} operations, the limit. "
            "Group its terms with brackets."
        )
    return tree


def _height(tree: Node) -> int:
    level, height = [tree], 0
    while level := [arg for node in level if isinstance(node, Apply | Call) for arg in node.args]:
        height += 1
    return height


def _tokens(text: str) -> list[_Token]:
    tokens, start = [], 0
    while start < len(text):
        end = start + 1
        if match := _TOKEN.match(text, start):
            end = match.end()
            tokens.append(_Token(str(match.lastgroup), match.group(), start + 1))
        elif text[start].isidentifier():
            while end < len(text) and ("_" + text[end]).isidentifier():
                end += 1
            word = text[start:end]
            tokens.append(_Token("symbol" if word in KEYWORDS else "name", word, start + 1))
        elif not text[start].isspace():
            instead = _INSTEAD.get(text[start])
            raise InputError(
                f"cannot read {text[start]!r} at character {start + 1} of {text!r}. "
                + (f"Write {instead} instead." if instead else "Remove it.")
            )
        start = end
    return [*tokens, _Token("symbol", "", len(text) + 1)]


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.pending = _tokens(text)[::-1]
        self.nesting = 0

    @property
    def next(self) -> _Token:
        return self.pending[-1]

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol
        if found:
            self.pending.pop()
        return found

    def expect(self, symbol: str) -> None:
        if self.accept(symbol):
            return
        if self.next.kind in ("name", "number") or self.next.text == "(":
            raise self.error("an operator, such as * for a product,")
        if self.next.text == "," and not symbol:
            raise self.error("the end (decimals take a point, and a list takes [ ])")
        raise self.error(repr(symbol) if symbol else "the end")

    def error(self, wanted: str) -> InputError:
        found = repr(self.next.text) if self.next.text else "the end"
        return InputError(
            f"expected {wanted} but found {found} at character {self.next.column} of {self.text!r}."
        )

    def expression(self, weakest: int = _IF) -> Node:
        """Read operations that bind at least as tightly as `weakest`."""
        if self.nesting > MAX_NESTING:
            raise InputError(
                f"this expression nests more than {MAX_NESTING} levels deep, the limit. "
                "Move its constant parts into [parameters]."
            )
        self.nesting += 1
        left = self.operand()
        while (binding := _BINDING.get(self.next.text, 0)) >= weakest:
            if binding == _COMPARE:
                left = self.comparisons(left)
                continue
            symbol = self.pending.pop().text
            if binding == _IF:
                condition = self.expression(_OR)
                self.expect("else")
                left = Apply("if", (condition, left, self.expression()))
            elif binding == _POWER:
                left = Apply("^", (left, self.expression(_SIGN)))
            else:
                left = Apply(symbol, (left, self.expression(binding + 1)))
        self.nesting -= 1
        return left

    def comparisons(self, left: Node) -> Node:
        """`a < b < c` means `a < b and b < c`."""
        chain: Node | None = None
        while self.next.text in COMPARISONS:
            symbol = self.pending.pop().text
            right = self.expression(_SUM)
            if self.next.text in COMPARISONS and _height(right) > 6:
                # The middle term appears twice, so nested chains would double at each level.
                raise self.error("'and' between these comparisons")
            link = Apply(symbol, (left, right))
            chain, left = link if chain is None else Apply("and", (chain, link)), right
        assert chain is not None
        return chain

    def operand(self) -> Node:
        if self.accept("-"):
            return Apply("negate", (self.expression(_SIGN),))
        if self.accept("+"):
            return self.expression(_SIGN)
        if self.accept("not"):
            return Apply("not", (self.expression(_NOT),))
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.accept("["):
            return Call(LIST, self.items("]"))
        if self.next.kind == "number":
            return Number(float(self.pending.pop().text))
        if self.next.kind != "name":
            raise self.error("a number, a name or '('")
        name = self.pending.pop().text
        if self.accept("("):
            return Call(name, self.items(")"))
        return Name(name, self.patch() if self.accept("[") else None)

    def items(self, closing: str) -> tuple[Node, ...]:
        items = [self.expression()]
        while self.accept(","):
            items.append(self.expression())
        self.expect(closing)
        return tuple(items)

    def patch(self) -> str:
        if self.next.kind == "symbol" and self.next.text not in KEYWORDS:
            raise self.error("a patch's name")
        token = self.pending.pop()
        if not self.accept("]"):
            raise self.error("']' (put a patch's name in quotes if it has spaces or signs)")
        return token.text[1:-1] if token.kind == "text" else token.text
