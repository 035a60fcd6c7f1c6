"""A short mathematical text, written out for the terminal or for LaTeX."""

from __future__ import annotations

import re
import textwrap
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from kermack.formats.export import readable
from kermack.model.expression import Expression, number
from kermack.model.notation import Notation, as_latex, as_text

_WIDTH, _LATEX_WIDTH = 100, 65
_SPECIAL = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
}
_SIGNS = {
    "<": "<",
    ">": ">",
    "|": "|",
    "≤": r"\leq",
    "≈": r"\approx",
    "≥": r"\geq",
    "·": r"\cdot",
    "π": r"\pi",
    "→": r"\to",
    "∫": r"\int",
    "Σ": r"\Sigma",
}


class Heading(NamedTuple):
    text: str


class Relation(NamedTuple):
    """`a = b = c`, or with other `signs`, one letter each."""

    sides: Sequence[Expression]
    signs: str = ""

    def pieces(self, notation: Notation, spelling: Mapping[str, str]) -> Iterator[str]:
        """The terms with the signs before them: the places where a long line may break."""
        for sign, side in zip(["", *self.signs.ljust(len(self.sides), "=")], self.sides, strict=False):
            first, *later = notation.summands(side)
            yield from [f" {spelling.get(sign, sign)} {first}" if sign else first, *later]


class Grid(NamedTuple):
    name: Expression
    rows: Sequence[Sequence[Expression]]


class Remark(NamedTuple):
    text: str


# Plain text is a paragraph, in which names from the model stand in backticks.
Part = Heading | Relation | Grid | Remark | str


def rounded(value: float, digits: int = 6) -> Expression:
    return number(float(f"{value:.{digits}g}"))


def formula_text(tree: Expression | None) -> str | None:
    """For JSON: text that both a model file and SymPy can read."""
    return as_text(tree).replace("^", "**") if tree else None


def to_text(parts: Iterable[Part]) -> str:
    def wrapped(text: str, first: str = "  ") -> str:
        # NUL stands in for the spaces at which a line must not break.
        glued = re.sub(
            r" = (?=\S)| (?=[-+] [\d.e+-]+i\b)|(?<= [-+]) (?=[\d.e+-]+i\b)",
            lambda m: m[0].replace(" ", "\0"),
            readable(text),
        )
        return textwrap.fill(
            glued,
            _WIDTH,
            initial_indent=first,
            subsequent_indent="    ",
            break_on_hyphens=False,
            break_long_words=False,
        ).replace("\0", " ")

    lines = []
    for part in parts:
        match part:
            case Heading(text):
                lines += ["", readable(text)]
            case Relation():
                lines.append("    " + "".join(part.pieces(as_text, {})))
            case Grid(name, rows):
                cells = [list(map(as_text, row)) for row in rows]
                widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
                widths = widths if sum(widths) < 2 * _WIDTH else [0] * len(widths)
                lead = f"    {as_text(name)} = "
                for index, row in enumerate(cells):
                    lines.append(
                        (" " * len(lead) if index else lead) + f"[{',  '.join(map(str.rjust, row, widths))}]"
                    )
            case Remark(text):
                lines.append(wrapped(text, "  - "))
            case str():
                lines.append(wrapped(part))
    return "\n".join(lines).strip("\n")


def to_latex(parts: Iterable[Part]) -> str:
    lines = []
    for part in parts:
        match part:
            case Heading(text):
                lines.append(f"\n\\paragraph{{{latex_text(text)}}}")
            case Relation():
                lines.append(_displayed(part))
            case Grid(name, rows):
                body = " \\\\\n  ".join(" & ".join(map(as_latex, row)) for row in rows)
                columns = "c" * len(rows[0])
                lines.append(
                    f"\\[ {as_latex(name)} = \\left(\\begin{{array}}{{{columns}}}\n  "
                    f"{body}\n\\end{{array}}\\right) \\]"
                )
            case Remark(text):
                lines.append(f"\n{latex_text(text)}")
            case str():
                lines.append(latex_text(part))
    return "\n".join(lines).strip("\n")


def _displayed(relation: Relation) -> str:
    rows, width = [""], 0
    for piece in relation.pieces(as_latex, _SIGNS):
        # A command is about one letter wide.
        letters = len(
            re.sub(
                r"\\(left|right|frac|,)|[{}^_ ]", "", re.sub(r"\\(?!left|right|frac)[A-Za-z]+", "x", piece)
            )
        )
        if width and width + letters > _LATEX_WIDTH:
            rows, width = [*rows, ""], 0
        rows[-1], width = rows[-1] + piece, width + letters
    if len(rows) == 1:
        return rf"\[ {rows[0]} \]"
    return "\\begin{multline*}\n  " + " \\\\\n  ".join(rows) + "\n\\end{multline*}"


def latex_text(text: str) -> str:
    """Text that stays text, with backticks as typewriter type."""

    def escaped(letter: str) -> str:
        if letter in _SIGNS:
            return f"${_SIGNS[letter]}$"
        if "GREEK" in unicodedata.name(letter, ""):
            return f"${as_latex.name(letter)}$"
        return _SPECIAL.get(letter, letter)

    pieces = unicodedata.normalize("NFKC", readable(text)).replace("−", "-").replace("′", "'").split("`")
    written = ["".join(map(escaped, piece)) for piece in pieces]
    return "".join(rf"\texttt{{{piece}}}" if index % 2 else piece for index, piece in enumerate(written))
