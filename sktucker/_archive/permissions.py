"""Give a new file the owner, group and permissions of the one that it replaces."""

from __future__ import annotations

import os
import stat
from contextlib import suppress
from pathlib import Path
from typing import IO

_ACCESS_LIST = "system.posix_acl_access"
"""The attribute in which Linux keeps the rights of further users and groups."""


def copy_permissions(source: Path, old: os.stat_result, file: IO[bytes]) -> None:
    """Copy what the system allows to a private file, without giving any new user access."""
    # Unlike a name, a descriptor cannot come to mean another file.
    new = file.fileno() if os.chmod in os.supports_fd else file.name
    _try_to_chown(new, -1, old.st_gid)
    mode, access_list = stat.S_IMODE(old.st_mode), _access_list(source)
    if os.stat(new).st_gid != old.st_gid:
        # Users move between the group and the others, so both get only what both had. With an
        # access list, the mode does not show what that is.
        common = 0 if access_list else (mode >> 3) & mode & stat.S_IRWXO
        mode, access_list = (mode & stat.S_IRWXU) | (common << 3) | common, None
    with suppress(OSError):  # If a step fails, the file stays private.
        if access_list:
            os.setxattr(new, _ACCESS_LIST, access_list)
        elif _access_list(new):  # The folder gave it this one.
            os.removexattr(new, _ACCESS_LIST)
        os.chmod(new, mode)
    _try_to_chown(new, old.st_uid, -1)  # This comes last, since it gives the file away.


def _try_to_chown(file: int | str, owner: int, group: int) -> None:
    with suppress(OSError, AttributeError):  # Windows has no such call.
        os.chown(file, owner, group)


def _access_list(file: int | str | Path) -> bytes | None:
    with suppress(OSError, AttributeError):
        return os.getxattr(file, _ACCESS_LIST)
    return None
