"""R's expression grammar: text to a tree, and a tree to R's label for it."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from subsetreg.storage import Stored

DEEPEST = 100
CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False, "NULL": None}
CONSTANTS |= {"NA": math.nan, "NaN": math.nan, "Inf": math.inf}  # type: ignore[dict-item]
_RESERVED = {"if", "else", "repeat", "while", "function", "for", "next", "break", "in", "."}
_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    | (?:(?:base|stats|splines|mgcv)::)?(?P<name>{_NAME})
    | (?P<quoted>`(?:[^`\\]|\\.)*`)
    | (?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<operator>%in%|%/%|%%|\*\*|//|[<>=!]=|&&|\|\||[-+*/^:~<>!&|=(),\[\]%{{}}])
    | (?P<end>\Z))""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\([\\`'"nt]|u[0-9a-fA-F]{4})""")
_SYNONYMS = {"**": "^", "//": "%/%", "%": "%%", "&&": "&"}
_LEVELS = [["|", "||"], ["&"], ["!"], ["<", ">", "<=", ">=", "==", "!="], ["+", "-"], ["*", "/"]]
_LEVELS += [["%in%", "%%", "%/%"], [":"], ["sign"], ["^"]]
_BINDING = {operator: level for level, group in enumerate(_LEVELS) for operator in group}
_TIGHT = {"/", "^", ":", "%%", "%/%"}


@dataclass(frozen=True)
class Node(Stored):
    """A piece of an expression.

    By `kind`, `value` is a name ("name", "call", "keyword"), a "constant", a "prefix" operator, or
    the operators between the parts of a "chain"; "group" and "dot" have none. Chains keep long
    sums flat.
    """

    kind: str
    value: Any = None
    parts: tuple["Node", ...] = ()

    def __str__(self) -> str:
        parts = [str(part) for part in self.parts]
        match self.kind:
            case "name":
                return quoted(self.value)
            case "constant":
                return literal(self.value)
            case "call":
                return f"{self.value}({', '.join(parts)})"
            case "keyword":
                return f"{quoted(self.value)} = {parts[0]}"
            case "prefix":
                return self.value + parts[0]
            case "group":
                return f"({parts[0]})"
            case "dot":
                return "."
        spaced = [op if op in _TIGHT else f" {op} " for op in self.value]
        return "".join(op + part for op, part in zip(["", *spaced], parts, strict=True))

    def names(self) -> Iterator[str]:
        """List the variables that the expression mentions."""
        if self.kind == "name":
            yield self.value
        elif (self.kind, self.value) == ("call", "Q"):
            yield from (str(part.value) for part in self.parts if part.kind == "constant")
        for part in self.parts:
            yield from part.names()


class NameNodes(Sequence[Node]):
    """The nodes of some names, which may be very many. Each is made on demand."""

    def __init__(self, names: list[str]) -> None:
        self.names = names

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return NameNodes(self.names[at])
        return Node("name", self.names[at])

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def quoted(name: str) -> str:
    """Put a name in backticks where R would."""
    is_name = (name.isascii() and name.isidentifier()) or re.fullmatch(_NAME, name)
    if is_name and name[0] != "_" and not (name in _RESERVED or name in CONSTANTS):
        return name
    return "`" + name.replace("\\", "\\\\").replace("`", "\\`") + "`"


def _unescaped(match: re.Match[str]) -> str:
    code = match[1]
    if code[0] == "u":
        return chr(int(code[1:], 16))
    return {"n": "\n", "t": "\t"}.get(code, code)


def literal(value: Any) -> str:
    """Write a constant as R does: numbers to 15 digits, in the shorter notation."""
    if isinstance(value, str):
        return '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    if value is None or isinstance(value, bool):
        return {None: "NULL", True: "TRUE", False: "FALSE"}[value]
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    mantissa, exponent = f"{value + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = max(len(mantissa.partition(".")[2]) - int(exponent), 0)
    return min(f"{value + 0.0:.{decimals}f}", f"{mantissa}e{exponent}", key=len)


class Formula(NamedTuple):
    """The two sides of a formula."""

    response: Node | None
    predictors: Node

    def __str__(self) -> str:
        return f"{self.response or ''} ~ {self.predictors}".lstrip()


