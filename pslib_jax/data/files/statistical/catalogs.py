"""SAS's value labels. A table names each column's format, and a catalog beside it defines them."""

import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pslib_jax._errors import warn
from pslib_jax.data.files.contents import read_bytes
from pslib_jax.data.files.statistical.encodings import iconv_name
from pslib_jax.data.files.statistical.endings import check_sas_pages
from pslib_jax.data.messages import listing

Labels = dict[Any, str]  # by code

# SAS's own formats for numbers and text, which are in no catalog.
_BUILT_IN = re.compile(
    r"|[DEFZ]|BEST[DX]?|(COMMA|DOLLAR|EURO|NUM)X?|PERCENTN?|PVALUE|ODDSR|NEGPAREN|FRACT|ROMAN|SSN"
    r"|WORD[FS]|YEN|BINARY|HEX|OCTAL|FLOAT|IEEE|P?IBR?|P[DK]|RB|ZD|NL[A-Z]+|(E|B|IS)8601[A-Z]+"
    r"|QTRR?|WEEK(DAY|[UVW])|JULDAY|YYQR[CDNPS]?|YYWEEK[UVW]|DT[A-Z]+"
    r"|\$(|F|CHAR|ASCII|EBCDIC|BINARY|HEX|OCTAL|QUOTE|UPCASE|VARYING|REVER[JS])"
)


def format_name(shown: str | None) -> str:
    """A format without its width and decimals: "$SEX" for "$sex6.". No name ends in a digit."""
    return (shown or "").strip().upper().rstrip("0123456789.")


def read_labels(name: str, formats: Mapping[str, str], encoding: str | None) -> dict[str, Labels]:
    """The labels of the columns of the table `name`, given the name of each one's format."""
    import pyreadstat

    wanted = {column: shown for column, shown in formats.items() if not _BUILT_IN.fullmatch(shown)}
    paths = _catalogs_beside(name)
    defined: dict[str, Labels] = {}
    all_read = True
    for path in paths:
        if defined.keys() >= set(wanted.values()):
            break
        try:
            defined = _read_catalog(path, encoding) | defined
        except (ValueError, pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
            warn(f"The labels in {path} cannot be read, so {name} keeps their codes. {error}")
            all_read = False
    lacking = [f"{column} ({shown}.)" for column, shown in wanted.items() if shown not in defined]
    if paths and all_read and lacking:
        warn(
            f"{listing([path.name for path in paths])} has no labels for {listing(lacking)}, so "
            f"{name} keeps their codes, and a model takes numeric codes for amounts. Put the "
            f"catalog that defines these formats beside it, as {_stem(name)}.sas7bcat."
        )
    return {column: defined[shown] for column, shown in formats.items() if shown in defined}


def _stem(name: str) -> str:
    return Path(re.sub(r"(?i)\.gz$", "", name)).stem


def _catalogs_beside(name: str) -> list[Path]:
    """The table's own catalog and then the folder's. SAS on Windows names files in any case."""
    folder = Path(name).expanduser().parent
    titles = dict.fromkeys([f"{_stem(name).lower()}.sas7bcat", "formats.sas7bcat"])
    found = [path for path in sorted(folder.glob("*.[sS][aA][sS]7[bB][cC]*")) if path.is_file()]
    return [
        path for title in titles for path in found if path.name.lower() in (title, f"{title}.gz")
    ]


def _read_catalog(path: Path, encoding: str | None) -> dict[str, Labels]:
    import pyreadstat

    raw = read_bytes(str(path))
    check_sas_pages(path.name, raw)
    about = pyreadstat.read_sas7bcat(io.BytesIO(raw), encoding=iconv_name(encoding))[1]
    formats = {format_name(title): labels for title, labels in about.value_labels.items()}
    return {
        shown: {code: label for code, label in labels.items() if not _is_missing(code, shown)}
        for shown, labels in formats.items()
    }


def _is_missing(code: Any, shown: str) -> bool:
    """Missing values can have labels too. pyreadstat gives a letter for `.A`, and NaN for `.`."""
    if shown.startswith("$"):
        return not code
    return not isinstance(code, int | float) or code != code
