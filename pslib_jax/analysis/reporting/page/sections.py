"""The tables and figures of a report, with their captions."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pslib_jax._errors import DataError
from pslib_jax.analysis.assessment.forecasts import biased_times, forecasts_of
from pslib_jax.analysis.assessment.variation import time_variation
from pslib_jax.analysis.prediction import caveats
from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.prediction.blocks import with_progress
from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.prediction.predictor import first_entry
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.facts import facts
from pslib_jax.analysis.reporting.figures import (
    aalen_johansen,
    checks,
    effects,
    forest,
    kaplan_meier,
)
from pslib_jax.analysis.reporting.figures.canvas import (
    AVERAGED_POINTS,
    MAX_DRAWS,
    Canvas,
    time_grid,
)
from pslib_jax.analysis.reporting.figures.incidence import cause_name, incidence_name
from pslib_jax.analysis.reporting.hazard_ratios import (
    averaged_ratios,
    chosen_effects,
    effect_titles,
    with_probabilities,
)
from pslib_jax.analysis.reporting.page.arms import Arms
from pslib_jax.analysis.reporting.page.markup import Page
from pslib_jax.analysis.reporting.page.sensitivity import Fits, Result, add_sensitivity
from pslib_jax.analysis.reporting.population import fitted_population
from pslib_jax.analysis.reporting.standardized import averages, read_settings
from pslib_jax.analysis.reporting.variances import hyperparameters
from pslib_jax.analysis.reporting.wording import Wording, interval_text
from pslib_jax.analysis.terms.effects import varying_in
from pslib_jax.analysis.terms.strata import WITHIN
from pslib_jax.data.study.study import Study
from pslib_jax.data.study.subjects.counts import count
from pslib_jax.data.study.subjects.shape import shape_of

PANELS_A_FIGURE, EVENTS_A_BIN = 12, 25
EVENTS_A_STRATUM = 10  # on average; with fewer, even the true model looks miscalibrated
MAX_SUBJECTS = 5000  # with more, the curves take only `MAX_DRAWS`


class Curve(NamedTuple):
    """A probability that the page standardises."""

    measure: Measure
    name: str  # within a sentence
    on_axis: str


@dataclass(frozen=True)
class Sections:
    """Each public method adds a part to the page."""

    page: Page
    say: Wording
    fits: Mapping[Any, FitRecord]  # by cause, or the one fit under None
    level: float
    at: Mapping[str, Any]
    times: np.ndarray
    are_times_given: bool
    arms: Arms  # for the checks of fit
    shown: list[Result] = field(default_factory=list)  # the main results so far

    @property
    def first(self) -> FitRecord:
        return next(iter(self.fits.values()))

    @property
    def study(self) -> Study:
        return self.first._study

    @property
    def style(self) -> dict[str, Any]:
        """The arguments that every figure takes."""
        return {"level": self.level, "labels": self.say.labels, "time_unit": self.say.unit}

    @property
    def band(self) -> str:
        return self.say.band(self.level)

    @property
    def against_averages(self) -> list[str]:
        """Why a standardised curve would mislead. Empty if it would not."""
        return caveats.of_average(list(self.fits.values()), list(self.at))

    def _each_cause(self) -> Iterator[tuple[Any, FitRecord]]:
        """Each cause with its fit, after its heading."""
        for cause, fit in self.fits.items():
            if cause is not None:
                self.page.heading(cause_name(self.say, cause), 3)
            yield cause, fit

    def _left_out(self, sentence: str, warnings: list[str]) -> None:
        self.page.paragraph(" ".join([sentence, "It would need this warning:", *warnings]))

    # Hazard ratios

    def ratios(self) -> None:
        for cause, fit in self._each_cause():
            chosen = chosen_effects(fit)
            titles = effect_titles(chosen, self.say.coefficients(), self.say)
            table = with_probabilities(fit, chosen, averaged_ratios(fit, chosen, self.level))
            results = self._ratio_results(cause, titles, table)
            self.shown.extend(results)
            rows = zip(titles, results, table["probability_varying"], strict=True)
            self.page.table(
                " ".join(self._about_ratios(fit, any(it.setting for it in chosen))),
                ["", f"Hazard ratio ({self.band})", "Probability that it varies"],
                [(title, result.text, f"{varies:.2f}") for title, result, varies in rows],
            )
            draw = partial(forest.draw_ratios, titles, table, self.say, self.level)
            self.page.figure("The same hazard ratios.", draw)

    def _about_ratios(self, fit: FitRecord, has_interaction: bool) -> Iterator[str]:
        varying, schema = varying_in(fit)[1:], fit._study.schema
        yield "Hazard ratios, averaged over follow-up." if varying.any() else "Hazard ratios."
        yield "That of a number is for one unit more."
        if has_interaction:
            yield (
                "A term in an interaction is shown at the values named, and the row of a product "
                "is a ratio of hazard ratios."
            )
        if schema.smooths:
            yield "A linear part is only the slope of a smooth, whose whole curve is drawn below."
        if any(pick == 1 for column in schema.recipe.columns for _, pick in column):
            yield "The numbered columns of a spline or a polynomial mean nothing one by one."
        if fit._settings.get(WITHIN):
            yield "The comparisons are within strata."
        if schema.frailty is not None:
            yield "They compare subjects of equal frailty."
        if not varying.all() and len(fit.mean) > 1:
            yield "For an effect that the model holds constant, the last column is a check of that."

    def _ratio_results(self, cause: Any, titles: list[str], table: pd.DataFrame) -> list[Result]:
        of_cause = "" if cause is None else f" for {cause_name(self.say, cause)}"
        ratios = table.to_numpy()[:, :3]
        logs = np.log(np.clip(ratios, np.finfo(float).tiny, np.finfo(float).max))
        return [
            self._result(f"Hazard ratio{of_cause}", title, interval_text(*ratio), log)
            for title, ratio, log in zip(titles, ratios, logs, strict=True)
        ]

    def _result(self, heading: str, name: str, text: str, values: np.ndarray) -> Result:
        estimate, lower, upper = values
        sd = (upper - lower) / (2 * ndtri((1 + self.level) / 2))
        return Result(heading, name, text, estimate, sd)

    # Standardised curves

    def standardized(self) -> None:
        """For each curve a figure, and a table of the same draws at `times`."""
        if reasons := self.against_averages:
            self._left_out("No standardised curve is shown.", reasons)
            return
        fits, over = list(self.fits.values()), fitted_population(self.study).over
        grid = time_grid(self.first, None, joint_edges(fits), AVERAGED_POINTS)
        given = ", as if all had the values shown" if self.at else ""
        given += " throughout" * bool(self.at.keys() & shape_of(self.study).changing)
        if self.are_times_given:  # a time with no data is warned of only when asked for alone
            settings = read_settings(self.study.schema, self.at)
            averages(fits, self._curves()[0].measure, None, settings, self.times, num_draws=1)
        start = first_entry(self.first)
        since = f" It is for those at risk at the first entry, {start:.4g}." * (start > 0)
        for curve in self._curves():
            both = self._averages(fits, curve, np.append(grid, self.times))
            on_grid, at_times = np.split(both, [len(grid)], axis=1)
            canvas = Canvas(self.first, self.say, grid, "linear", None, None)
            bands = partial(summarise, on_grid, self.level)
            self.page.figure(
                f"The {curve.name}, averaged over {over}{given}, with pointwise {self.band}.",
                partial(canvas.settings, self.at, bands, curve.on_axis),
            )
            cells = self._percentages(at_times)
            self.shown.extend(self._curve_results(curve, cells))
            points = " A difference is in percentage points." * (len(cells) > 1)
            self.page.table(
                f"The standardised {curve.name}, in percent ({self.band}).{since}{points}",
                ["", *map(self.say.time, self.times)],
                [(name, *map(_percent_text, row)) for name, row in cells.items()],
            )

    def _curves(self) -> list[Curve]:
        shape = shape_of(self.study)
        if None not in self.fits:
            first = " as the first event" * shape.is_recurrent
            return [
                Curve(
                    Measure("cumulative_incidence", place),
                    f"cumulative incidence of {cause_name(self.say, cause)}{first}",
                    incidence_name(self.say, cause),
                )
                for place, cause in enumerate(self.fits)
            ]
        if shape.is_recurrent or shape.are_successive:
            return [
                Curve(Measure("survival"), "chance of no event yet", "survival to a first event")
            ]
        return [Curve(Measure("survival"), "survival probability", "survival probability")]

    def _averages(self, fits: Fits, curve: Curve, times: np.ndarray) -> np.ndarray:
        """(settings, times, draws)."""
        draws = MAX_DRAWS if len(self.study.subjects) > MAX_SUBJECTS else None
        settings = read_settings(self.study.schema, self.at)
        return averages(fits, curve.measure, None, settings, times, draws).values

    def _percentages(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """(times, 3) for each setting, and then for each later one's difference from the first."""
        settings = read_settings(self.study.schema, self.at)
        names = [self.say.setting(setting) or self.say("all") for setting in settings]
        names += [f"{name} minus {names[0]}" for name in names[1:]]
        cells = 100 * summarise(np.concatenate([draws, draws[1:] - draws[0]]), self.level)
        return dict(zip(names, cells, strict=True))

    def _curve_results(self, curve: Curve, cells: dict[str, np.ndarray]) -> list[Result]:
        """The differences, or the one curve if there are none."""
        num_settings = len(read_settings(self.study.schema, self.at))
        return [
            self._result(
                f"Standardised {curve.name} in percent, {name}",
                self.say.time(time),
                _percent_text(cell),
                cell,
            )
            for name in list(cells)[num_settings:] or cells
            for time, cell in zip(self.times, cells[name], strict=True)
        ]

    # Change over time

    def over_time(self) -> None:
        for _, fit in self._each_cause():
            self._panels(fit)
            self._variation(fit)

    def _panels(self, fit: FitRecord) -> None:
        names = effects.panel_names(fit)

        def draw(some: list[str]) -> np.ndarray:
            ax = effects.quick_axes(fit, some, self.say)
            return effects.plot(fit, some, hazard_ratio=True, ax=ax, **self.style)

        about = " The average subject has every covariate at its mean." * (len(fit.names) > 1)
        if len(fit.mean) > 1 and not varying_in(fit)[1:].all():
            about += " A flat line is an effect that the model holds constant."
        firsts = range(0, len(names), PANELS_A_FIGURE)
        for first in with_progress(firsts, len(firsts), "drawing"):
            self.page.figure(
                f"The fitted hazard and effects{', continued' * (first > 0)}, with pointwise "
                f"{self.band}.{about}",
                partial(draw, names[first : first + PANELS_A_FIGURE]),
            )

    def _variation(self, fit: FitRecord) -> None:
        rows = []
        for name, row in time_variation(fit).iterrows():
            change = row.filter(like="late_vs_early").to_numpy(float)
            size = interval_text(*change) if np.isfinite(change).all() else ""
            term = self.say(effects.BASELINE) if name == "Intercept" else self.say.term(str(name))
            rows.append((term, f"{row['probability_varying']:.2f}", row["verdict"], size))
        self.page.table(
            "Does an effect change over time? The probability starts from even odds. Late against "
            "early compares the later half of the events with the earlier half; for a term of "
            "several coefficients, in its clearest contrast. It is not shrunk towards 1, as the "
            "change in the figure is. The verdict is about change of any shape, so it need not "
            "agree with that one contrast.",
            [
                "",
                "Probability that it varies",
                "Verdict",
                f"Late against early ({self.say.band(0.95)})",
            ],
            rows,
        )

    # Checks of fit

    def checks(self) -> None:
        groups = self.arms or {"": np.arange(len(self.study))}
        studies = [fit._study for fit in self.fits.values()]
        start = kaplan_meier.steady_start(aalen_johansen.all_causes(studies), groups)
        if None in self.fits:
            check = kaplan_meier.choose_check(self.study, groups)
            quantity, estimator = check.quantity, check.estimator
            draw: Any = partial(kaplan_meier.draw_check, self.first, self.study)
        else:
            quantity, estimator = "cumulative incidence of each cause", "Aalen-Johansen"
            draw = partial(aalen_johansen.draw_causes, self.fits, studies)
        self.page.figure(
            f"The {quantity} that the model expects, with pointwise {self.band}, under the "
            f"{estimator} estimate. {' '.join(self._about_check(groups, start))}",
            partial(draw, groups, self.say, self.level, start=start),
        )
        if None in self.fits and len(self.first.names) > 1:
            self._calibration(self.first)

    def _about_check(self, groups: Arms, start: float) -> Iterator[str]:
        shape = shape_of(self.study)
        yield "The band leaves out the noise of that estimate."
        if start:
            yield (
                f"Both start at {self.say.time(float(f'{start:.4g}'))}, since too few were at risk "
                "before then for a steady estimate. So they are for those still at risk then."
            )
        if self.study.schema.resolution:
            yield "On a coarse clock, the two should meet at the end of each of its steps."
        if self.study.schema.robust and np.ptp(self.study.weights):
            yield "Both are weighted, and the numbers at risk are not."
        if shape.is_recurrent and None not in self.fits:
            yield "Only first events count."
        if not shape.has_spells and kaplan_meier.subjects_move(self.study, groups):
            yield "A curve is of those in its group at each time, and not of a fixed cohort."
        is_count = shape.is_recurrent and None in self.fits
        if not (self.against_averages or is_count):
            others = "other covariates" + " or in their strata" * bool(
                self.study.schema.strata_cols
            )
            differences = [f"the groups differ in {others}"] * (len(groups) > 1)
            differences += ["subjects enter late"] * shape.has_late_entry
            differences += ["who is censored depends on the covariates"]
            yield (
                "Neither is adjusted, so they may depart from the standardised "
                f"curves where {', or '.join(differences)}."
            )

    def _calibration(self, fit: FitRecord) -> None:
        if reasons := caveats.of_forecasts(fit):
            self._left_out("Calibration is not shown.", reasons)
            return
        events, strata = count(fit._study).events, len(fit._study.schema.strata)
        if strata > 1 and events < EVENTS_A_STRATUM * strata:
            self.page.paragraph(
                "Calibration is not shown. The strata are so small that a subject's own outcome "
                "shapes its stratum's baseline, and so its forecast."
            )
            return
        try:
            forecasts = forecasts_of(fit, None, self.times)
            is_biased = biased_times(forecasts)
        except DataError as error:  # nobody is followed at one of the times
            self.page.paragraph(f"Calibration is not shown. {error}")
            return
        if is_biased:
            self.page.paragraph(
                "Calibration is not shown. The end of follow-up depends on the time of entry, "
                "which biases the observed risks."
            )
            return
        bins = int(np.clip(events // EVENTS_A_BIN, 2, 8))
        scores = (
            f"{it:.3f} at {self.say.time(t)}"
            for t, it in zip(self.times, forecasts.brier_score(), strict=True)
        )
        self.page.figure(
            "Calibration, in groups of rising predicted risk, on the fitted data, which "
            f"flatters the model. The Brier score is {', '.join(scores)}.",
            partial(checks.plot_calibration, fit, forecasts, bins=bins, **self.style),
        )

    # The prior

    def sensitivity(self) -> None:
        """For the results that `ratios` and `standardized` have shown."""
        if not self.shown:
            self.page.paragraph("There is no hazard ratio or standardised curve to compare.")
            return
        fits = list(self.fits.values())
        add_sensitivity(self.page, fits, self.shown, self._results_of, self.band)

    def _results_of(self, fits: Fits) -> list[Result]:
        results = []
        for cause, fit in zip(self.fits, fits, strict=True):
            if chosen := chosen_effects(fit):
                titles = effect_titles(chosen, self.say.coefficients(), self.say)
                table = averaged_ratios(fit, chosen, self.level)
                results += self._ratio_results(cause, titles, table)
        for curve in [] if self.against_averages else self._curves():
            cells = self._percentages(self._averages(fits, curve, self.times))
            results += self._curve_results(curve, cells)
        return results

    # Details

    def details(self) -> None:
        for _, fit in self._each_cause():
            self.page.table("The fit.", [], [fact for fact in facts(fit) if fact[0] != "note"])
            self._scales(fit)

    def _scales(self, fit: FitRecord) -> None:
        table = hyperparameters(fit, self.level)
        titles = dict(zip(fit.names, self.say.coefficients(), strict=True), Intercept="baseline")
        titles = {f"{name} drift": f"{title}, drift" for name, title in titles.items()}
        rows = [
            (
                titles.get(name) or self.say.expression(name),
                ("{:.2g} ({:.2g} to {:.2g})" if np.ptp(row) else "{:.2g}, fixed").format(*row),
            )
            for name, row in zip(table.index, table.to_numpy(), strict=True)
        ]
        if rows:
            caption = (
                "Scales. A drift is the standard deviation of a change in the log hazard over all "
                "intervals: for a covariate, per standard deviation or between its two values."
            )
            if fit._study.schema.robust:
                caption += " These intervals are the working model's, and are not robust."
            self.page.table(caption, ["", f"Median ({100 * self.level:g}% interval)"], rows)


def _percent_text(cell: np.ndarray) -> str:
    return "{:z.1f} ({:z.1f} to {:z.1f})".format(*cell)
