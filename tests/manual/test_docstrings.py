"""The examples in the docstrings run and print what they show, and every public name teaches."""

import doctest
import functools
import importlib
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import pfjax as pj

PACKAGE = Path(pj.__file__).parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(PACKAGE.rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
PUBLIC = [name for name in pj.__all__ if name != "models"]
PUBLIC += [f"models.{name}" for name in pj.models.__all__]


@pytest.mark.manual
@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_a_module_s_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcome = doctest.testmod(
        importlib.import_module(module),
        extraglobs={"pj": pj, "np": np, "pd": pd, "jax": jax, "jnp": jnp},
        optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE,
        verbose=False,
    )
    assert outcome.attempted and not outcome.failed


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_each_argument(name):
    thing = functools.reduce(getattr, name.split("."), pj)
    text = thing.__doc__
    assert text and not text.startswith(f"{name}(")
    if isinstance(thing, type) and issubclass(thing, BaseException):
        return
    # pfjax itself sets these fields of a filter.
    internal = {"structure", "complete", "noisy", "rough"}
    arguments = set(inspect.signature(thing).parameters) - internal
    described = text.partition("Args:")[2].replace("*", " ").replace(",", " ").replace(":", " ")
    assert not arguments - set(described.split())
