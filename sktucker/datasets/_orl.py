"""Read the ORL Database of Faces."""

from __future__ import annotations

import codecs
import errno
import os
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from sklearn.utils import Bunch

_IMAGE_NAME = re.compile(r"(?:^|/)s(\d+)/(\d+)\.pgm$", re.IGNORECASE)
_GAP = rb"(?:\s|#[^\r\n]*[\r\n])+"
_PGM_HEADER = re.compile(rb"P[25]" + (_GAP + rb"(\d+)") * 3 + rb"\s")
_CURE = "Get a fresh copy of the original archive."


def load_orl_faces(path: str | os.PathLike[str]) -> Bunch:
    """Load the ORL Database of Faces from its original zip file or folder.

    The images are by the Olivetti Research Laboratory, later AT&T Laboratories
    Cambridge (Samaria and Harter, 1994). Credit the laboratory where you show them.

    Parameters
    ----------
    path : str or path-like
        A zip file or folder that holds ``s1/1.pgm`` to ``s40/10.pgm`` at any depth.

    Returns
    -------
    sklearn.utils.Bunch
        ``images``, of shape (400, 112, 92) with values in [0, 1], and ``target``,
        each image's subject from 0 to 39, in numeric order of subject and image.

    Raises
    ------
    ValueError
        If an image is damaged or missing. The message names it.
    """
    location = Path(os.path.expanduser(path))
    if location.is_dir():
        names = [file.as_posix() for file in location.rglob("*") if file.is_file()]
        return _load(location, names, lambda name: Path(name).read_bytes())
    if not location.exists():
        raise FileNotFoundError(
            errno.ENOENT, f"{location} does not exist. Pass the ORL zip file or its folder."
        )
    try:
        archive = zipfile.ZipFile(location)
    except (zipfile.BadZipFile, NotImplementedError, UnicodeDecodeError) as error:
        raise ValueError(
            f"{location} is neither a folder nor an intact zip file. {_CURE}"
        ) from error
    with archive:
        return _load(location, archive.namelist(), archive.read)


def _load(location: Path, names: Iterable[str], read: Callable[[str], bytes]) -> Bunch:
    found: dict[tuple[int, int], str] = {}
    for name in names:
        if match := _IMAGE_NAME.search(name.replace("\\", "/")):
            key = int(match[1]), int(match[2])
            if found.setdefault(key, name) != name:
                raise ValueError(
                    f"{found[key]} and {name} are the same image. Pass a path with one copy."
                )
    if not found:
        raise ValueError(
            f"{location} holds no images named like s1/1.pgm. Pass the ORL zip file or its folder."
        )
    keys = sorted(found)
    images = [_read_image(found[key], read) for key in keys]
    shape = Counter(image.shape for image in images).most_common(1)[0][0]
    for key, image in zip(keys, images, strict=True):
        if image.shape != shape:
            raise ValueError(
                f"{found[key]} is damaged: its shape is {image.shape}, not {shape}. {_CURE}"
            )
    numbers = sorted({number for _, number in keys})
    for subject in sorted({subject for subject, _ in keys}):
        for number in numbers:
            if (subject, number) not in found:
                raise ValueError(f"s{subject}/{number}.pgm is missing from {location}. {_CURE}")
    return Bunch(images=np.stack(images), target=np.array([subject - 1 for subject, _ in keys]))


def _read_image(name: str, read: Callable[[str], bytes]) -> np.ndarray:
    try:
        content = read(name)
    except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError) as error:
        raise ValueError(f"{name} is damaged: {error}. {_CURE}") from error
    content = content.removeprefix(codecs.BOM_UTF8)  # from a text editor
    header = _PGM_HEADER.match(content)
    if header is None or not 0 < int(header[3]) < 256:
        raise ValueError(f"{name} is damaged: it is not an 8-bit PGM image. {_CURE}")
    width, height, white = map(int, header.groups())
    pixels: np.ndarray = np.frombuffer(content, np.uint8, offset=header.end())
    if content.startswith(b"P2"):  # the plain form: decimal numbers, and perhaps comments
        words = re.sub(rb"#[^\r\n]*", b"", content[header.end() :]).split()
        if not all(word.isdigit() for word in words):
            raise ValueError(f"{name} is damaged: its pixels are not all numbers. {_CURE}")
        pixels = np.array(words, dtype=float)
    if pixels.size != width * height or pixels.max(initial=0) > white:
        raise ValueError(
            f"{name} is damaged: its {pixels.size} pixels do not match its {width} x "
            f"{height} header, as happens when line ends are converted. {_CURE}"
        )
    return pixels.reshape(height, width) / white
