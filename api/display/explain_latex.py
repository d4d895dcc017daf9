"""Derivations as a LaTeX document, for pdfLaTeX, XeLaTeX or LuaLaTeX with only the standard packages."""

from collections.abc import Sequence

from lundberg.api.display.explain_text import without_repeats
from lundberg.compiler.derivation.record import Block, Derivation, Equation, Grid, Sentence
from lundberg.compiler.derivation.typeset import escaped

_PREAMBLE = r"""\documentclass{article}
\usepackage[margin=25mm]{geometry}
\usepackage{amsmath,graphicx,iftex}
% A letter that the font lacks is shown by its code. With XeLaTeX or LuaLaTeX, \setmainfont picks another font.
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \IfFileExists{lmodern.sty}{\usepackage{lmodern}}{}
  \newcommand{\glyph}[1]{{\tiny[U+#1]}}
\else
  \usepackage{fontspec}
  \newcommand{\glyph}[1]{\iffontchar\font"#1 \char"#1 \else{\tiny[U+#1]}\fi}
\fi
\newcommand{\fitted}[1]{\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{#1}}
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\raggedright
\begin{document}"""
_LONG = 90  # characters of text, beyond which a formula is allowed to break


def latex_document(derivations: Sequence[Derivation]) -> str:
    parts = [_PREAMBLE]
    for derivation in without_repeats(derivations):
        parts += [f"\\section*{{{escaped(derivation.query)}}}", _code(derivation.question)]
        for section in derivation.sections:
            parts += [f"\\subsection*{{{escaped(section.title)}}}", *map(_latex, section.blocks)]
    return "\n\n".join([*parts, "\\end{document}"])


def _latex(block: Block) -> str:
    if isinstance(block, Sentence):
        return escaped(block.text)
    if isinstance(block, Equation):
        formula = f"$\\displaystyle {block.latex}$"
        breakable = len(block.text) > _LONG and "\n" not in block.text
        body = formula if breakable else f"\\fitted{{{formula}}}"
        return f"\\begin{{quote}}\\raggedright {body}\\end{{quote}}"
    if isinstance(block, Grid):
        head, *rows = (" & ".join(map(escaped, row)) + r" \\" for row in (block.header, *block.rows))
        body = "\n".join([f"\\begin{{tabular}}{{{'l' * len(block.header)}}}", head, "\\hline", *rows, "\\end{tabular}"])
        return f"\\begin{{quote}}\\fitted{{{body}}}\\end{{quote}}"
    return _code(block.text)


def _code(text: str) -> str:
    """Not `verbatim`, which a model's own text could end."""
    lines = ("\\mbox{}" + "~" * (len(line) - len(line.lstrip())) + escaped(line.lstrip()) for line in text.splitlines())
    return "\\begin{quote}\\raggedright\\small\\ttfamily\n" + "\\\\\n".join(lines) + "\n\\end{quote}"
