"""Bad files and bad outputs get a clear error, and leave nothing behind."""

import numpy as np
import pytest
from file_samples import las_file, motion, one_of_each, pcd_file, ply_file, scatter

from pcreg import io
from pcreg.errors import InputError


@pytest.mark.parametrize("suffix", [".las", ".laz", ".ply", ".pcd", ".pts", ".e57", ".ptx", ".xyz", ".npy"])
def test_a_missing_empty_or_foreign_file_is_named(tmp_path, suffix):
    path = tmp_path / f"bad{suffix}"
    for content, cause in ((None, "no such file"), (b"", "empty"), (b"<html>Not found</html>\n", "")):
        if content is not None:
            path.write_bytes(content)
        for reader in (io.read, io.describe):
            with pytest.raises(InputError, match=f"bad{suffix}.*{cause}"):
                reader(path)


def test_a_cut_file_is_refused_and_nothing_is_written(tmp_path):
    for path in one_of_each(tmp_path):
        if path.suffix in (".xyz", ".csv"):  # they state no count
            continue
        content = path.read_bytes()
        for kept in (30, len(content) // 2, len(content) * 9 // 10):
            path.write_bytes(content[:kept])
            with pytest.raises(InputError, match=path.name):
                io.read(path)
            with pytest.raises(InputError, match=path.name):
                io.write_moved(path, tmp_path / "out" / path.name, motion())
    assert not list((tmp_path / "out").iterdir())


@pytest.mark.parametrize("claimed", [b"100", b"999999999999999"])
@pytest.mark.parametrize("storage", ["ascii", "binary", "binary_compressed"])
def test_a_pcd_that_miscounts_is_refused(tmp_path, storage, claimed):
    path = pcd_file(tmp_path / "liar.pcd", scatter(), storage)
    path.write_bytes(path.read_bytes().replace(b"POINTS 200", b"POINTS " + claimed))
    with pytest.raises(InputError, match=r"liar\.pcd.*claims"):
        io.read(path)


def test_a_ply_that_claims_too_much_is_refused_from_its_header(tmp_path):
    path = ply_file(tmp_path / "liar.ply", scatter())
    path.write_bytes(path.read_bytes().replace(b"vertex 200", b"vertex 4000000000"))
    with pytest.raises(InputError, match="claims 4,000,000,000 points"):
        io.describe(path)


def test_a_full_disk_is_named_and_spares_the_old_output(tmp_path):
    resource = pytest.importorskip("resource")
    paths, out = one_of_each(tmp_path, 2000), tmp_path / "out"
    jobs = [(path, out / path.name) for path in paths]
    jobs += [(tmp_path / "a.npy", out / f"b{suffix}") for suffix in (".las", ".laz", ".ply", ".csv")]
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    out.mkdir()
    for path, output in jobs:
        output.write_text("old")
        # A limit on file size fails a write part of the way through, as a full disk does.
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, before[1]))
        try:
            with pytest.raises(InputError, match=f"cannot write .*{output.name}: File too large"):
                io.write_moved(path, output, motion())
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert [path.read_text() for path in out.iterdir()] == ["old"] * len(jobs)


def test_an_input_is_never_written_over_under_any_name(tmp_path):
    path = las_file(tmp_path / "a.las")
    content = path.read_bytes()
    (tmp_path / "soft.las").symlink_to(path)
    (tmp_path / "hard.las").hardlink_to(path)
    (tmp_path / "here").symlink_to(tmp_path)
    for name in ("a.las", "soft.las", "hard.las", "here/a.las", "new/../a.las"):
        with pytest.raises(InputError, match="overwrite the input"):
            io.write_moved(path, tmp_path / name, motion())
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("name", "cause"), [("folder.las", "folder"), ("a.las/b.las", "cannot write"), ("b.obj", "extension")]
)
def test_an_impossible_output_is_named(tmp_path, name, cause):
    (tmp_path / "folder.las").mkdir()
    with pytest.raises(InputError, match=cause):
        io.write_moved(las_file(tmp_path / "a.las"), tmp_path / name, np.eye(4))


def test_an_interrupted_write_leaves_nothing(tmp_path):
    with pytest.raises(KeyboardInterrupt), io.atomic_write(tmp_path / "a.txt") as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert not list(tmp_path.iterdir())


def test_a_table_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**28 + 1)
    with pytest.raises(InputError, match="256 MiB"):
        io.read_ties(tmp_path / "huge.csv")
