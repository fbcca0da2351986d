"""What `save` and `compress` accept as a target, and what they keep of a file that they replace."""

import errno
import os
import pickle
import socket
import stat
import struct
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import sktucker

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's kinds of file")
as_root = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid() != 0, reason="needs to give files to other users"
)

X = np.random.default_rng(0).normal(size=(6, 5, 4))
OWNER, WRITER, TEAM = 61001, 61002, 61003
ACCESS_LIST = "system.posix_acl_access"


@pytest.fixture(params=["save", "compress"])
def write(request, folder):
    model = sktucker.TuckerHOSVD(2).fit(X)

    def write(path):
        return sktucker.save(model, path) if request.param == "save" else sktucker.compress(X, path)

    write(folder / "old.npz")
    return write


@pytest.fixture
def folder():
    """Unlike pytest's own folders, this one is open to the users that the tests act as."""
    with tempfile.TemporaryDirectory() as name:
        os.chmod(name, 0o777)
        yield Path(name)


@contextmanager
def ordinary_user(groups=()):
    """Give up root's right to write anything, if the tests have it."""
    if os.geteuid() != 0:
        yield
        return
    group, others = os.getegid(), os.getgroups()
    try:
        os.setgroups(groups)
        os.setegid(WRITER)
        os.seteuid(WRITER)
        yield
    finally:
        os.seteuid(0)
        os.setegid(group)
        os.setgroups(others)


def assert_refused_first(write, path, error, message):
    with (
        mock.patch("sktucker._compression.api.Source.of", side_effect=AssertionError),
        mock.patch("numpy.savez", side_effect=AssertionError),
        pytest.raises(error, match=message),
    ):
        write(path)


def rights(path):
    status = path.stat()
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode)


def make_socket(path):
    with socket.socket(socket.AF_UNIX) as server:
        server.bind(str(path))


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize("kind", ["folder", "pipe", "socket"])
def test_only_a_regular_file_is_replaced(write, folder, kind, is_linked):
    path, link = folder / "special", folder / "link"
    {"folder": os.mkdir, "pipe": os.mkfifo, "socket": make_socket}[kind](path)
    link.symlink_to(path)
    before = path.stat().st_mode, sorted(os.listdir(folder))
    assert_refused_first(write, link if is_linked else path, OSError, f"a {kind}.*Give the path")
    assert (path.stat().st_mode, sorted(os.listdir(folder))) == before


@pytest.mark.parametrize("kind", [stat.S_IFCHR, stat.S_IFBLK])
def test_a_device_is_refused(write, folder, kind, monkeypatch):
    path, real = folder / "old.npz", os.stat
    device = os.stat_result((kind | 0o666, *real(path)[1:]))
    monkeypatch.setattr(
        os, "stat", lambda p, **options: device if p == path else real(p, **options)
    )
    assert_refused_first(write, path, OSError, "a device.*regular file")


def test_paths_that_lead_to_no_file(write, folder):
    (folder / "loop").symlink_to(folder / "loop")
    assert_refused_first(write, f"{folder}/new/", IsADirectoryError, "names a folder")
    assert_refused_first(write, folder / "loop", OSError, "Mend its links")
    assert_refused_first(write, folder / ("long" * 100), OSError, "Check its name")
    assert_refused_first(write, folder / "old.npz" / "a", FileNotFoundError, "create the folder")


def test_a_pipe_that_appears_during_the_work_stays(write, folder):
    path = folder / "new"
    with (
        mock.patch("numpy.savez", side_effect=lambda *_, **__: os.mkfifo(path)),
        pytest.raises(OSError, match="a pipe"),
    ):
        write(path)
    assert path.is_fifo() and sorted(os.listdir(folder)) == ["new", "old.npz"]


def test_a_link_is_followed(write, folder):
    (folder / "link").symlink_to("new.npz")
    for _ in range(2):
        write(folder / "link")
        assert (folder / "link").is_symlink() and sktucker.load(folder / "new.npz").rank_


