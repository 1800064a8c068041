import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from lifelines import KaplanMeierFitter

import pslib_jax as ps
from tests.analysis.handmade import EDGES, PROFILES, make_fit, make_table, split_rows, widened


def band_range(ax, place=0):
    heights = ax.collections[place].get_paths()[0].vertices[:, 1]
    return heights.min(), heights.max()


@pytest.mark.parametrize("hazard_ratio", [False, True])
def test_effects_are_drawn_on_the_given_axes(hazard_ratio):
    fit, given = make_fit(), plt.subplots(2)[1]
    axes = fit.plot(["z", "x"], hazard_ratio=hazard_ratio, level=0.8, ax=given)
    shown = np.exp if hazard_ratio else np.asarray
    assert list(axes) == list(given)
    assert [ax.get_title() for ax in axes] == ["z", "x"]
    np.testing.assert_allclose(axes[0].lines[0].get_xdata(), EDGES)
    np.testing.assert_allclose(axes[0].lines[0].get_ydata()[:-1], shown(fit.mean[:, 2]))
    lower, upper = np.quantile(fit.paths[..., 2], [0.1, 0.9], axis=0)
    np.testing.assert_allclose(band_range(axes[0]), shown([lower.min(), upper.max()]))


def test_crowded_early_intervals_get_more_room():
    def share_of_width(fit, time, **options):
        (ax,) = fit.plot("x", **options)
        return (ax.transData + ax.transAxes.inverted()).transform((time, 0))[0]

    crowded = make_fit(edges=np.array([0, 0.06, 1, 3, 6]))
    assert share_of_width(crowded, 0.06) == pytest.approx(0.1)
    assert share_of_width(crowded, 0.06, time_scale="linear") == pytest.approx(0.01)
    assert share_of_width(make_fit(edges=np.linspace(0, 6, 5)), 0.06) == pytest.approx(0.01)


def test_survival_curves_are_the_predictions():
    fit = make_fit()
    ax = fit.plot_survival(PROFILES)
    expected = fit.predict_survival_function(PROFILES, ax.lines[0].get_xdata(), level=0.95)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["b", "a", "c"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), expected["estimate", "a"])
    assert band_range(ax, 1)[0] == pytest.approx(expected["lower", "a"].min())


def test_kaplan_meier_matches_lifelines_with_entry_weights_and_ties():
    table = make_table().assign(w=[1, 2, 3] * 40)
    table["time"] = np.ceil(table["time"] * 10) / 10
    table["start"] = np.where(table.index % 2, 0.437 * table["time"], 0)
    ax = make_fit(table, entry_col="start", weights_col="w").plot_kaplan_meier()
    times, values = ax.lines[1].get_data()
    theirs = KaplanMeierFitter().fit(
        table["time"], table["dead"], entry=table["start"], weights=table["w"]
    )
    np.testing.assert_allclose(values, theirs.predict(times), atol=1e-12)


def test_the_model_curve_of_a_group_of_equals_is_their_survival_function():
    rows = split_rows(make_table().assign(x=[0.0, 1.0] * 60, arm=["u", "v"] * 60))
    fit = make_fit(rows, formula="x", entry_col="start", id_col="id")
    for options in ({"by": "x"}, {"data": rows, "by": "arm"}):
        times, values = fit.plot_kaplan_meier(**options).lines[2].get_data()
        expected = fit.predict_survival_function(PROFILES[:1].assign(x=1.0), times)
        np.testing.assert_allclose(values, expected.iloc[:, 0])


def test_the_model_curve_follows_kaplan_meier_under_the_true_model():
    fit = make_fit(make_table(20_000), paths=np.tile([-1.0, 1.0, 0.0], (1, 4, 1)))
    model, steps = fit.plot_kaplan_meier().lines
    estimate = np.interp(model.get_xdata(), *steps.get_data())
    np.testing.assert_allclose(model.get_ydata(), estimate, atol=2 / np.sqrt(20_000))


def test_ess_has_a_line_for_each_stage():
    fit = make_fit()
    ax = fit.plot_ess()
    drawn = {line.get_label(): list(line.get_ydata()) for line in ax.lines}
    assert drawn == fit.diagnostics.ess.to_dict("list")


def test_awkward_names_stay_text():
    name = r"=$\oops$ <'5'>"
    table = make_table().assign(arm=["!", name] * 60)
    fit = make_fit(table, formula="arm")
    profiles = table[:2].set_axis(["_first", name])
    drawn = fit.plot()[0], fit.plot_survival(profiles), fit.plot_kaplan_meier(table, by="arm")
    for ax in drawn:
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(svg := io.StringIO(), format="svg")
        assert r"=$\oops$ &lt;'5'&gt;" in svg.getvalue()
    assert drawn[1].get_legend().get_texts()[0].get_text().strip() == "_first"


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.plot("age"), "no term 'age'"),
        (lambda fit: fit.plot(ax=plt.gca()), "1 axes for 3 terms"),
        (lambda fit: fit.plot(time_scale="log"), "time_scale"),
        (lambda fit: fit.plot_survival(make_table()), "at most 10"),
        (lambda fit: fit.plot_kaplan_meier(by="x"), "120 values"),
        (lambda fit: fit.plot_kaplan_meier(by="arm"), "pass the table"),
    ],
)
def test_bad_arguments_are_named(draw, message):
    with pytest.raises(ps.DataError, match=message):
        draw(make_fit())


def test_a_long_legend_fits_beside_the_curves():
    ax = make_fit().plot_survival(make_table(10))
    ax.figure.draw_without_rendering()
    box = ax.get_legend().get_window_extent()
    assert box.x0 >= ax.bbox.x1
    assert ax.figure.bbox.contains(box.x1, box.y0)


def test_kaplan_meier_takes_several_columns():
    table = make_table().assign(a=[0, 1] * 60, b=list("xyz") * 40)
    ax = make_fit(table).plot_kaplan_meier(table, by=["a", "b"])
    assert ax.get_legend_handles_labels()[1][:2] == ["model, a = 0, b = x", "model, a = 0, b = y"]
    assert len(ax.lines) == 12


def test_the_model_follows_turnbulls_estimate_with_spans_and_a_frailty():
    rng, count = np.random.default_rng(0), 3000
    death = rng.exponential(1 / rng.gamma(1.0, 1.0, count // 2).repeat(2))
    gap = rng.choice([0.5, 0.7, 1.5], count)
    low = np.floor(death / gap) * gap
    seen = low + gap < 6
    table = make_table(count).assign(
        dead=seen, time=np.where(seen, low + gap, low.clip(max=np.floor(5.99 / gap) * gap)), low=low
    )
    table = table.assign(low=table["low"].where(seen), pair=np.arange(count) // 2)
    fit = make_fit(table, paths=np.zeros((1, 4, 3)), lower_col="low", frailty="pair")
    for line in widened(fit, 1.0).plot_kaplan_meier().lines:
        times = np.array([0.5, 1.5, 3.0])
        np.testing.assert_allclose(np.interp(times, *line.get_data()), 1 / (1 + times), atol=0.03)
