"""As much of MATLAB's syntax as it takes to tell what a line sets."""

import re

from pfjax.matlab.tokens import MATLAB_STRING
from pfjax.modfile.folder import MAX_ITEMS
from pfjax.modfile.syntax.keywords import words
from pfjax.modfile.syntax.parser import Piece

# Commands that only show, save or time things.
HARMLESS = words("""
    addpath assert axis bar box break cd clc clear clearvars clf close colormap continue delete
    diary disp display drawnow error fclose figure format fprintf global grid hist hold legend mesh
    mkdir more orient path pause pkg plot print printf randn rand return rmpath rng save saveas
    scatter set set_dynare_seed set_dynare_threads sgtitle skipline sprintf subplot surf text tic
    title toc warning xlabel xlim ylabel ylim zlabel collect_latex_files write_latex_definitions
    write_latex_parameter_table write_latex_prior_table dyntable csvwrite dlmwrite xlswrite
    writetable generate_trace_plots trace_plot send_endogenous_variables_to_workspace
""")
_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)


def split(line: Piece, depth: int) -> tuple[list[Piece], int]:
    """Split a line into statements, and count the brackets open after it, from `depth` before."""
    cuts = [-1]
    for match in re.finditer(rf"{MATLAB_STRING}|[;,()\[\]{{}}]", line.text):
        if match[0] in ";," and not depth:
            cuts.append(match.start())
        depth = max(depth + (match[0] in "([{") - (match[0] in ")]}"), 0)
    pieces = [
        Piece(text.rstrip(), line.position + stop - len(text))
        for start, stop in zip(cuts, [*cuts[1:], len(line.text)], strict=True)
        if (text := line.text[start + 1 : stop].lstrip())
    ]
    return pieces, depth


def without_strings(text: str) -> str:
    """Replace each string by spaces, so that offsets stay valid."""
    return re.sub(MATLAB_STRING, lambda string: " " * len(string[0]), text)


def assignment_sign(code: str) -> int:
    """Find the offset of a statement's `=`, or return 0 if it has none."""
    depth = 0
    for match in re.finditer(r"[=~<>!]=|[=()\[\]{}]", code):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "=" and depth == 0:
            return match.start()
    return 0


def as_dynare(piece: Piece) -> Piece:
    """Respell a scalar MATLAB expression for Dynare's parser, without moving any part of it."""
    text = re.sub(r"\.(?=[*/^])", " ", piece.text).replace("~=", "!=")
    return Piece(re.sub(r"^(\s*)\[([^\s,;]*)\]\s*$", r"\1(\2)", text), piece.position)


def vector(text: str) -> list[float] | None:
    """Parse a row, a column or a range of plain numbers, or return None."""
    inner = " ".join(text.removesuffix("'").removeprefix("[").removesuffix("]").split())
    for separator in (r" ?, ?| ", r" ?; ?", r" ?: ?"):
        parts = re.split(separator, inner)
        if 1 < len(parts) <= MAX_ITEMS and all(map(_NUMBER.fullmatch, parts)):
            numbers = list(map(float, parts))
            if ":" not in inner:
                return numbers if text.startswith("[") else None
            start, step, stop = numbers[0], numbers[1] if len(numbers) == 3 else 1.0, numbers[-1]
            if step and 0 <= (count := (stop - start) / step + 1e-10) < MAX_ITEMS:
                return [start + step * i for i in range(int(count) + 1)]
    return None


def load_arguments(text: str) -> list[str]:
    """List the file and the variables that `load a b` or `load('a', 'b')` names, if any."""
    if re.fullmatch(r"load\s*\(\s*'[^']+'(\s*,\s*'\w+')*\s*\)", text):
        return re.findall(r"'([^']+)'", text)
    if re.fullmatch(r"load\s+'?[\w./\\][\w./\\-]*'?(\s+\w+)*", text):
        return text.replace("'", "").split()[1:]
    return []