def test_what_may_not_be_written_is_refused(write, folder):
    (folder / "old.npz").chmod(0o444)
    (folder / "closed").mkdir(0o555)
    with ordinary_user():
        assert_refused_first(write, folder / "old.npz", PermissionError, "read-only. Make it")
        assert_refused_first(write, folder / "closed" / "a", PermissionError, "folder writable")


@as_root
def test_another_users_file_in_a_sticky_folder_is_refused(write, folder):
    folder.chmod(0o1777)
    (folder / "old.npz").chmod(0o666)
    with ordinary_user():
        assert_refused_first(write, folder / "old.npz", PermissionError, "another user's")


@as_root
def test_owner_group_and_mode_are_kept(write, folder):
    path = folder / "old.npz"
    os.chown(path, OWNER, TEAM)
    path.chmod(0o660)
    write(path)
    assert rights(path) == (OWNER, TEAM, 0o660)
    with ordinary_user([TEAM]):
        write(path)
    assert rights(path) == (WRITER, TEAM, 0o660)


@as_root
@pytest.mark.parametrize(("old", "new"), [(0o640, 0o600), (0o664, 0o644), (0o604, 0o600)])
def test_a_group_that_cannot_be_kept_lets_nobody_new_read(write, folder, old, new):
    path = folder / "old.npz"
    os.chown(path, WRITER, TEAM)
    path.chmod(old)
    with ordinary_user():
        write(path)
    assert rights(path) == (WRITER, WRITER, new)


def let_one_user_read(path, attribute):
    anyone = 2**32 - 1  # The entries are for the owner, that user, the group, the mask and others.
    entries = [(1, 6, anyone), (2, 4, OWNER), (4, 0, anyone), (16, 4, anyone), (32, 0, anyone)]
    packed = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *each) for each in entries)
    try:
        os.setxattr(path, attribute, packed)
    except OSError:
        pytest.skip("needs access lists")
    return packed


def test_an_access_list_is_kept(write, folder):
    expected = let_one_user_read(folder / "old.npz", ACCESS_LIST)
    write(folder / "old.npz")
    assert os.getxattr(folder / "old.npz", ACCESS_LIST) == expected


def test_the_folders_access_list_adds_no_reader(write, folder):
    let_one_user_read(folder, "system.posix_acl_default")
    write(folder / "old.npz")
    assert ACCESS_LIST not in os.listxattr(folder / "old.npz")


def test_a_system_without_owners(write, folder, monkeypatch):
    for name in ("chown", "getxattr", "setxattr", "removexattr"):
        monkeypatch.delattr(os, name)
    monkeypatch.setattr(os, "supports_fd", set())
    (folder / "old.npz").chmod(0o640)
    write(folder / "old.npz")
    assert rights(folder / "old.npz")[2] == 0o640


def test_a_tilde_means_a_home_only_if_there_is_one(write, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("HOME", str(folder))
    for path, name in (("~model.npz", "~model.npz"), ("~/home.npz", "home.npz")):
        write(path)
        assert (folder / name).is_file() and sktucker.load(path).rank_


def test_a_refusal_has_its_errno(write, folder):
    (folder / "loop").symlink_to(folder / "loop")
    (folder / "closed").mkdir(0o555)
    (folder / "old.npz").chmod(0o444)
    os.mkfifo(folder / "pipe")
    codes = {
        "loop": errno.ELOOP, "long" * 100: errno.ENAMETOOLONG, "closed": errno.EISDIR,
        "closed/a": errno.EACCES, "old.npz": errno.EACCES, "none/a": errno.ENOENT,
        "pipe": errno.EINVAL,
    }  # fmt: skip
    for name, code in codes.items():
        with ordinary_user(), pytest.raises(OSError, match="Cannot save") as caught:
            write(folder / name)
        assert caught.value.errno == pickle.loads(pickle.dumps(caught.value)).errno == code


def test_a_failed_read_keeps_its_errno(folder):
    class Failing:
        shape, dtype = X.shape, X.dtype

        def __getitem__(self, rows):
            raise OSError(errno.EIO, "Input/output error")

    with pytest.raises(OSError, match="Could not read") as caught:
        sktucker.TuckerHOSVD(2).fit(Failing())
    assert caught.value.errno == errno.EIO
