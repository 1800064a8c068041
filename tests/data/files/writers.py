"""One table as a file of each format."""

import zipfile
from functools import partial

import pandas as pd
import pyreadstat

from tests.data.files.sas_files import table_bytes


def _text(frame, path):
    frame.to_csv(path, index=False, sep=";", decimal=",")


WRITERS = {
    "a.csv": _text,
    "a.csv.gz": _text,
    "a.xlsx": partial(pd.DataFrame.to_excel, index=False),
    "a.parquet": pd.DataFrame.to_parquet,
    **{
        f"{version}.dta": partial(pd.DataFrame.to_stata, write_index=False, version=version)
        for version in (114, 117, 118)
    },
    "a.sav": pyreadstat.write_sav,
    "packed.sav": partial(pyreadstat.write_sav, row_compress=True),
    "a.zsav": partial(pyreadstat.write_sav, compress=True),
    "5.xpt": partial(pyreadstat.write_xport, file_format_version=5),
    "8.xpt": partial(pyreadstat.write_xport, file_format_version=8),
    "a.sas7bdat": lambda frame, path: path.write_bytes(table_bytes(frame)),
}


def written(frame, path):
    WRITERS[path.name](frame, path)
    return path


def rewrite_workbook(path, changes):
    """Replace bytes in every part of a workbook."""
    with zipfile.ZipFile(path) as old:
        parts = {member: old.read(member) for member in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for member, content in parts.items():
            for before, after in changes.items():
                content = content.replace(before, after)
            new.writestr(member, content)
