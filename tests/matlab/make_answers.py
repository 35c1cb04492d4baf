"""Writes answers.json: the `y` that Octave computes for each line of snippets.txt."""

import json
import subprocess
from pathlib import Path

HERE = Path(__file__).parent
SHOW = "fprintf('=%d %d', size(y)); fprintf(' %.17g', y); fprintf('\\n'); clear;"

if __name__ == "__main__":
    snippets = (HERE / "snippets.txt").read_text().splitlines()
    script = "".join(f"{snippet}\n{SHOW}\n" for snippet in snippets)
    done = subprocess.run(["octave-cli", "-q"], input=script, capture_output=True, text=True)
    rows = [line[1:].split() for line in done.stdout.splitlines() if line.startswith("=")]
    answers = [list(map(float, row)) for row in rows]
    lines = [f"{json.dumps(a)}: {json.dumps(b)}" for a, b in zip(snippets, answers, strict=True)]
    (HERE / "answers.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
