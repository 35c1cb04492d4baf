"""Writes habits.json: Dynare's paths of habits.mod at orders 2 and 3, with and without pruning.

Run it as `python make_habits.py`. It needs Octave with Dynare on its path, and no test runs it.
The stored file is that of Dynare 5.3.
"""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
SHOCKS = [[0.05, -0.08], [-0.02, 0.1], [0.06, 0.03], [0, -0.07], [-0.04, 0]]
COMMANDS = """
stoch_simul(order={order}, {pruning} irf=0, nomoments, noprint);
verbatim;
levels = simult_(M_, options_, oo_.dr.ys, oo_.dr, load('shocks.txt'), {order});
dlmwrite('levels.txt', levels(1:M_.orig_endo_nbr, 2:end)', ' ', 'precision', 17);
end;
"""


def path(order, pruning):
    """The variables at each date, from the deterministic steady state."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        commands = COMMANDS.format(order=order, pruning="pruning," * pruning)
        (folder / "habits.mod").write_text((HERE / "habits.mod").read_text() + commands)
        np.savetxt(folder / "shocks.txt", SHOCKS)
        subprocess.run(["octave-cli", "--eval", "dynare habits"], cwd=folder, check=True)
        return np.loadtxt(folder / "levels.txt").round(12).tolist()


if __name__ == "__main__":
    paths = {f"{k}, {pruning}": path(k, pruning) for k in (2, 3) for pruning in (False, True)}
    text = json.dumps({"shocks": SHOCKS, "paths": paths})
    (HERE / "habits.json").write_text(text.replace("], ", "],\n") + "\n")
