import pytest

import pfjax as pj

TEXT = """
var y (long_name='output') p; varexo e; parameters rho beta;
rho = @{RHO}; beta = 0.8;
model; y = 1 + rho*y(-1) + e; p = beta*p(+1) + y; end;
shocks; var e; stderr 1; end;
plot(1);
"""


def test_check_gives_the_closed_form_and_names_a_fault(tmp_path):
    (path := tmp_path / "price.mod").write_text(TEXT)
    found = pj.check(path, define={"RHO": 0.5})
    assert found.steady_state.to_dict() == pytest.approx({"y": 2, "p": 10})
    assert abs(found.eigenvalues) == pytest.approx([0.5, 1.25])
    assert found.problem is None and "plot" in found.skipped[0][1]
    assert all(word in repr(found) for word in ("output", "unique stable solution", "varobs"))

    failed = pj.check(pj.load_mod(path, defines={"RHO": 0.5}), {"beta": 2.0})
    assert (failed.unstable, failed.forward) == (0, 1) and failed.problem in failed._repr_html_()
    with pytest.raises(pj.PfjaxError, match="Did you mean 'define'"):
        pj.check(path, defines={"RHO": 0.5})
