"""An analysis as a LaTeX document, which needs only the packages that every installation has."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from scenarios.language.latex import escaped, latex_of, number_latex, width_of
from scenarios.model.display import Equation
from sweep.studies import formulas

if TYPE_CHECKING:
    from sweep.studies.analyze import Analysis
    from sweep.studies.paper import Paper

_PREAMBLE = r"""\documentclass[a4paper,fleqn]{article}
\usepackage[margin=22mm]{geometry}
\usepackage{amsmath,array,graphicx,longtable}
\allowdisplaybreaks
\setcounter{MaxMatrixCols}{20}
\setlength{\parindent}{0pt}
\setlength{\parskip}{0.5em}
\setlength{\extrarowheight}{2pt}
% A formula that may break across lines, and one that shrinks to fit.
\newcommand{\longformula}[1]{{\raggedright\leftskip=\dimexpr\mathindent+2em\parindent=-2em\lineskip=5pt\lineskiplimit=4pt
  \indent$\displaystyle #1$\par}}
\newsavebox{\measured}
\newcommand{\fitted}[1]{\sbox{\measured}{$\displaystyle #1$}\begin{center}\ifdim\wd\measured>\linewidth
  \resizebox{\linewidth}{!}{\usebox{\measured}}\else\usebox{\measured}\fi\end{center}}
\newcolumntype{L}[1]{>{\raggedright\arraybackslash}p{#1}}
\newcolumntype{R}[1]{>{\raggedleft\arraybackslash}p{#1}}
\begin{document}"""
_LINE, _MATRIX = 74, 125  # widths in letters: of what fits on a line, and of what can shrink to that and be read
_MOST_COLUMNS, _MOST_EQUILIBRIA, _DIGITS = 16, 4, 7


def document(analysis: "Analysis", paper: "Paper") -> str:
    equations, remarks = paper.equations
    parameters = [(f"${latex_of(name)}$", _cell(value), *map(escaped, rest)) for name, value, *rest in paper.parameters]
    parts = [
        _PREAMBLE,
        f"\\begin{{center}}\\Large {escaped(analysis.title)}\\end{{center}}",
        *_section("Equations", _lines([*equations, *remarks])),
        *_section(
            "Parameters", _table("L{34mm}L{28mm}L{24mm}L{62mm}", ("Parameter", "Value", "Unit", "Meaning"), parameters)
        ),
    ]
    for block in formulas.blocks(paper.formulas):
        parts += _section(block.heading, _block(block))
    parts += _section("Direction of the bifurcation at R0 = 1", _lines(paper.direction()))
    parts += _section("At the values of the table", _numbers(analysis))
    parts += _section("Notes", map(escaped, analysis.notes_with_formulas()))
    return "\n\n".join([*parts, "\\end{document}\n"]).replace("\n\n\\begin{align*}", "\n\\begin{align*}")


def _section(heading: str, parts: Iterable[str]) -> list[str]:
    body = list(filter(None, parts))
    return [f"\\section{{{_prose(heading)}}}", *body] if body else []


def _prose(text: str) -> str:
    return re.sub(r"(?<!\S)([RJ])0(?![\w\\])", r"$\1_0$", escaped(text))


def _lines(lines: Iterable[Equation | str]) -> Iterator[str]:
    """Equations that fit on a line are aligned with their neighbours."""
    for fits, run in itertools.groupby(lines, lambda x: isinstance(x, Equation) and width_of(x.latex()) <= _LINE):
        if fits:
            aligned = " \\\\\n".join(
                f"  {{{x.left_latex}}}{x.latex('&')[len(x.left_latex) :]}" for x in run if isinstance(x, Equation)
            )
            yield f"\\begin{{align*}}\n{aligned}\n\\end{{align*}}"
        else:
            yield from (_prose(x) if isinstance(x, str) else f"\\longformula{{{x.latex()}}}" for x in run)


def _block(block: formulas.Block) -> Iterator[str]:
    yield _prose(block.preface)
    yield from _lines(item for item in block.items if isinstance(item, Equation))
    for matrix in (item for item in block.items if isinstance(item, formulas.Matrix)):
        rows = [[latex_of(entry) for entry in row] for row in matrix.rows]
        width = sum(max(map(width_of, column)) + 2 for column in zip(*rows, strict=True))
        if width > _MATRIX or len(rows) > _MOST_COLUMNS:
            yield f"The entries of ${matrix.name_latex}$ that are not 0:"
            yield from _lines(matrix.entries())
        else:
            body = " \\\\[0.6ex]\n".join(f"  {{{row[0]}}}" + "".join(f" & {x}" for x in row[1:]) for row in rows)
            yield f"\\fitted{{{matrix.name_latex} = \\begin{{pmatrix}}\n{body}\n\\end{{pmatrix}}}}"
    yield from _lines(["where", *block.where] if block.where else [])


def _cell(value: float | str) -> str:
    if isinstance(value, str):
        return escaped(value)
    if not math.isfinite(value):
        return "none"
    is_whole = value == round(value) and abs(value) < 1e12
    return f"${round(value):,}$".replace(",", "\\,") if is_whole else f"${number_latex(value, _DIGITS)}$"


def _table(columns: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """With fixed widths, so that one run of LaTeX is enough."""
    top = f"\\begin{{longtable}}{{{columns}}}\n\\hline\n{' & '.join(header)} \\\\\n\\hline\\endhead\n\\hline\\endfoot"
    body = "\n".join(" & ".join(row) + " \\\\" for row in rows)
    return [f"{top}\n{body}\n\\end{{longtable}}"] if rows else []


def _numbers(analysis: "Analysis") -> Iterator[str]:
    if analysis.R0 is not None:
        yield f"$R_0 = {number_latex(analysis.R0, 10)}$."
    indices = [(f"${latex_of(name)}$", _cell(round(x, 7))) for name, x in analysis.ranked_indices() if x]
    yield from _table("L{34mm}R{40mm}", ("Parameter", "Sensitivity index of $R_0$"), indices)
    for first in range(0, len(analysis.equilibria), _MOST_EQUILIBRIA):
        some = analysis.equilibria[first : first + _MOST_EQUILIBRIA]
        rows = [(f"${latex_of(name)}$", *(_cell(each.state[name]) for each in some)) for name in some[0].state]
        rows.append(("Stable", *("yes" if each.stable else "no" for each in some)))
        yield from _table("L{28mm}" + "R{28mm}" * len(some), ("Equilibrium", *(each.kind for each in some)), rows)
