"""The tables and figures of a report, with their captions."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pslib_jax.analysis.assessment.forecasts import biased_times, forecasts_of
from pslib_jax.analysis.assessment.variation import time_variation
from pslib_jax.analysis.prediction.bands import summarise
from pslib_jax.analysis.prediction.blocks import with_progress
from pslib_jax.analysis.prediction.incidence import joint_edges
from pslib_jax.analysis.prediction.sweeps.curves import Measure
from pslib_jax.analysis.prediction.units import subject_weights
from pslib_jax.analysis.record import FitRecord
from pslib_jax.analysis.reporting.facts import facts
from pslib_jax.analysis.reporting.figures import checks, effects, forest, kaplan_meier
from pslib_jax.analysis.reporting.figures.canvas import (
    AVERAGED_POINTS,
    MAX_DRAWS,
    Canvas,
    time_grid,
)
from pslib_jax.analysis.reporting.figures.incidence import cause_name
from pslib_jax.analysis.reporting.hazard_ratios import hazard_ratios
from pslib_jax.analysis.reporting.page.markup import Page
from pslib_jax.analysis.reporting.standardized import averages, read_settings
from pslib_jax.analysis.reporting.variances import hyperparameters
from pslib_jax.analysis.reporting.wording import Wording, interval_text

PANELS_A_FIGURE, EVENTS_A_BIN = 12, 25
MAX_SUBJECTS = 5000  # with more, the curves take only `MAX_DRAWS`


@dataclass(frozen=True)
class Sections:
    page: Page
    say: Wording
    level: float
    at: Mapping[str, Any]
    times: np.ndarray

    @property
    def style(self) -> dict[str, Any]:
        """The arguments that every figure takes."""
        return {"level": self.level, "labels": self.say.labels, "time_unit": self.say.unit}

    @property
    def band(self) -> str:
        return f"{100 * self.level:g}% CrI"

    def counts(self, fits: Mapping[Any, FitRecord]) -> None:
        self.page.table("The data that were fitted.", [], self._counts(fits))

    def _counts(self, fits: Mapping[Any, FitRecord]) -> Iterator[tuple[str, str]]:
        study = next(iter(fits.values()))._study
        unit = f" {self.say.unit}" if self.say.unit else ""
        yield "Subjects", f"{len(study.subjects):,}"
        if len(study) > len(study.subjects):
            yield "Periods at risk", f"{len(study):,}"
        if weighted := bool(np.any(study.weights != 1)):
            yield "Subjects, weighted", f"{subject_weights(study).sum():,.6g}"
        for cause, fit in fits.items():
            name = "Events" if cause is None else f"Events: {cause_name(self.say, cause)}"
            also = f" (weighted, {study.weights @ fit._study.event:,.6g})" if weighted else ""
            yield name, f"{fit._study.event.sum():,}{also}"
        ended = np.any([fit._study.event for fit in fits.values()], axis=0)
        yield "Subjects with no event", f"{np.sum(np.bincount(study.subject, ended) == 0):,}"
        total = study.weights @ (study.exit - study.entry)
        yield "Total follow-up", f"{total:,.{0 if total >= 100 else 2}f}{unit}"
        yield "Time covered", f"{study.entry.min():.4g} to {study.exit.max():.4g}{unit}"
        for name, count in (("Strata", len(study.schema.strata)), ("Groups", len(study.groups))):
            if count > 1:
                yield name, f"{count:,}"

    def ratios(self, fit: FitRecord) -> None:
        table = hazard_ratios(fit, self.level)
        rows = [
            (name, interval_text(*row[:3]), f"{row[3]:.2f}")
            for name, row in zip(self.say.coefficients()[1:], table.to_numpy(), strict=True)
        ]
        self.page.table(
            "Hazard ratios, averaged over follow-up. That of a number is for one unit more.",
            ["", f"Hazard ratio ({self.band})", "Probability that it varies"],
            rows,
        )
        draw = partial(forest.draw_ratios, fit, table, self.say, self.level)
        self.page.figure("The same hazard ratios.", draw)

    def over_time(self, fit: FitRecord) -> None:
        names = effects.panel_names(fit)

        def draw(some: list[str]) -> np.ndarray:
            ax = effects.quick_axes(fit, some, self.say)
            return effects.plot(fit, some, hazard_ratio=True, ax=ax, **self.style)

        firsts = range(0, len(names), PANELS_A_FIGURE)
        for first in with_progress(firsts, len(firsts), "drawing"):
            some = names[first : first + PANELS_A_FIGURE]
            self.page.figure(
                f"The fitted hazard and effects{', continued' * (first > 0)}, with pointwise "
                f"{self.band}. The average subject has every covariate at its mean.",
                partial(draw, some),
            )
        rows = []
        for name, row in time_variation(fit).iterrows():
            change = row.filter(like="late_vs_early").to_numpy(float)
            size = interval_text(*change) if np.isfinite(change).all() else ""
            term = self.say(effects.BASELINE) if name == "Intercept" else self.say.term(str(name))
            rows.append((term, f"{row['probability_varying']:.2f}", row["verdict"], size))
        self.page.table(
            "Does an effect change over time? The probability starts from even odds. Late against "
            "early compares the later half of the events with the earlier half; for a term of "
            "several coefficients, in its clearest contrast.",
            ["", "Probability that it varies", "Verdict", "Late against early (95% CrI)"],
            rows,
        )

    def standardized(
        self,
        fits: Sequence[FitRecord],
        measure: Measure,
        in_table: str,
        in_figure: str,
        on_axis: str,
    ) -> None:
        """A figure of the curves, and a table of the same draws at `times`.

        Args:
            in_table, in_figure, on_axis: the quantity's name in each caption, and on the axis.
        """
        study = fits[0]._study
        settings = read_settings(study.schema, self.at)
        names = [self.say.setting(setting) or self.say("all") for setting in settings]
        names += [f"{name} minus {names[0]}" for name in names[1:]]
        grid = time_grid(fits[0], None, joint_edges(fits), AVERAGED_POINTS)
        draws = MAX_DRAWS if len(study.subjects) > MAX_SUBJECTS else None
        both = averages(fits, measure, None, settings, np.append(grid, self.times), draws).values
        curves, values = np.split(both, [len(grid)], axis=1)

        canvas = Canvas(fits[0], self.say, grid, "linear", None, None)
        draw = partial(canvas.settings, self.at, partial(summarise, curves, self.level), on_axis)
        given = " as if all had the values shown," if self.at else ""
        self.page.figure(
            f"{in_figure} averaged over the subjects,{given} with pointwise {self.band}.", draw
        )
        cells = 100 * summarise(np.concatenate([values, values[1:] - values[0]]), self.level)
        rows = [
            (name, *("{:.1f} ({:.1f} to {:.1f})".format(*cell) for cell in row))
            for name, row in zip(names, cells, strict=True)
        ]
        caption = f"Standardised {in_table}, in percent ({self.band})."
        self.page.table(caption, ["", *map(self.say.time, self.times)], rows)

    def checks(self, fit: FitRecord) -> None:
        schema = fit._study.schema
        by = schema.strata_cols if 1 < len(schema.strata) <= 5 else None
        self.page.figure(
            "The curve that the model expects, under the nonparametric estimate.",
            partial(kaplan_meier.plot_kaplan_meier, fit, by=by, **self.style),
        )
        forecasts = forecasts_of(fit, None, self.times)
        if biased_times(forecasts):
            self.page.paragraph(
                "Calibration is not shown: the end of follow-up depends on the time of entry, "
                "which biases the observed risks."
            )
        elif len(fit.names) > 1:
            bins = int(np.clip(fit._study.event.sum() // EVENTS_A_BIN, 2, 8))
            scores = (
                f"{it:.3f} at {self.say.time(t)}"
                for t, it in zip(self.times, forecasts.brier_score(), strict=True)
            )
            self.page.figure(
                "Calibration, in groups of rising predicted risk, on the fitted data, which "
                f"flatters the model. The Brier score is {', '.join(scores)}.",
                partial(checks.plot_calibration, fit, forecasts, bins=bins, **self.style),
            )

    def details(self, fit: FitRecord) -> None:
        self.page.table("The fit.", [], [fact for fact in facts(fit) if fact[0] != "note"])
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
            caption = "Scales. A drift is the standard deviation of a change over all intervals."
            self.page.table(caption, ["", f"Median ({self.band})"], rows)