class _Parser:
    OPENERS: tuple[str, ...] = ("(", "[", "+", "-", "!")

    def __init__(self, text: str, argument: str = "formula") -> None:
        self.text = text
        self.argument = argument
        self.end = 0
        self.depth = 0
        self.advance()

    def fail(self, problem: str) -> ValueError:
        start = max(self.start - 40, 0)
        excerpt = re.sub(r"\s", " ", self.text[start : self.start + 40])
        return ValueError(
            f"{self.argument}: {problem}\n  {excerpt}\n  {' ' * (self.start - start)}^"
        )

    def advance(self) -> None:
        match = _TOKEN.match(self.text, self.end)
        if match is None or match.lastgroup is None:
            self.start = len(self.text) - len(self.text[self.end :].lstrip())
            raise self.fail(
                f"cannot read {self.text[self.start]!r}. Close every quote, and put a column name "
                "with unusual characters in backticks."
            )
        self.kind = match.lastgroup
        self.start = match.start(match.lastgroup)
        self.end = match.end()
        self.token = _SYNONYMS.get(match[self.kind], match[self.kind])

    def accept(self, operator: str) -> bool:
        found = self.token == operator
        if found:
            self.advance()
        return found

    def unexpected(self, wanted: str) -> ValueError:
        found = "the end" if self.kind == "end" else repr(self.token)
        hint = " Put a name with spaces in backticks." if self.kind in ("name", "number") else ""
        return self.fail(f"expected {wanted}, but found {found}.{hint}")

    def nested(self, least: int) -> Node:
        self.depth += 1
        if self.depth > DEEPEST:
            raise self.fail(f"nesting is limited to {DEEPEST} levels. Compute a column first.")
        node = self.expression(least)
        self.depth -= 1
        return node

    def expression(self, least: int = 0) -> Node:
        """Read operands joined by operators that bind at least as tightly as `least`."""
        node = self.operand()
        while self.kind == "operator" and self.token != "!":
            if (level := _BINDING.get(self.token, -1)) < least:
                break
            operators = []
            parts = [node]
            while self.kind == "operator" and _BINDING.get(self.token) == level:
                operators.append(self.token)
                self.advance()
                power = operators[-1] == "^"
                parts.append(self.nested(level) if power else self.expression(level + 1))
            node = Node("chain", tuple(operators), tuple(parts))
        return node

    def operand(self) -> Node:
        kind, token = self.kind, self.token
        if kind == "end" or (kind == "operator" and token not in self.OPENERS):
            raise self.unexpected("a name, a number or '('")
        self.advance()
        if kind == "number":
            return Node("constant", float(token.rstrip("L")))
        if kind in ("quoted", "string"):
            text = _ESCAPE.sub(_unescaped, token[1:-1])
            return Node("name" if kind == "quoted" else "constant", text)
        if kind == "name":
            if self.accept("("):
                return Node("call", token, self.arguments(")"))
            if token in CONSTANTS:
                return Node("constant", CONSTANTS[token])
            return Node("dot") if token == "." else Node("name", token)
        if token == "[":
            return Node("call", "c", self.arguments("]"))
        if token != "(":
            return Node("prefix", token, (self.nested(_BINDING["!" if token == "!" else "sign"]),))
        inner = self.nested(0)
        if not self.accept(")"):
            raise self.unexpected("')'")
        return Node("group", None, (inner,))

    def arguments(self, closer: str) -> tuple[Node, ...]:
        parts: list[Node] = []
        while not self.accept(closer):
            if parts and not self.accept(","):
                raise self.unexpected(f"',' or {closer!r}")
            node = self.nested(0)
            if node.kind == "name" and self.accept("="):
                node = Node("keyword", node.value, (self.nested(0),))
            parts.append(node)
        return tuple(parts)


def _height(node: Node) -> int:
    level = [node]
    height = 0
    while level := [part for parent in level for part in parent.parts]:
        height += 1
    return height


def parse(text: Any) -> Formula:
    """Read a formula such as "y ~ a + log(b)" or "~ a"."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as 'y ~ .', not {type(text).__name__}.")
    parser = _Parser(text)
    try:
        response = None if parser.token == "~" else parser.expression()
        if not parser.accept("~"):
            raise parser.unexpected("'~', as in 'y ~ a + b'")
        formula = Formula(response, parser.expression())
        if max(_height(side) for side in formula if side) > 2 * DEEPEST + 10:
            raise RecursionError
    except RecursionError:
        raise parser.fail(f"nesting is limited to {DEEPEST} levels of plain calls.") from None
    if parser.kind != "end":
        raise parser.unexpected("an operator")
    return formula


class _RuleParser(_Parser):
    """Also reads MuMIn's braces around a term."""

    OPENERS = (*_Parser.OPENERS, "{")

    def operand(self) -> Node:
        if not self.accept("{"):
            return super().operand()
        inner = self.nested(0)
        if not self.accept("}"):
            raise self.unexpected("'}'")
        return Node("name", str(inner))


def parse_rule(text: str, argument: str) -> Node:
    """Read an expression such as "!(a & b)", or that after a "~"."""
    parser = _RuleParser(text, argument)
    try:
        parser.accept("~")
        node = parser.expression()
        if _height(node) > DEEPEST:
            raise RecursionError
    except RecursionError:
        raise parser.fail(f"nesting is limited to {DEEPEST} levels.") from None
    if parser.kind != "end":
        raise parser.unexpected("an operator, such as & or |")
    return node
