"""Saved fits that another program has packed again."""

import bz2
import gzip
import io
import json
import lzma
import struct
import tarfile
import tracemalloc
import zipfile

import numpy as np
import pytest

import pslib_jax as ps
from pslib_jax.data import limits
from tests.analysis.handmade import PROFILES, make_fit
from tests.analysis.storage.test_saving import as_npy

COMPRESSIONS = (zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
MEGABYTE = 10**6
pytestmark = pytest.mark.filterwarnings("ignore:Duplicate name")


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", compression) as archive:
        for name, contents in members.items() if isinstance(members, dict) else members:
            archive.writestr(name, contents)
    return file.getvalue()


def members_of(model, folder):
    model.save(folder / "fit")
    with zipfile.ZipFile(folder / "fit") as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def make_causes():
    return ps.CompetingRisks({1: make_fit(), "other": make_fit(seed=2)})


@pytest.fixture(scope="module", params=[make_fit, make_causes])
def model(request):
    return request.param()


@pytest.fixture(scope="module")
def members(model, tmp_path_factory):
    return members_of(model, tmp_path_factory.mktemp("saved"))


@pytest.fixture
def load(tmp_path):
    def load_bytes(contents):
        (tmp_path / "repacked").write_bytes(contents)
        return ps.load(tmp_path / "repacked")

    return load_bytes


def as_macos_does(members):
    folder = {f"my fit/{name}": it for name, it in members.items()}
    forks = {f"__MACOSX/my fit/._{name}": b"\0\5\x16\7" for name in members}
    return zipped({"my fit/": b"", **folder, **forks, "my fit/.DS_Store": b"\0"})


def with_header(members, encoding):
    """As an editor or `jq` leaves it: indented, sorted, and with null for NaN."""
    header = json.loads(members["fit.json"], parse_constant=lambda _: None)
    text = json.dumps(header, indent=2, sort_keys=True).replace("\n", "\r\n")
    return zipped(members | {"fit.json": text.encode(encoding)})


def test_a_repacked_file_predicts_the_same(model, members, load):
    expected = model.predict_survival_function(PROFILES, [1, 2])
    for contents in (
        *(zipped(sorted(members.items(), reverse=True), it) for it in COMPRESSIONS),
        *(it.compress(zipped(members, zipfile.ZIP_STORED)) for it in (gzip, bz2, lzma)),
        *(with_header(members, encoding) for encoding in ("utf-8-sig", "utf-16")),
        *(zipped({at + k: v for k, v in members.items()}) for at in ("./", "a/b/", "fit\\")),
        as_macos_does(members),
        as_macos_does({"fit.pslib": zipped(members), "notes.txt": b"Hello"}),
        zipped([*members.items(), *members.items(), ("notes.txt", b"Hello")]),
    ):
        assert load(contents).predict_survival_function(PROFILES, [1, 2]).equals(expected)


def test_a_missing_or_conflicting_member_is_named(members, load):
    for name in members:
        with pytest.raises(ps.DataError, match=f"{name} is missing"):
            load(zipped({k: v for k, v in members.items() if k != name}, zipfile.ZIP_STORED))
        with pytest.raises(ps.DataError, match=f"{name} is repeated"):
            load(zipped([*members.items(), (name, b"other")], zipfile.ZIP_STORED))


def with_directory_field(contents, offset, layout, value):
    """The archive, with one field changed in its directory's entry for the last member."""
    changed = bytearray(contents)
    struct.pack_into(layout, changed, contents.rindex(b"PK\1\2") + offset, value)
    return bytes(changed)


def test_what_cannot_be_opened_is_named(members, load, tmp_path):
    whole, header = zipped(members), members["fit.json"]
    with tarfile.open(fileobj=(tar := io.BytesIO()), mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("fit.pslib"))
    for contents, cause in [
        (tar.getvalue(), "tar archive"),
        (with_directory_field(whole, 8, "<H", 1), "password"),
        (with_directory_field(whole, 10, "<H", 9), "compression deflate64"),
        (with_directory_field(zipped(members, zipfile.ZIP_LZMA), 16, "<I", 0), "checksum"),
        (zipped({"a.pslib": whole, "b.pslib": whole}), "several fits"),
        (zipped(members | {"fit.json": header[:-1] + b",}"}), "not valid JSON.*line 1"),
        (zipped(members | {"fit.json": header[:-1] + b', "version": 3}'}), "version is repeated"),
        (gzip.compress(whole)[:-20], "cut short"),
        (gzip.compress(b"time,dead\n1,0\n"), "not a saved fit"),
        (gzip.compress(gzip.compress(gzip.compress(gzip.compress(whole)))), "times over"),
    ]:
        with pytest.raises(ps.DataError, match=cause):
            load(contents)
    zipfile.ZipFile(io.BytesIO(whole)).extractall(tmp_path / "unzipped")
    with pytest.raises(ps.DataError, match=r"folder\. Zip it again"):
        ps.load(tmp_path / "unzipped")


@pytest.mark.parametrize("causes", [None, "ab", [], [1], [1, 1], [1, None], [1, [2]]])
def test_wrong_causes_are_named(load, tmp_path, causes):
    members = members_of(make_causes(), tmp_path)
    header = json.loads(members["fit.json"]) | {"causes": causes}
    with pytest.raises(ps.DataError, match="field causes"):
        load(zipped(members | {"fit.json": json.dumps(header)}))


def test_nothing_expands_beyond_the_limit(load, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", MEGABYTE)
    members = members_of(make_fit(), tmp_path)
    large = members | {"extra.npy": as_npy(np.zeros(20 * MEGABYTE, np.uint8))}
    stored, packed = zipped(large, zipfile.ZIP_STORED), zipped(large)
    assert load(stored).names == make_fit().names  # as `save` writes it, any size opens
    understated = with_directory_field(zipped(large, zipfile.ZIP_BZIP2), 24, "<I", 1000)
    np.lib.format.write_array_header_1_0(
        boast := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**8,)}
    )
    inside = {"cause_0.npy": as_npy(np.frombuffer(packed, np.uint8))}
    for contents, cause in [
        (packed, "expand beyond the limit"),
        (gzip.compress(stored, 1), "expand beyond the limit"),
        (zipped(members_of(make_causes(), tmp_path) | inside), r"cause 1\).*beyond the limit"),
        (understated, "extra.npy fails its checksum"),
        (zipped(members | {"paths.npy": boast.getvalue()}), "paths.npy is not an array"),
    ]:
        tracemalloc.start()
        try:
            with pytest.raises(ps.DataError, match=cause):
                load(contents)
            assert tracemalloc.get_traced_memory()[1] < 8 * MEGABYTE
        finally:
            tracemalloc.stop()
