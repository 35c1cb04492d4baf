"""Run the benchmarks, each in a process of its own, and print their table.

python -m benchmarks [--quick] [NAME ...]
"""

import argparse
import os
import subprocess
import sys

NAMES = (
    "filters",
    "kalman",
    "large_kalman",
    "large_model",
    "medium",
    "lower_bound",
    "waiting",
    "perturbation",
    "sampling",
    "smets_wouters",
    "ucsv",
    "elements",
    "frontier",
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}")
    parser.add_argument("--quick", action="store_true", help="short runs, to see that they work")
    flags = parser.parse_args()
    for name in set(flags.names) - set(NAMES):
        parser.error(f"there is no benchmark {name!r}")
    rows, failed = ["| work | measured | target |\n", "| --- | --- | --- |\n"], []
    for name in flags.names or NAMES:
        print(f"\n# {name}", flush=True)
        program = [sys.executable, "-u", "-m", f"benchmarks.{name}"] + ["--quick"] * flags.quick
        # The linear algebra of a peer must keep to the cores that it is given.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(program, env=environment, stdout=subprocess.PIPE, text=True) as child:
            for line in child.stdout or ():
                print(line, end="", flush=True)
                rows += [line] * line.startswith("|")
        failed += [name] * bool(child.returncode)
    print("\n" + "".join(rows))
    if failed:
        raise SystemExit(f"These benchmarks failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
