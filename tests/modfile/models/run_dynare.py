"""Computes the answers in dynare.json again, with Dynare 5.3 in Octave.

    python tests/modfile/models/run_dynare.py [--write]

The inputs (shocks, data, options and priors) are those in the file. It prints how far each group
of answers is from the stored one, and `--write` stores the new ones. No test runs this.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent

PATH = """
steady(tolf=1e-13);
stoch_simul(order={order}, pruning, irf=0, nomoments, noprint);
verbatim;
shocks = {shocks};
levels = simult_(M_, options_, oo_.dr.ys, oo_.dr, shocks(:, 1:M_.exo_nbr), {order});
answer = levels(1:M_.orig_endo_nbr, 2:size(levels, 2))';
end;
"""
# Dynare evaluates a likelihood only to estimate something, so rho is freed at its own value.
LIKELIHOOD = """
{block}
estimated_params; rho, 0.7; end;
estimation(datafile=obs, mode_compute=0, nograph{options});
verbatim;
options_.qz_criterium = 1 - 1e-6;
bounds = struct('lb', -Inf, 'ub', Inf);
answer = -dsge_likelihood(0.7, dataset_, dataset_info, options_, M_, estim_params_, ...
    bayestopt_, bounds, oo_);
end;
"""
PRIORS = """
var y; varexo e; parameters {names}; model; y = e; end; varobs y;
estimated_params; {lines} end;
verbatim;
[start, estim_params_, b] = set_prior(estim_params_, M_, options_);
points = {points};
density = @(i) priordens(points(i), b.pshape(i), b.p6(i), b.p7(i), b.p3(i), b.p4(i), 1);
answer = arrayfun(density, 1:numel(points));
end;
"""


def run(text, data, dynare):
    """Run a model file, and return the matrix that it leaves in the variable `answer`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "m.mod").write_text(text)
        (folder / "obs.m").write_text("".join(f"{key} = {data[key]}';\n" for key in data))
        script = f"addpath {dynare}; dynare m; save -ascii -double answer.txt answer"
        done = subprocess.run(["octave", "--eval", script], cwd=folder, capture_output=True)
        if not (folder / "answer.txt").exists():
            raise SystemExit((done.stdout + done.stderr).decode())
        return np.loadtxt(folder / "answer.txt").round(12).tolist()


def report(name, new, old):
    print(f"{name}: differs by at most {np.abs(np.subtract(new, old)).max():.1e}")
    return new


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--dynare", default="/usr/lib/dynare/matlab", help="its matlab folder")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    stored = json.loads((HERE / "dynare.json").read_text())

    def answer(text):
        return run(text, stored["data"], arguments.dynare)

    shocks = str(stored["shocks"]).replace("], ", "]; ")
    for name, paths in stored["paths"].items():
        for order in paths:
            text = (HERE / f"{name}.mod").read_text() + PATH.format(order=order, shocks=shocks)
            paths[order] = report(f"{name} at order {order}", answer(text), paths[order])

    for name, case in stored["likelihoods"].items():
        command = LIKELIHOOD.format(block=case[0], options=case[1] and f", {case[1]}")
        case[2] = report(name, answer((HERE / "observed.mod").read_text() + command), case[2])

    priors = stored["priors"]
    points, old = zip(*priors.values(), strict=True)
    text = PRIORS.format(
        names=" ".join(f"p{number}" for number in range(len(priors))),
        lines=" ".join(f"p{number}, {written};" for number, written in enumerate(priors)),
        points=list(points),
    )
    for case, density in zip(priors.values(), report("priors", answer(text), old), strict=True):
        case[1] = density

    if arguments.write:
        (HERE / "dynare.json").write_text(json.dumps(stored, indent=1) + "\n")


if __name__ == "__main__":
    main()
