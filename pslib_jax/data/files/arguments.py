"""The arguments of `read_table`, and what becomes of one that a table has no use for."""

import codecs
from collections.abc import Collection
from typing import NamedTuple

from pslib_jax._errors import DataError, warn
from pslib_jax.data.messages import show

ENCODING_REMEDY = (
    'name its encoding, as in read_table(path, encoding="cp1250") or --encoding cp1250'
)


class Arguments(NamedTuple):
    """How to read a table. None leaves the choice to the reader."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    def check(self) -> None:
        """Refuse a value that is wrong for every table."""
        if self.decimal not in (None, ".", ","):
            raise DataError(f'decimal (--decimal) must be "." or ",", not {show(self.decimal)}.')

    def report_unused(self, name: str, used: Collection[str]) -> None:
        """Warn of each given argument that is not among `used`."""
        if self.sheet is not None and "sheet" not in used:
            warn(f"sheet (--sheet) was not used, because {name} is not a workbook. Leave it out.")
        if self.sep is not None and "sep" not in used:
            warn(f"sep (--sep) was not used, because {name} is not a text file. Leave it out.")
        if self.encoding is not None and "encoding" not in used:
            report_unicode(name, self.encoding)


def report_unicode(name: str, encoding: str) -> None:
    """Say that a table's text is Unicode, unless `encoding` says so too."""
    if codec_name(encoding) not in ("utf-8", "utf-8-sig"):
        warn(
            f"encoding (--encoding) was not used, because the text in {name} is Unicode. Leave it "
            "out."
        )


def codec_name(encoding: str) -> str:
    """Python's own name for an encoding, of its many spellings."""
    try:
        return codecs.lookup(encoding).name
    except (LookupError, TypeError):
        raise DataError(f"There is no encoding {show(encoding)}; try utf-8 or cp1252.") from None
