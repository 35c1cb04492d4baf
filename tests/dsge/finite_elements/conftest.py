import itertools
import json

import pytest

import pfjax as pj


@pytest.fixture(scope="session")
def growth():
    return pj.models.growth(solver=pj.FiniteElements())


@pytest.fixture(scope="session")
def global_paths(cases):
    """The benchmark and the extreme calibration by Chebyshev polynomials: make_global_paths.py."""
    return json.loads((cases / "global_paths.json").read_text())


@pytest.fixture(scope="session")
def written(tmp_path_factory):
    """From the text of a model file to the model, by default under finite elements."""
    folder, count = tmp_path_factory.mktemp("models"), itertools.count()

    def load(text, **options):
        path = folder / f"model{next(count)}.mod"
        path.write_text(text)
        return pj.load_mod(path, **({"solver": pj.FiniteElements()} | options))

    return load
