"""Brackets, quotes and operators: the lexical level of a formula."""

import ast
import keyword
import re
import unicodedata
from dataclasses import dataclass

from sparseglmm.errors import FormulaError

NAME = re.compile(r"[^\W\d][\w.]*|`[^`]*`")
_QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_CLOSER = {"(": ")", "[": "]", "{": "}"}
_OPERATOR_WORDS = {"and", "or", "not", "in", "is", "if", "else", "for", "lambda"}
_RESERVED = _OPERATOR_WORDS | {"True", "False", "None"}
# Python cannot read `yield` or `class` as a name, but they are common column names.
_KEYWORD_NAMES = "|".join(sorted(set(keyword.kwlist) - _RESERVED))
# Python also rewrites some letters in names, such as the micro sign.
_NEEDS_ALIAS = re.compile(
    rf"{_QUOTED}|(?<![\w.])(?:(?:{_KEYWORD_NAMES})(?![\w.])|(?=\w*[^\W\x00-\x7f])[^\W\d]\w*)"
)
_PRECEDENCE = {"^": "**+", "&": " and ", "|": " or "}
_ALIAS = re.compile(r"_quoted\d+_")


@dataclass(frozen=True)
class Span:
    """A stretch of a formula, which can show its place in an error."""

    formula: str
    masked: str  # the formula with all quoted text blanked out
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.stop]

    @property
    def code(self) -> str:
        return self.masked[self.start : self.stop]

    def part(self, start: int, stop: int | None = None) -> "Span":
        """Return a slice of this span without its outer white space."""
        piece = self.code[start:stop]
        first = self.start + start + len(piece) - len(piece.lstrip())
        return Span(self.formula, self.masked, first, first + len(piece.strip()))

    def error(self, message: str, at: int = 0) -> FormulaError:
        line = re.sub(r"[\n\r\t]", " ", self.formula)
        return FormulaError(f"{message}\n    {line}\n    {' ' * (self.start + at)}^")

    def find(self, characters: str) -> list[int]:
        """Return the positions of the characters that lie outside all brackets."""
        depth, found = 0, []
        for i, character in enumerate(self.code):
            if depth == 0 and character in characters:
                found.append(i)
            depth += (character in "([{") - (character in ")]}")
        return found

    def split(self, characters: str) -> list["Span"]:
        cuts = [-1, *self.find(characters), len(self.code)]
        return [self.part(cuts[i] + 1, cuts[i + 1]) for i in range(len(cuts) - 1)]

    def inside(self, function: str = "") -> "Span | None":
        """Return the text in the brackets if the whole span is ``function(...)``."""
        opening = re.match(rf"{function}\s*\(", self.code)
        if opening is None or not self.code.endswith(")"):
            return None
        depth = 0
        for character in self.code[opening.end() : -1]:
            depth += (character in "([{") - (character in ")]}")
            if depth < 0:
                return None
        return self.part(opening.end(), -1)

    def unbracketed(self) -> "Span":
        span = self
        while (inner := span.inside()) is not None:
            span = inner
        return span


def scan(formula: str) -> Span:
    """Check that quotes and brackets pair up, and return the whole formula as a span."""
    formula = re.sub(rf"({_QUOTED})|[\n\r\t]", lambda match: match[1] or " ", formula)
    masked = re.sub(_QUOTED, lambda match: "_" * len(match[0]), formula)
    whole = Span(formula, masked, 0, len(formula))
    opened: list[int] = []
    for i, character in enumerate(masked):
        if character in "`'\"":
            raise whole.error(f"This {character} is never closed.", i)
        if character in _CLOSER:
            opened.append(i)
        elif character in ")]}" and (not opened or _CLOSER[masked[opened.pop()]] != character):
            raise whole.error(f"This '{character}' has no matching opening bracket.", i)
    if opened:
        raise whole.error(f"This '{masked[opened[-1]]}' is never closed.", opened[-1])
    return whole.part(0)


def hide_names(text: str) -> tuple[str, dict[str, str]]:
    """Replace the column names that Python cannot read; return them by their aliases."""
    aliases: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[0][0] in "'\"" or (not match[0].isascii() and _is_readable(match[0])):
            return match[0]
        return " " + aliases.setdefault(match[0].strip("`"), f"_quoted{len(aliases)}_") + " "

    hidden = _NEEDS_ALIAS.sub(alias, text).strip()
    return hidden, {alias: name for name, alias in aliases.items()}


def _is_readable(name: str) -> bool:
    return name.isidentifier() and unicodedata.normalize("NFKC", name) == name


def with_precedence(code: str) -> str:
    """Make ``^`` bind as a power does, and ``&`` and ``|`` more weakly than comparisons."""
    return re.sub(rf"{_QUOTED}|[&|^]", lambda match: _PRECEDENCE.get(match[0], match[0]), code)


def hide_fragile_code(code: str) -> tuple[str, dict[str, str]]:
    """Replace the calls whose brackets formulaic would drop, as it would in ``I((a + b)^2)``.

    It tidies code by Python's rules, under which those brackets are idle.
    """
    masked = re.sub(_QUOTED, lambda match: "_" * len(match[0]), code)
    hidden: dict[str, str] = {}
    pieces, done = [], 0
    for opening in re.finditer(r"[^\W\d][\w.]*\s*\(|\{", masked):
        if opening.start() < done:
            continue
        stop, depth = opening.end(), 1
        while stop < len(masked) and (depth or re.match(r"[\w.(\[]", masked[stop])):
            depth += (masked[stop] in "([{") - (masked[stop] in ")]}")
            stop += 1
        text = code[opening.start() : stop]
        inner = text[1:-1].strip() if opening[0] == "{" else text
        if _changes_when_tidied(inner):
            text = hidden.setdefault(inner, f"_code{len(hidden)}_")
        pieces += [code[done : opening.start()], text]
        done = stop
    return "".join([*pieces, code[done:]]), {alias: text for text, alias in hidden.items()}


def _changes_when_tidied(code: str) -> bool:
    if with_precedence(code) == code:
        return False
    try:
        tidied = ast.unparse(ast.parse(code, mode="eval"))
        return len({ast.dump(ast.parse(with_precedence(text))) for text in (code, tidied)}) > 1
    except SyntaxError:
        return False


def hide_strings(text: str) -> tuple[str, dict[str, str]]:
    """Replace string literals, whose brackets formulaic would count; return them by alias."""
    literals: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        literal = repr(ast.literal_eval(match[0]))
        return literals.setdefault(literal, f"'literal {len(literals)}'")

    hidden = re.sub(rf"(?:\b[rRuU])?(?:{_QUOTED})", alias, text)
    return hidden, {alias: literal for literal, alias in literals.items()}


def restore_strings(code: str, literals: dict[str, str]) -> str:
    return re.sub(r"'literal \d+'", lambda match: literals.get(match[0], match[0]), code)


def restore_names(code: str, names: dict[str, str]) -> str:
    """Undo `hide_names`, with backticks only where a name needs them."""

    def restore(match: re.Match[str]) -> str:
        name = names.get(match[0], match[0])
        return name if _is_readable(name) and name not in _RESERVED else f"`{name}`"

    return _ALIAS.sub(restore, code)
