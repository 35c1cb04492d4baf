"""Make cycle.json again: Dynare's results for cycle.mod, on the data that the file already holds.

    python tests/analysis/make_cycle.py [OUTPUT]

It needs Octave and Dynare, whose folder DYNARE_PATH may name. The stored file is from Dynare 5.3.
The data are twelve arbitrary values of each observable near the steady state. Variables are in the
order y, c, k, z, g, and shocks in the order e_z, e_g.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy import io

HERE = Path(__file__).parent
DYNARE = os.environ.get("DYNARE_PATH", "/usr/lib/dynare/matlab")

MOMENTS = """
out.{0}covariance = oo_.var;
out.{0}autocorrelation = cell2mat(cellfun(@diag, oo_.autocorr, 'UniformOutput', false));
"""
COLUMNS = "cell2mat(cellfun(@(v) {}, M_.endo_names', 'UniformOutput', false))"
# Dynare runs once for each, so that no option carries over from one to the next.
RUNS = [
    f"""
stoch_simul(order=1, irf=6, ar=3, conditional_variance_decomposition=[1 4], nograph);
out.mean = oo_.mean;
{MOMENTS.format("")}
out.shares = oo_.variance_decomposition / 100;
out.horizon_shares = permute(oo_.conditional_variance_decomposition, [2 1 3]);
out.responses = {COLUMNS.format("oo_.irfs.([v '_e_z'])'")};
out.responses = [out.responses, {COLUMNS.format("oo_.irfs.([v '_e_g'])'")}];
""",
    f"""
stoch_simul(order=1, irf=0, ar=3, hp_filter=1600);
{MOMENTS.format("hp_")}
out.hp_shares = oo_.variance_decomposition / 100;
""",
    f"""
stoch_simul(order=2, irf=0, pruning, ar=3);
out.pruned_mean = oo_.mean;
{MOMENTS.format("pruned_")}
""",
    f"""
estimated_params; rho_z, 0.8; end;
estimation(datafile='observed.mat', order=1, mode_compute=0, forecast=4, smoother, conf_sig=0.9,
    nograph) y c k z g;
shock_decomposition(parameter_set=calibration, nograph);
out.decomposition_k = squeeze(oo_.shock_decomposition(3, :, :))';
out.decomposition_y = squeeze(oo_.shock_decomposition(1, :, :))';
out.forecast = {COLUMNS.format("oo_.forecast.Mean.(v)")};
out.forecast_95 = {COLUMNS.format("oo_.forecast.HPDsup.(v)")};
""",
    f"""
stoch_simul(order=1, irf=0);
conditional_forecast_paths;
var y; periods 1 2; values 1.6 1.65;
var c; periods 1 2; values 0.99 1.0;
end;
conditional_forecast(parameter_set=calibration, controlled_varexo=(e_z, e_g), periods=4, replic=1);
out.conditional = {COLUMNS.format("oo_.conditional_forecast.cond.Mean.(v)(2:end)")};
""",
]


def dynare(commands, data):
    """Run cycle.mod with these commands added, and return the fields of their `out`."""
    with tempfile.TemporaryDirectory() as folder:
        text = (HERE / "cycle.mod").read_text() + commands + "save('-v6', 'out.mat', 'out');\n"
        Path(folder, "cycle.mod").write_text(text)
        io.savemat(Path(folder, "observed.mat"), data, oned_as="column")
        command = ["octave", "--quiet", "--path", DYNARE, "--eval", "dynare cycle"]
        subprocess.run(command, cwd=folder, check=True)
        return io.loadmat(Path(folder, "out.mat"), simplify_cells=True)["out"]


def main(output=HERE / "cycle.json"):
    results = {"data": json.loads((HERE / "cycle.json").read_text())["data"]}
    for commands in RUNS:
        found = dynare(commands, results["data"])
        results |= {name: np.round(values, 11).tolist() for name, values in found.items()}
    lines = [f" {json.dumps(name)}: {json.dumps(values)}" for name, values in results.items()]
    Path(output).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
