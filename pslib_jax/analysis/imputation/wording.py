"""What a report says of a pooled fit."""

from pslib_jax.analysis.imputation.tables import is_pooled, studies_of
from pslib_jax.analysis.record import FitRecord
from pslib_jax.data.study.imputed import imputed_rows

ABOUT_MISSING_INFORMATION = (
    "The missing information is the share of an effect's variance that comes from the differences "
    "between the imputed tables."
)


def pooling_sentences(fit: FitRecord) -> list[str]:
    """For a methods section; none unless the fit pools several tables."""
    if not is_pooled(fit):
        return []
    studies = studies_of(fit)
    return [
        f"Missing values had been imputed {len(studies)} times, and the completed tables differed "
        f"in {imputed_rows(studies).sum():,} of {len(studies[0]):,} rows.",
        "We fitted each table with the same coding, intervals and form of prior, and pooled equal "
        "numbers of their draws.",
        "The tables' draws of the coefficients were moved apart, so that the pooled variance was "
        "that of Rubin's rules.",
        "Standardised curves pair each draw with its own table, and the probability that an effect "
        "varies is the mean over the tables.",
    ]
