"""Check the file that is to be written, and put a new archive in its place."""

from __future__ import annotations

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np


def check_target(path: str | os.PathLike[str]) -> Path:
    """Return the file to write, if its folder exists."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {target}: create the folder {target.parent} first."
        )
    return target


def write_archive(target: Path, version: int, header: Any, arrays: dict[str, Any]) -> None:
    """Write a draft, and put it in place only once it is whole."""
    arrays["format_version"] = np.array(version)
    arrays["sktucker"] = np.array(json.dumps(header).encode())
    draft = target.with_name(f".sktucker-{uuid.uuid4().hex}.tmp")
    try:
        # Until it takes the permissions of the file that it replaces, only its owner may read it.
        mode = 0o600 if target.exists() else 0o666
        with open(draft, "xb", opener=lambda path, flags: os.open(path, flags, mode)) as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
