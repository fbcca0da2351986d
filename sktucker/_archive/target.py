"""Check the file that is to be written, and put a new archive in its place."""

from __future__ import annotations

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from .json_values import to_json
from .permissions import copy_permissions

_SPECIAL_FILES = {stat.S_IFIFO: "a pipe", stat.S_IFSOCK: "a socket"}


def check_target(path: str | os.PathLike[str]) -> Path:
    """Return the file to write, behind any links, or say why it cannot be written."""
    given = Path(os.path.expanduser(path))  # `Path.expanduser` takes "~a.npz" for a user's home.
    # Links are resolved later, since one that leads to an open pipe resolves to no real path.
    old = _regular_file(given)
    if os.path.basename(path) in ("", os.curdir):  # `Path` drops such an ending.
        raise _folder_error(given)
    target = given.resolve()
    if not target.parent.is_dir():
        raise _save_error(errno.ENOENT, target, f"create the folder {target.parent} first.")
    try:
        with _temporary_file(target, is_private=True):
            pass  # Only creating a file detects read-only disks, access lists and network drives.
    except OSError as error:
        raise _save_error(
            error.errno,
            target,
            f"no file can be made in the folder {target.parent} "
            f"({error.strerror}). Make that folder writable, or choose another.",
        ) from error
    if old is not None:
        _require_replaceable(target, old)
    return target


def write_archive(target: Path, version: int, header: Any, arrays: dict[str, Any]) -> None:
    """Write a temporary file, and rename it to the target only once it is complete."""
    arrays["format_version"] = np.array(version)
    arrays["sktucker"] = np.array(to_json(header).encode())
    # Until it takes the permissions of the file that it replaces, only its owner may read it.
    with _temporary_file(target, is_private=target.exists()) as file:
        np.savez(file, **arrays)
        file.flush()
        # The work since `check_target` may have been long, so the target is checked again.
        if (old := _regular_file(target)) is not None:
            copy_permissions(target, old, file)
        os.fsync(file.fileno())
        file.close()  # Windows renames no open file.
        os.replace(file.name, target)


@contextmanager
def _temporary_file(target: Path, is_private: bool) -> Iterator[IO[bytes]]:
    """Open a new file beside the target, and remove it afterwards unless it was renamed."""
    temporary = target.with_name(f".sktucker-{uuid.uuid4().hex}.tmp")
    mode = 0o600 if is_private else 0o666
    try:
        with open(temporary, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            yield file
    finally:
        temporary.unlink(missing_ok=True)


def _regular_file(path: Path) -> os.stat_result | None:
    """Return the status of the file at `path`, if there is one. Refuse anything else there."""
    try:
        status = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        cure = "Mend its links" if error.errno == errno.ELOOP else "Check its name and its folders"
        raise _save_error(
            error.errno, path, f"{error.strerror}. {cure}, or choose another path."
        ) from error
    if stat.S_ISDIR(status.st_mode):
        raise _folder_error(path)
    if not stat.S_ISREG(status.st_mode):
        kind = _SPECIAL_FILES.get(stat.S_IFMT(status.st_mode), "a device")
        raise _save_error(
            errno.EINVAL,
            path,
            f"it is {kind}, and saving would replace it. Give the path "
            "of a regular file, and copy that file to where it should go.",
        )
    return status


def _save_error(code: int | None, path: Path, reason: str) -> OSError:
    """Make the error for this `errno`, from which Python picks the subclass."""
    message = f"Cannot save to {path}: {reason}"
    return OSError(message) if code is None else OSError(code, message)


def _folder_error(folder: Path) -> OSError:
    return _save_error(
        errno.EISDIR,
        folder,
        f"that names a folder. Give the path of a file, such as {folder / 'tucker.npz'}.",
    )


def _require_replaceable(target: Path, old: os.stat_result) -> None:
    # A rename ignores the file's own permissions, so nothing else would honour them.
    if not os.access(target, os.W_OK, effective_ids=os.access in os.supports_effective_ids):
        raise _save_error(
            errno.EACCES,
            target,
            "the file is read-only. Make it writable, delete it, or choose another name.",
        )
    folder = os.stat(target.parent)
    if folder.st_mode & stat.S_ISVTX and os.geteuid() not in (0, old.st_uid, folder.st_uid):
        raise _save_error(
            errno.EPERM,
            target,
            "it is another user's file, and in this folder only its owner may replace it. "
            "Choose another name.",
        )
