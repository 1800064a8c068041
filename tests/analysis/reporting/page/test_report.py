import base64
import html
import re
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pslib_jax as ps
from experiments.support.cohorts import cohort
from pslib_jax.analysis.reporting.page.methods import methods
from pslib_jax.analysis.reporting.wording import Wording
from tests.analysis.handmade import make_fit, make_table

SAVED = Path(__file__).parents[2] / "storage"


@pytest.fixture
def page(tmp_path):
    def write(result, **options):
        result.report(tmp_path / "page.html", **options)
        assert not plt.get_fignums()
        return (tmp_path / "page.html").read_text(encoding="utf-8")

    return write


def figure_texts(page):
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]+)"', page)
    return ["".join(ElementTree.fromstring(base64.b64decode(it)).itertext()) for it in images]


def sentences(fit):
    return " ".join(methods([fit], Wording(fit), 0.95))


def test_the_page_of_the_widest_model_holds_its_results(page):
    study = cohort(150, "frailty strata smooth offset entry weights visits")
    fit = study.fit(breakpoints=[1, 3], num_particles=300)
    text = page(fit, times=[2], time_unit="years")
    gain = 100 * fit.standardize(at={"arm": [0, 1]}, times=2, contrast="difference").iloc[0]
    assert "<td>{:.1f} ({:.1f} to {:.1f})</td>".format(*gain) in text
    ratio = float(re.search(r"<th>arm</th><td>(\S+)", text)[1])
    assert ratio == pytest.approx(fit.hazard_ratios().loc["arm", "hazard_ratio"], abs=0.005)
    events = study.table["event"] @ study.table[fit._study.schema.weights_col]
    assert f"<th>Events</th><td>{events:.0f}</td>" in text
    for words in (
        "frailty of mean 1",
        "4 strata",
        "spline",
        "offset",
        "interval censored",
        "left truncation",
    ):
        assert words in sentences(fit) and words not in sentences(make_fit())
    assert sum("time (years" in it for it in figure_texts(text)) == 3
    assert not re.search(r'<script|<link|(src|href)="(?!data:)', text)


def test_users_text_stays_text(page):
    name = "<i>$a$&\"'\x01\N{CJK UNIFIED IDEOGRAPH-75C5}"
    table = make_table().assign(**{"<u>": ["!", name] * 60})
    fit = make_fit(table, formula="`<u>`", warnings=("<i>warned",))
    fit = replace(fit, diagnostics=replace(fit.diagnostics, notes=("<i>noted",)))
    text = page(ps.CompetingRisks({"<i>": fit, 2: fit}), title="<i>", time_unit="<i>")
    assert "<i>" not in text
    assert "<u>" not in text
    for part in (name, "<i>warned", "<i>noted", "cumulative incidence of <i>"):
        assert html.escape(part) in text
    assert "<i>$a$&" in figure_texts(text)[0]


@pytest.mark.parametrize("name", ["version_1.pslib", "version_2.pslib", "version_3.pslib"])
def test_saved_fits_have_a_page(page, name):
    assert len(figure_texts(page(ps.load(SAVED / name)))) == 5


def test_a_fit_without_covariates_has_no_hazard_ratios(page):
    text = page(make_fit(formula="1"))
    assert "Hazard ratio" not in text
    assert "It had no covariates." in text


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({}, "5 degrees of freedom, and were integrated over", "Cauchy"),
        ({"evolution": ps.Learned(integrate=False)}, "coefficient (scale 0.5)", "integrated"),
        ({"evolution": ps.Learned(order=2)}, "second-order", "first-order"),
        ({"evolution": ps.RandomWalk(0.01)}, "RandomWalk(cov=0.01)", "half-"),
        ({"initial": ps.Normal(0, 9)}, "Normal(mean=0.0, cov=9.0)", "crude"),
        ({"static": True}, "x and arm did not change", "standardised coefficient"),
    ],
)
def test_the_methods_tell_the_prior_that_was_used(options, said, unsaid):
    text = sentences(cohort(100).fit(num_particles=500, **options))
    assert said in text
    assert unsaid not in text


def test_the_methods_of_a_discount_and_of_format_1():
    def with_evolution(evolution):
        return replace(make_fit(), _settings={"evolution": repr(evolution)})

    assert "discount factor of 0.7." in sentences(with_evolution(ps.Discount(0.7)))
    released = with_evolution(ps.Learned())  # it kept no drifts
    assert "half-Cauchy priors, and were fixed" in sentences(released)
    assert "Learned(integrate=False)" in repr(released)


@pytest.mark.parametrize(
    ("method", "pareto_k", "said"),
    [
        ("dense", 0.2, "by importance sampling"),
        ("dense", np.nan, "by importance sampling"),
        ("twisted", np.nan, "by a particle smoother guided"),
        ("twisted", 0.2, "by importance sampling"),  # saved when "twisted" named the default
        ("pslib", np.nan, "(PSLiB)"),
    ],
)
def test_the_methods_name_the_sampler_that_ran(method, pareto_k, said, tmp_path):
    fit = make_fit()
    fit = replace(fit, method=method, diagnostics=replace(fit.diagnostics, pareto_k=pareto_k))
    fit.save(tmp_path / "fit")
    loaded = ps.load(tmp_path / "fit")
    assert loaded.method == method and said in sentences(loaded)


def test_a_mistake_is_named_and_writes_nothing(tmp_path):
    with pytest.raises(ps.DataError, match="folder that exists"):
        make_fit().report(tmp_path / "no" / "page.html")
    with pytest.raises(ps.DataError, match="does not use"):
        make_fit().report(tmp_path / "page.html", at={"arm": [0, 1]})
    assert not list(tmp_path.iterdir())
