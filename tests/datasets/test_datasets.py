import zipfile

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import unfold

from sktucker.datasets import load_orl_faces, make_tucker

PIXELS = np.random.default_rng(0).integers(0, 256, (11, 2, 4, 3), dtype=np.uint8)
PIXELS[:, :, 0, 0] = 10  # a line feed, right after the header


def pgm(image):
    return b"P5\n# a comment\n%d %d\n255\n" % image.shape[::-1] + image.tobytes()


@pytest.fixture(params=["zip", "folder"])
def write(request, tmp_path):
    def write(**changes):
        files = {f"s{s + 1}/{n + 1}": pgm(PIXELS[s, n]) for s, n in np.ndindex(11, 2)} | changes
        with zipfile.ZipFile(tmp_path / "faces.zip", "w") as archive:
            archive.writestr("__MACOSX/orl/s1/._1.pgm", "junk")
            for name, content in files.items():
                if content is not None:
                    archive.writestr(f"orl/{name}.pgm", content)
            archive.extractall(tmp_path / "faces")
        return tmp_path / ("faces.zip" if request.param == "zip" else "faces")

    return write


def test_images_come_in_numeric_order(write):
    data = load_orl_faces(write())
    assert_array_equal(data.images, PIXELS.reshape(22, 4, 3) / 255)
    assert_array_equal(data.target, np.repeat(np.arange(11), 2))


GOOD = pgm(PIXELS[0, 0])


@pytest.mark.parametrize(
    "content",
    [
        GOOD[:-1],
        GOOD + b"x",
        GOOD.replace(b"\n", b"\r\n"),
        b"",
        b"P2 1 1 255 0",
        pgm(PIXELS[0, 0].T),
        None,
    ],
    ids=["short", "long", "line ends", "empty", "text", "other shape", "missing"],
)
def test_damaged_image_is_named(write, content):
    with pytest.raises(ValueError, match=r"s7/2\.pgm is (damaged|missing)"):
        load_orl_faces(write(**{"s7/2": content}))


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        load_orl_faces(tmp_path / "absent.zip")
    with pytest.raises(ValueError, match="no images"):
        load_orl_faces(tmp_path)
    with pytest.raises(ValueError, match="intact zip"):
        load_orl_faces(__file__)


def test_the_real_faces(faces_path):
    data = load_orl_faces(faces_path)
    assert data.images.shape == (400, 112, 92) and 0 <= data.images.min() < data.images.max() <= 1
    assert np.linalg.norm(data.images) == pytest.approx(980.85, abs=0.01)
    assert_array_equal(data.target, np.repeat(np.arange(40), 10))


def test_make_tucker_has_the_rank_decay_and_noise_asked_for():
    clean, noisy = (
        make_tucker((60, 50, 40), (30, 20, None), decay=1, noise=noise, random_state=0)
        for noise in (0, 0.2)
    )
    assert [np.linalg.matrix_rank(unfold(clean, axis)) for axis in range(3)] == [30, 20, 40]
    assert_allclose([np.sqrt(np.mean(clean**2)), np.std(noisy - clean)], [1, 0.2], rtol=0.01)
    values = np.linalg.svd(unfold(clean, 1), compute_uv=False)[:20]
    assert np.polyfit(np.log(np.arange(1, 21)), np.log(values), 1)[0] == pytest.approx(-1, abs=0.25)
    assert not np.allclose(make_tucker((5, 4), 2), make_tucker((5, 4), 2))


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_plain_text_images_load_too(write, line_end):
    rows = [" ".join(map(str, row)) for row in PIXELS[6, 1]]
    text = line_end.join(["P2", "# from an editor", "3 4", "255", *rows, ""]).encode()
    assert_array_equal(
        load_orl_faces(write(**{"s7/2": text})).images, PIXELS.reshape(22, 4, 3) / 255
    )
    with pytest.raises(ValueError, match=r"s7/2\.pgm is damaged"):
        load_orl_faces(write(**{"s7/2": text + b"x"}))
