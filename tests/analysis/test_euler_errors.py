import numpy as np
import pytest

import pfjax as pj

# To first order p = 1 + 0.25 z, where the equation wants a lognormal mean.
LOGNORMAL = """
var p z; varexo e;
model; [name='price'] p = exp(z(+2)); z = 0.5*z(-1) + e; end;
steady_state_model; p = 1; z = 0; end;
shocks; var e; stderr 0.2; end;
"""


def test_errors_on_a_grid_match_a_closed_form(written):
    model = written(LOGNORMAL.replace("+2", "+1"), solver=pj.Perturbation(1))
    found = pj.euler_errors(model, grid={"z": [-0.4, 0.0, 0.4], "e": [0.0, 0.1]}, units="p")
    z = 0.5 * found.points["z(-1)"] + found.points["e"]
    wanted = 1 - np.exp(0.5 * z + 0.02) / (1 + 0.5 * z)
    assert len(z) == 6
    assert found.errors["equation 1 'price'"].to_numpy() == pytest.approx(wanted, abs=1e-12)


def test_a_simulation_covers_auxiliary_variables_and_volatility(written):
    model = written(LOGNORMAL, solver=pj.Perturbation(1), shocks=pj.StochasticVolatility("e"))
    found = pj.euler_errors(model, {"vol_sd_e": 0.0}, periods=20, key=0)
    z = (0.5 * found.points["z(-1)"] + found.points["e"]).to_numpy()
    assert z[:-1] == pytest.approx(found.points["z(-1)"].iloc[1:])
    # The auxiliary variable stands for the expectation of exp(z) one period ahead.
    ratio = (1 + 0.5 * z) / np.exp(0.5 * z + 0.02)
    assert found.errors.iloc[:, :2].abs().to_numpy().max() < 1e-12
    assert found.errors.iloc[:, 2].abs().to_numpy() == pytest.approx(1 - ratio, rel=0.1)


def test_errors_near_the_steady_state_are_of_the_next_order():
    model = pj.models.growth()
    rest = model.structure.steady_on_host(model.params).values[model.variables.index("k")]
    grid = {"k": rest + np.array([0.2, 0.4])}
    errors = pj.euler_errors(model, {"stderr_e": 0.0}, grid=grid).errors.iloc[:, 0]
    assert errors.iloc[1] / errors.iloc[0] == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass a key"),
        ({"grid": {"p": [1.0]}}, "'p'"),
        ({"grid": {"z": ["high"]}}, "finite numbers"),
        ({"grid": [1, 2]}, "takes a dict"),
        ({"grid": {"z": [0.0]}, "periods": 5}, "not both"),
        ({"units": "q", "key": 0}, "not a variable"),
        ({"periods": 10**9, "key": 0}, "over the limit"),
    ],
)
def test_bad_arguments_are_refused(linear, options, message):
    with pytest.raises(pj.PfjaxError, match=message):
        pj.euler_errors(linear, **options)


@pytest.fixture(scope="module")
def linear(written):
    return written(LOGNORMAL.replace("+2", "+1"), solver=pj.Perturbation(1))
