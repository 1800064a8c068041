"""The container of a saved fit: a zip of one JSON header and plain NumPy arrays."""

import json
import os
import secrets
import shutil
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from pslib_jax._errors import DataError
from pslib_jax._version import __version__

FORMAT, VERSION, HEADER = "pslib_jax.fit", 3, "fit.json"


def write_archive(path: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    stamp = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    with _replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(stamp | header))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = DataError(f"{path} is not a saved fit. Give a file written by Fit.save or pslib fit.")
    try:
        file = path.open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with file, damage_reported(path):
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        with zipfile.ZipFile(file) as archive:
            if HEADER not in archive.namelist():
                raise foreign
            if sum(member.file_size for member in archive.infolist()) > path.stat().st_size:
                raise ValueError("its contents are larger than the file")
            header = json.loads(archive.read(HEADER))
            if not isinstance(header, dict) or header.get("format") != FORMAT:
                raise foreign
            if header["version"] > VERSION:
                raise DataError(
                    f"{path} has the newer format version {header['version']}, and pslib_jax "
                    f"{__version__} reads up to version {VERSION}. Upgrade pslib_jax."
                )
            if (failed := archive.testzip()) is not None:
                raise ValueError(f"{failed} fails its checksum")
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            return header, {name[:-4]: _read_array(archive, name) for name in members}


@contextmanager
def damage_reported(path: Path) -> Iterator[None]:
    """Turn any of the many ways in which a damaged file fails into one `DataError`."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"{path} is damaged or cut short ({type(error).__name__}: {error}). Copy it again, or "
            "fit and save the model again."
        ) from error


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)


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
