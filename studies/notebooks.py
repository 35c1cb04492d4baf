"""Run the notebooks at their full size, and store each with its outputs.

Run it as `python -m studies.notebooks`, or give the numbers of some, as in `... 02 06`.
"""

import argparse
import base64
import os
import re
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from studies.common import small_png

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
# A warning starts with the file that gave it, and ends with that line of code.
WARNING = re.compile(r"^\S+:\d+: (\w+Warning: .*\n)(?:  .*\n)?", re.MULTILINE)


def executed(path: Path) -> nbformat.NotebookNode:
    """Run a notebook in an empty folder, and keep nothing that belongs to this machine."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, timeout=3600, record_timing=False, resources=resources).execute()
    notebook.metadata.pop("language_info", None)
    for cell in notebook.cells:
        if cell.get("outputs"):
            # NumPyro's progress bar, which pfjax does not use, asks for a widget on import.
            cell.outputs = [one for one in cell.outputs if "TqdmWarning" not in one.get("text", "")]
    for output in (output for cell in notebook.cells for output in cell.get("outputs", ())):
        if "text" in output:
            output["text"] = WARNING.sub(r"\1", output["text"])
        elif picture := output["data"].get("image/png"):
            small = small_png(base64.b64decode(picture))
            output["data"]["image/png"] = base64.b64encode(small).decode()
    return notebook


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", metavar="NUMBER", help="by default, all of them")
    numbers = parser.parse_args().numbers
    for number in set(numbers) - {path.name[:2] for path in NOTEBOOKS}:
        parser.error(f"there is no notebook {number}")
    os.environ.pop("PFJAX_QUICK", None)
    for path in NOTEBOOKS:
        if path.name[:2] in numbers or not numbers:
            start = time.perf_counter()
            nbformat.write(executed(path), path)
            print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
