"""The size limits. Each is checked before the memory that it guards is allocated."""

from pslib_jax._errors import DataError

MAX_COEFFICIENTS = 500
MAX_DESIGN_CELLS = 250_000_000  # rows x coefficients: 2 GB in float64
MAX_WEIGHT = 1e12
MAX_INTERVALS = 10_000
MAX_FILE_BYTES = 2_000_000_000  # after decompression
MAX_FILE_COLUMNS = 100_000


def check_design(rows: int, coefficients: int, widest: str = "") -> None:
    """Refuse a design matrix past the limits. `widest` says which term is most to blame."""
    blame = f" {widest}" if widest else ""
    if coefficients > MAX_COEFFICIENTS:
        raise DataError(
            f"The model would have {coefficients:,} coefficients, and the limit is "
            f"{MAX_COEFFICIENTS}.{blame} Name fewer or smaller terms in the formula, or group a "
            "factor's rare levels."
        )
    if rows * coefficients > MAX_DESIGN_CELLS:
        raise DataError(
            f"{rows:,} rows x {coefficients:,} coefficients would take "
            f"{rows * coefficients * 8e-9:.1f} GB, and the limit is "
            f"{MAX_DESIGN_CELLS * 8e-9:.0f} GB.{blame} Use fewer terms or fewer rows; identical "
            "rows can be merged into one with a weight."
        )


def check_intervals(count: float) -> None:
    """Refuse a partition with too many intervals."""
    if count > MAX_INTERVALS:
        raise DataError(
            f"The breakpoints would give {count:,.0f} intervals, and the limit is "
            f"{MAX_INTERVALS:,}. Use fewer, wider intervals, for example with the default "
            "breakpoints or a larger EqualEvents(...)."
        )


def check_file(name: str, size: int) -> None:
    """Refuse a file whose contents take `size` bytes, if that is too many."""
    if size > MAX_FILE_BYTES:
        raise DataError(
            f"{name} holds at least {size * 1e-9:.1f} GB, and the limit is "
            f"{MAX_FILE_BYTES * 1e-9:.0f} GB. Save only the columns that the model uses, or read "
            "them yourself and pass the data frame."
        )


def check_cells(name: str, rows: int, columns: int) -> None:
    """Refuse a file whose table would pass the limit once each cell is a float64."""
    check_file(name, 8 * rows * columns)
