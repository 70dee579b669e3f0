"""Output that replaces other output is open to the same people, and no copy on the way is open to more."""

import errno
import os
import stat
import struct
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
import zarr
from systems import consistent

import oocsolve
from oocsolve.storage.output import Destination, replace_atomically

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="needs owners and extended attributes"),
    pytest.mark.filterwarnings("error:.*was replaced"),
]
root = pytest.mark.skipif(sys.platform != "linux" or os.geteuid() != 0, reason="only root may give a file away")

FILES = ["x.npy", "x.h5", "fit.npz", "report.html"]
ACCESS_LIST = "system.posix_acl_access"
# Linux's encoding of: the owner reads and writes, user 1234 reads, and the group and the others do nothing.
ONE_READER = struct.pack("<I" + "HHi" * 5, 2, 1, 6, -1, 2, 4, 1234, 4, 0, -1, 16, 4, -1, 32, 0, -1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    usual = os.umask(0o022)
    yield tmp_path
    os.umask(usual)


def write(name, value=1.0):
    if name.endswith(".npz"):
        fit = oocsolve.LeastSquares()
        fit.add(*consistent(int(10 * value), 3))
        fit.save(name)
    elif name.endswith(".html"):
        with replace_atomically(name) as temporary:
            temporary.write_text(str(value))
    else:
        Destination.parse(name, overwrite=True).save([value])


def mode(path):
    return stat.S_IMODE(os.stat(path).st_mode)


def permissions(path):
    status = os.stat(path)
    return mode(path), status.st_uid, status.st_gid, {name: os.getxattr(path, name) for name in os.listxattr(path)}


def set_attribute(path, name, value):
    try:
        os.setxattr(path, name, value)
    except OSError as error:
        pytest.skip(f"this file system does not keep {name}: {error.strerror}")


def refuse(*arguments):
    raise PermissionError(errno.EPERM, "Operation not permitted")


@pytest.mark.parametrize("name", [*FILES, "x.zarr"])
@pytest.mark.parametrize("kept", ["mode", "attribute", "access list", pytest.param("owner", marks=root)])
def test_what_is_replaced_keeps_its_permissions(name, kept):
    write(name)
    {
        "mode": lambda: os.chmod(name, 0o2770 if name == "x.zarr" else 0o660),
        "attribute": lambda: set_attribute(name, "user.tag", b"1"),
        "access list": lambda: set_attribute(name, ACCESS_LIST, ONE_READER),
        "owner": lambda: os.chown(name, 1234, 4321),
    }[kept]()
    if (name, kept) == ("x.zarr", "access list"):
        os.chmod(name, 0o750)
    before, inode = permissions(name), os.stat(name).st_ino
    write(name, 2.0)
    assert os.stat(name).st_ino != inode
    assert permissions(name) == before


def test_a_folders_default_access_list_does_not_open_a_replacement(folder):
    write("x.npy")
    os.chmod("x.npy", 0o640)
    set_attribute(folder, "system.posix_acl_default", ONE_READER)
    before = permissions("x.npy")
    write("x.npy")
    assert permissions("x.npy") == before


@pytest.mark.parametrize("new", [np.eye(6), scipy.sparse.eye_array(6, format="csr")], ids=["dense", "sparse"])
def test_all_within_a_replaced_zarr_array_stays_private(new):
    zarr.create_array("x.zarr", name="A", data=np.ones((4, 4)), chunks=(2, 2))
    owner = (1234, 4321) if os.geteuid() == 0 else (os.geteuid(), os.getegid())
    for path in (Path("x.zarr/A"), *Path("x.zarr/A").rglob("*")):
        os.chown(path, *owner)
        path.chmod(0o750 if path.is_dir() else 0o640)
    oocsolve.convert(new, "x.zarr::A", overwrite=True)
    found = {(path.is_dir(), *permissions(path)[:3]) for path in (Path("x.zarr/A"), *Path("x.zarr/A").rglob("*"))}
    assert found == {(True, 0o750, *owner), (False, 0o640, *owner)}
    assert mode("x.zarr") == 0o755


def test_private_chunks_beside_open_metadata_stay_so():
    zarr.create_array("x.zarr", data=np.ones(4), chunks=(4,))
    os.chmod("x.zarr/c/0", 0o600)
    write("x.zarr")
    assert {path.name: mode(path) for path in Path("x.zarr").iterdir()} == {"zarr.json": 0o644, "c.0": 0o600}


@pytest.mark.parametrize(
    ("empty", "address"), [("x.zarr", "x.zarr"), ("x.zarr", "x.zarr::A"), ("g.zarr/a", "g.zarr::a/x")]
)
def test_an_empty_private_folder_stays_private(empty, address):
    zarr.create_group("g.zarr")
    os.mkdir(empty, 0o700)
    write(address)
    assert mode(empty) == 0o700
    assert oocsolve.open_matrix(address).read_rows(0, 1) == [[1.0]]


@pytest.mark.parametrize("name", [*FILES, "x.zarr", "x.zarr::x"])
def test_no_temporary_copy_is_open_to_others(folder, monkeypatch, name):
    def noting(real):
        def call(*arguments, **options):
            modes.extend(mode(path) for path in folder.glob(".*.partial*"))
            return real(*arguments, **options)

        return call

    write(name)
    os.chmod(name.replace("::", "/"), 0o700)
    modes = []
    for step in ("fsync", "replace", "rename", "chmod"):
        monkeypatch.setattr(os, step, noting(getattr(os, step)))
    write(name, 2.0)
    assert {each & 0o077 for each in modes} == {0}


@pytest.mark.parametrize("name", FILES)
def test_a_hard_link_kept_as_a_backup_keeps_the_replaced_output(name):
    write(name)
    old = Path(name).read_bytes()
    os.link(name, "backup")
    write(name, 2.0)
    assert Path("backup").read_bytes() == old != Path(name).read_bytes()


def test_hard_links_in_the_same_folder_follow_an_added_array_and_others_are_warned_of():
    write("x.h5::first")
    os.link("x.h5", "twin")
    write("x.h5::second")
    assert os.path.samefile("x.h5", "twin")
    assert sorted(os.listdir()) == ["twin", "x.h5"]
    os.mkdir("elsewhere")
    os.link("x.h5", "elsewhere/twin")
    with pytest.warns(UserWarning, match="1 of its hard links"):
        write("x.h5::third")
    with h5py.File("twin") as near, h5py.File("elsewhere/twin") as far:
        assert (list(near), list(far)) == (["first", "second", "third"], ["first", "second"])


@root
@pytest.mark.parametrize(("old", "new"), [(0o660, 0o600), (0o664, 0o644), (0o606, 0o600)])
def test_another_group_gains_nothing_and_the_loss_is_warned_of(monkeypatch, old, new):
    write("x.h5")
    os.chown("x.h5", 1234, 4321)
    os.chmod("x.h5", old)
    monkeypatch.setattr(os, "chown", refuse)
    with pytest.warns(UserWarning, match="keep its group, owner"):
        write("x.h5", 2.0)
    assert mode("x.h5") == new
    with h5py.File("x.h5") as file:
        assert file["x"][...] == [2.0]


def test_an_access_list_that_cannot_be_kept_leaves_the_file_private(monkeypatch):
    write("x.npy")
    set_attribute("x.npy", ACCESS_LIST, ONE_READER)
    monkeypatch.setattr(os, "setxattr", refuse)
    with pytest.warns(UserWarning, match="access control list"):
        write("x.npy", 2.0)
    assert mode("x.npy") == 0o600


def test_a_file_may_take_after_one_of_another_name():
    Path("first").touch(0o640)
    with replace_atomically("second", like=Path("first")) as temporary:
        assert mode(temporary) == 0o600
    assert mode("second") == 0o640
