import warnings
from pathlib import Path

import pytest

import pfjax as pj

MODELS = Path(__file__).parent / "models"


@pytest.fixture
def load(tmp_path):
    """Loads text as the file m.mod. A warning that the test does not expect fails it."""

    def from_text(text, **options):
        (tmp_path / "m.mod").write_text(text, encoding="utf-8")
        return pj.load_mod(tmp_path / "m.mod", **options)

    with warnings.catch_warnings():
        warnings.simplefilter("error", pj.PfjaxWarning)
        yield from_text


@pytest.fixture
def load_ar(load):
    """Loads an autoregression with the parameters rho and mu, then `more` from line 5."""

    def with_more(more="", **options):
        start = "var y; varexo e u; parameters rho mu;\nrho = 0.9; mu = 2;\n"
        model = "model; y = mu + rho*y(-1) + e + u; end;\nshocks; var e; stderr 0.1; end;\n"
        return load(start + model + more, **options)

    return with_more


@pytest.fixture(scope="session")
def models():
    return MODELS
