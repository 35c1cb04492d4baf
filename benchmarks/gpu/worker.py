"""Run one check or one race on the device that JAX chooses, and print its result as JSON.

A race prints an empty result once it is compiled, and is timed after a line of input.
"""

import json
import sys
import warnings

import numpy as np

import pfjax as pj
from benchmarks import timing
from benchmarks.gpu.checks import CHECKS
from benchmarks.gpu.races import RACES


def main(name: str, core: str = "") -> None:
    if core:
        timing.use_cores(1, first=int(core))
    import jax

    warnings.simplefilter("ignore", pj.PfjaxWarning)
    result = {"device": jax.devices()[0].device_kind, "hardware": timing.hardware()}
    if name in CHECKS:
        values, errors = CHECKS[name]()
        result |= {"values": values.tolist(), "errors": errors.tolist()}
    else:
        call, count = RACES[name]()
        if not np.isfinite(call()).all():
            raise SystemExit("A log-likelihood is not finite.")
        print("{}", flush=True)
        input()
        times = timing.race({name: call}, rounds=3)[name]
        result |= {"seconds": [seconds / count for seconds in times.seconds]}
    print(json.dumps(result), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
