import json

import pytest
from typer.testing import CliRunner

from pfjax.cli.main import app

MODEL = """var y (long_name='[bold]output') p; varexo e; parameters phi rho;
phi = 1.5; rho = 0.5;
model; [name='Taylor'] phi*p = p(+1) + y; y = 1 + rho*y(-1) + e; end;
shocks; var e = 1; end; varobs y p;
disp('hello')
"""


@pytest.fixture
def check(tmp_path):
    def run(*flags, text=MODEL):
        (tmp_path / "m.mod").write_text(text)
        return CliRunner().invoke(app, ["check", str(tmp_path / "m.mod"), *flags])

    return run


def test_the_report(check):
    result = check()
    assert result.exit_code == 0
    for part in ("variables 2", "[bold]output", "'Taylor'", "Eigenvalues", "unique stable"):
        assert part in result.stdout
    assert "m.mod, line 5: disp('hello')" in result.stdout
    assert "singular: 2 observables, but only 1" in result.stdout


def test_json(check):
    found = json.loads(check("--json", "-p", "rho=0.75").stdout)
    assert found["steady_state"] == pytest.approx({"y": 4, "p": 8})
    assert found["eigenvalues"]["modulus"] == pytest.approx([0.75, 1.5])
    assert (found["unstable"], found["forward"], found["problem"]) == (1, 1, None)


def test_a_failure_still_shows_what_is_known(check):
    result = check("-p", "phi=0.8")
    assert result.exit_code == 3
    assert "Eigenvalues" in result.stdout
    assert "Blanchard" in result.stderr


def test_a_syntax_error(check):
    result = check(text=MODEL.replace("1 + rho", "1 + * rho"))
    assert result.exit_code == 3
    assert "m.mod, line 3: syntax error" in result.stderr
