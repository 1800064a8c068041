"""The container of a saved fit: a zip of one JSON header and plain NumPy arrays."""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._version import __version__
from pslib_jax.analysis.storage.header import STAMP
from pslib_jax.analysis.storage.packing import HEADER, Members, Source, unpacked
from pslib_jax.data import limits
from pslib_jax.data.layouts import Damage, check, require

FORMAT, VERSION = "pslib_jax.fit", 3


class Arrays(dict[str, np.ndarray]):
    """A file's arrays, by name."""

    def __missing__(self, name: str) -> np.ndarray:
        raise Damage(f"the member {name}.npy is missing")


class Contents(NamedTuple):
    """What a file holds."""

    header: dict[str, Any]
    arrays: Arrays


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    stamp = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    header = header | {"arrays": list(arrays)}  # so that the loss of an optional one is seen
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(stamp | header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: Path) -> Contents:
    """The contents of the file at `path`."""
    if path.is_dir():
        is_unzipped = (path / HEADER).exists()
        remedy = "Zip it again, and give that file." if is_unzipped else "Give a file's name."
        raise DataError(f"Cannot read {path}, which is a folder. {remedy}")
    try:
        file = path.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with file:
        return read_contents(Source(file, str(path), limits.MAX_FILE_BYTES))


def read_contents(source: Source) -> Contents:
    """The contents of an open file."""
    with damage_reported(source.name), unpacked(source) as members:
        header = _read_header(members)
        present = [name.removesuffix(".npy") for name in members.entries if name != HEADER]
        for name in header.get("arrays", ()):
            if name not in present:
                raise Damage(f"the member {name}.npy is missing, though the field arrays lists it")
        arrays = Arrays({name: _read_array(members, f"{name}.npy") for name in present})
        return Contents(header, arrays)


@contextmanager
def damage_reported(name: str) -> Iterator[None]:
    """Turn any of the many ways in which a damaged file fails into one `DataError`."""
    remedy = "Copy it again, or fit and save the model again."
    try:
        yield
    except DataError:
        raise
    except Damage as error:
        raise DataError(f"{name} is damaged or was edited: {error}. {remedy}") from error
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise DataError(f"{name} is damaged or cut short ({cause}). {remedy}") from error


def _read_header(members: Members) -> dict[str, Any]:
    with members.open(HEADER) as member:
        text = member.read(members.entries[HEADER].file_size)
    try:
        header = json.loads(text, object_pairs_hook=_each_once)  # in any of Unicode's encodings
    except (ValueError, RecursionError) as error:
        raise Damage(f"{HEADER} is not valid JSON ({error})") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise members.source.foreign(f': the field format of its {HEADER} is not "{FORMAT}"')
    check(header, {"version": STAMP["version"]})
    require(header["version"] > 0, "version", "must be at least 1")
    if header["version"] > VERSION:
        raise DataError(
            f"{members.source.name} has the newer format version {header['version']}, and "
            f"pslib_jax {__version__} reads up to version {VERSION}. Upgrade pslib_jax."
        )
    check(header, STAMP)
    return header


def _each_once(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    for name, count in Counter(name for name, _ in fields).items():
        require(count == 1, name, "is repeated")
    return dict(fields)


def _read_array(members: Members, name: str) -> np.ndarray:
    """NumPy allocates what an array's own header asks for, so that is checked first."""
    npy = np.lib.format
    with members.open(name) as member:
        try:
            is_first = npy.read_magic(member) == (1, 0)
            read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, _, dtype = read(member)
            held = members.entries[name].file_size - member.tell()
            if dtype.hasobject or not dtype.itemsize or math.prod(shape) * dtype.itemsize != held:
                raise ValueError(f"{held:,} bytes cannot be {dtype} of the shape {shape}")
            member.seek(0)
            return npy.read_array(member, allow_pickle=False)
        except ValueError as error:
            raise Damage(f"the member {name} is not an array of numbers ({error})") from error


@contextmanager
def _replacing(path: Path) -> Iterator[IO[bytes]]:
    """A new file that takes the place of `path` only once it is whole and on the disk."""
    target = path.resolve()
    if not target.parent.is_dir():
        raise DataError(f"Cannot save to {path}: there is no folder {path.parent}. Create it.")
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot save to {path}, which is not a file. Give a file's name.")
    draft = target.with_name(f".pslib-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
