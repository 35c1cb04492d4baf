import dataclasses
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import pfjax as pj
from pfjax.report import page

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# The report may run no script, so a second page frames it and writes down what the browser made.
INSPECTOR = """<!DOCTYPE html><iframe src="run.html" width="1100" height="800"></iframe><pre></pre>
<script>onload = () => {
  const frame = frames[0], all = (what) => [...frame.document.querySelectorAll(what)];
  document.querySelector("pre").textContent = JSON.stringify({
    names: all("#estimates tbody th").map((cell) => cell.innerText),
    means: all("#estimates tbody td:nth-child(2)").map((cell) => cell.innerText),
    widths: all("img").map((image) => image.naturalWidth),
    headings: all("h2").map((heading) => heading.innerText),
    bottoms: all("#verdict, #estimates").map((part) => part.getBoundingClientRect().bottom),
    overflow: frame.document.documentElement.scrollWidth - frame.innerWidth,
    fetched: frame.performance.getEntriesByType("resource").map((entry) => entry.name),
    scripts: all("script, [onerror]").length,
  });
};</script>"""


@pytest.fixture
def verdict(monkeypatch):
    """The style and the text of a run's verdict. The plots are skipped."""
    monkeypatch.setattr(page, "_section", lambda *_: "")

    def read(run):
        style, text = re.search(r'class="(\w+)" id="verdict">(.*?)</div>', page.page(run)).groups()
        return style, html.unescape(text)

    return read


def with_draws(posterior, **draws):
    changed = {name: (("chain", "draw"), values) for name, values in draws.items()}
    return dataclasses.replace(posterior, draws=posterior.draws.assign(changed))


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not installed")
def test_a_browser_shows_the_estimates_first_and_fetches_nothing(
    posterior, smoothed, odd, tmp_path
):
    pj.export(posterior, tmp_path / "run.html", smoothed=smoothed)
    (tmp_path / "inspect.html").write_text(INSPECTOR)
    flags = [
        *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
        *("--disable-background-networking", "--disable-component-update"),
        *("--allow-file-access-from-files", f"--user-data-dir={tmp_path / 'profile'}"),
    ]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [CHROMIUM, *flags, "--dump-dom", (tmp_path / "inspect.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    seen = json.loads(html.unescape(re.search("<pre>(.*)</pre>", shown)[1]))

    assert seen["names"] == [odd["parameter"], "sd"] and seen["scripts"] == 0
    assert list(map(float, seen["means"])) == pytest.approx(posterior.values.mean((0, 1)), rel=1e-3)
    assert seen["headings"] == [
        *("Priors and posteriors", "Traces", "Data and fit"),
        *("Smoothed shocks", "Smoothed variables", "Settings"),
    ]
    assert len(seen["widths"]) == 5 and min(seen["widths"]) > 1000
    assert len(seen["bottoms"]) == 2 and max(seen["bottoms"]) < 800
    assert seen["overflow"] <= 0 and seen["fetched"] == []


def test_a_sound_run_passes(verdict, posterior, fit):
    assert verdict(posterior)[0] == verdict(fit)[0] == "passed"


def test_chains_that_disagree_fail(verdict, posterior):
    style, text = verdict(with_draws(posterior, sd=posterior.values[..., 1] + [[0], [1]]))
    assert style == "failed" and "R-hat is not below" in text


def test_a_posterior_that_repeats_its_prior_or_meets_a_bound_is_doubted(verdict, posterior):
    normal = np.random.default_rng(0).normal(size=posterior.values.shape[:2])
    style, text = verdict(with_draws(posterior, sd=np.exp(0.5 * normal)))
    assert style == "caution" and "say little about sd" in text and "bound" not in text
    style, text = verdict(with_draws(posterior, sd=0.01 * np.abs(normal)))
    assert style == "caution" and "the estimate of sd (0)" in text and "say little" not in text


def test_an_approximate_target_and_earlier_warnings_are_doubted(verdict, posterior):
    facts = {"exact": False, "notes": ["One key."], "warnings": ["y seems to be in percent."]}
    style, text = verdict(dataclasses.replace(posterior, record=posterior.record | facts))
    assert style == "caution" and "approximate. One key." in text and "in percent" in text


def test_a_maximum_leads_with_its_notes(verdict, fit):
    style, text = verdict(dataclasses.replace(fit, notes=("sd is on its bound, 1.",)))
    assert style == "caution" and "on its bound" in text
    style, text = verdict(dataclasses.replace(fit, converged=False, notes=("Not converged. So.",)))
    assert style == "failed" and text.count("So.") == 1


def test_a_maximum_saved_in_format_1_is_reported_with_its_own_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "as_png", lambda figure, dpi: b"")
    run = pj.load_run(Path(__file__).parents[1] / "stored" / "1" / "maximum.nc")
    text = pj.export(run, tmp_path / "run.html").read_text()
    assert f"{run.params['rho']:.5g}" in text
    headings = ["Intervals", "Data", "Smoothed shocks", "Smoothed variables", "Settings"]
    assert re.findall("<h2>(.*?)</h2>", text) == headings


def test_a_smoothing_that_is_given_replaces_all_the_stored_tables(fit, smoothed, monkeypatch):
    monkeypatch.setattr(page, "_section", lambda title, _: title)
    run = dataclasses.replace(fit, tables={"volatility": smoothed.mean})
    assert "log-volatilities" in page.page(run)
    text = page.page(run, {"shocks": smoothed.shocks})
    assert "Smoothed shocks" in text and "log-volatilities" not in text
