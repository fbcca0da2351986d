"""Compressed files: the coder, frozen files, the manual's description, and damage."""

import io
import json
import math
import subprocess
import sys
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose, assert_array_equal
from support import multiply, noisy

import sktucker
from sktucker import compress, decompress
from sktucker._compression import entropy

FIXTURE = Path(__file__).parents[1] / "fixtures" / "compressed"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "small.npz"


@pytest.mark.parametrize("seed", range(10))
def test_the_coder_is_lossless(seed):
    rng = np.random.default_rng(seed)
    core = (
        rng.standard_normal((9, 1, 40)) * 10.0 ** rng.integers(-2, 2 * seed - 1, (9, 1, 40))
    ).astype("i8")
    arrays = [core, np.tril(rng.integers(-300, 300, (30, 7)), -1), np.zeros((1, 1), int)]
    layouts = [entropy.StreamLayout(a.shape, a is not core) for a in arrays]
    decoded = entropy.unpack_integers(
        entropy.Stream(entropy.pack_integers(arrays, layouts, b"")), layouts
    )
    for got, array in zip(decoded, arrays, strict=True):
        assert_array_equal(got, array)


def streams_of(header, values):
    """Cut `values` into the zlib stream of each slab."""
    file = io.BytesIO(values.tobytes())
    lengths = [int.from_bytes(file.read(8), "little") for _ in range(header.get("n_slabs", 1) - 1)]
    return [*map(file.read, lengths), file.read()]


def read_as_the_manual_says(file):
    """A reader in plain loops, which shares no code with the package."""
    with np.load(file) as archive:
        header = json.loads(archive["sktucker"].item())
        streams = [io.BytesIO(zlib.decompress(s)) for s in streams_of(header, archive["values"])]
    shape, ranks = header["shape"]["tuple"], header["ranks"]["tuple"]
    n_rows, *row_shape = (rank or length for length, rank in zip(shape, ranks, strict=True))
    edges = [n_rows * slab // len(streams) for slab in range(len(streams) + 1)]
    slabs = [np.zeros((count, *row_shape)) for count in np.diff(edges)]
    counts = header.get("n_reflections", {"tuple": [None] * len(shape)})["tuple"]
    widths = [rank or count for rank, count in zip(ranks, counts, strict=True)]
    reflections = {axis: np.zeros((shape[axis], n)) for axis, n in enumerate(widths) if n}
    are_cosine = streams[0].read(len(reflections))
    exponents = [streams[0].read(width) for width in widths if width]
    read_integers(streams[0], [slabs[0], *reflections.values()])
    for stream, slab in zip(streams[1:], slabs[1:], strict=True):
        read_integers(stream, [slab])
    factors = [None] * len(shape)
    for axis, exponent, is_cosine in zip(reflections, exponents, are_cosine, strict=True):
        vectors = reflections[axis]
        factor = np.eye(shape[axis], ranks[axis] or shape[axis])
        for column in reversed(range(vectors.shape[1])):
            v = vectors[:, column] * header["factor_step"] * 2 ** (exponent[column] / 2)
            v[column] = 1
            factor -= 2 * np.outer(v, v @ factor) / (v @ v)
        factors[axis] = scipy.fft.idct(factor, axis=0, norm="ortho") if is_cosine else factor
    model = multiply(header["step"] * np.concatenate(slabs), factors)
    bounds = header.get("bounds", {"tuple": [-np.inf, np.inf]})["tuple"]
    return np.clip(header["offset"] + header["unit"] * model, *bounds)


def read_integers(stream, arrays):
    places = []
    for number, array in enumerate(arrays):
        overall, levels = int(np.frombuffer(stream.read(1), "i1")[0]), [[] for _ in array.shape]
        for along, length in zip(levels, array.shape, strict=True):
            while len(along) < length:
                along += [int(np.frombuffer(stream.read(1), "i1")[0])] * (1 + len(along) // 8)
        for at in np.ndindex(array.shape):
            if number == 0 or at[0] > at[1]:
                key = overall + sum(along[i] for along, i in zip(levels, at, strict=True))
                places.append((min(max(key, -128), 127), number, at))

    def marked(some):
        bits = np.unpackbits(np.frombuffer(stream.read(math.ceil(len(some) / 8)), "u1"))
        return [place for place, bit in zip(some, bits, strict=False) if bit]

    nonzero = marked(sorted(places))
    negative, above_one = marked(nonzero), marked(nonzero)
    left, weight = marked(above_one), 1
    for _, number, at in (*nonzero, *above_one, *left):
        arrays[number][at] += 1
    while left:
        digits = stream.read(len(left))
        for (_, number, at), digit in zip(left, digits, strict=True):
            arrays[number][at] += weight * (digit % 128)
        left, weight = (
            [p for p, digit in zip(left, digits, strict=True) if digit > 127],
            128 * weight,
        )
    for _, number, at in negative:
        arrays[number][at] *= -1
    assert not stream.read()


@pytest.mark.parametrize("name", ["plain", "holes", "exact", "slabs"])
def test_the_frozen_files(name):
    with np.load(FIXTURE / "expected.npz") as file:
        expected = file[name]
    assert_allclose(np.ma.filled(decompress(FIXTURE / f"{name}.npz"), -1), expected, rtol=1e-6)
    if name in ("plain", "slabs"):
        assert_allclose(read_as_the_manual_says(FIXTURE / f"{name}.npz"), expected, atol=1e-10)
        assert_allclose(sktucker.load(FIXTURE / f"{name}.npz").reconstruct(), expected, atol=1e-10)


def test_the_frozen_files_of_version_3():
    with np.load(FIXTURE.with_name("compressed-3") / "expected.npz") as expected:
        back = {
            name: decompress(FIXTURE.with_name("compressed-3") / f"{name}.npz") for name in expected
        }
        for name, values in back.items():
            assert_allclose(np.ma.filled(values), expected[name], rtol=0, atol=1e-10)
        rotated = read_as_the_manual_says(FIXTURE.with_name("compressed-3") / "rotated.npz")
        assert_allclose(rotated, expected["rotated"], atol=1e-10)
    assert back["masked"].fill_value == -32767 and back["long"].dtype == np.longdouble
    assert back["markers"].encoding == {"grid_mapping": "crs"}


@pytest.mark.parametrize("slab_size", [2**20, 700])
@pytest.mark.parametrize("axis", range(3))
def test_the_manuals_reader_reads_new_files(path, monkeypatch, slab_size, axis):
    monkeypatch.setattr("sktucker._compression.quantized._SLAB_SIZE", slab_size)
    data = np.cumsum(noisy(), 1)
    data[..., ::3] = 0
    compress(np.moveaxis(data, 2, axis), path, error=1e-4)
    assert_allclose(read_as_the_manual_says(path), decompress(path), atol=1e-10)


@pytest.mark.parametrize("n_slabs", [0, 1, 3, 5, 40, 10**9, 4.0, None])
def test_a_wrong_number_of_slabs_is_damage(path, n_slabs):
    with np.load(FIXTURE / "slabs.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays["sktucker"].item()) | {"n_slabs": n_slabs}
    np.savez(path, **arrays | {"sktucker": np.array(json.dumps(header).encode())})
    with pytest.raises(ValueError, match="damaged"):
        decompress(path)


def test_a_truncated_or_altered_file_never_gives_other_values(path):
    whole, expected = (FIXTURE / "holes.npz").read_bytes(), decompress(FIXTURE / "holes.npz")
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place])
        with pytest.raises(ValueError, match=r"truncated|damaged"):
            decompress(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            back = decompress(path)
        except ValueError:
            continue
        # Some bytes of a zip file, such as its dates, carry nothing.
        assert_array_equal(back.filled(-1), expected.filled(-1))


FUZZ = """
import json, resource, sys, warnings, zlib
import numpy as np, sktucker
warnings.simplefilter("error")
with open("/proc/self/status") as status:
    used = 1024 * int(status.read().split("VmData:")[1].split()[0])
resource.setrlimit(resource.RLIMIT_DATA, (used + 2**29, used + 2**29))
rng, refused = np.random.default_rng(0), 0
NAMES = [f"compressed/{name}" for name in ("plain", "holes", "exact", "slabs")]
NAMES += [f"compressed-3/{name}" for name in ("rotated", "markers", "masked", "long")]
ODD = [None, True, -1, 0, 2, 10**6, 10**12, 1e308, 1e-320, float("nan"), "x", [], {"tuple": []}]
for trial in range(trials := int(sys.argv[3])):
    with np.load(f"{sys.argv[1]}/{NAMES[trial // 2 % 8]}.npz") as file:
        arrays = dict(file)
    header = json.loads(arrays["sktucker"].item())
    key, odd = rng.choice([*header, "shape", "ranks"]), ODD[rng.integers(len(ODD))]
    if trial % 2:  # The checksums are made right again, so the decoder itself meets the damage.
        name = "holes" if "holes" in arrays and rng.random() < 0.3 else "values"
        lengths = np.frombuffer(arrays[name], "<u8", header.get("n_slabs", 1) - 1).tolist()
        edges = np.cumsum([8 * len(lengths), *lengths])
        streams = [part.tobytes() for part in np.split(arrays[name], edges)[1:]]
        raw = bytearray(zlib.decompress(streams[slab := rng.integers(len(streams))]))
        at = rng.integers(len(raw))
        raw[at : at + rng.integers(3)] = rng.bytes(rng.integers(3)) if trial % 5 else b"\\xff" * 999
        streams[slab] = zlib.compress(raw)
        lengths = np.array([len(stream) for stream in streams[:-1]], "<u8")
        arrays[name] = np.frombuffer(b"".join([lengths.tobytes(), *streams]), "u1")
    elif isinstance(header[key], dict) and "tuple" in header[key]:
        header[key]["tuple"][rng.integers(len(header[key]["tuple"]))] = odd
    else:
        header[key] = odd
    np.savez(sys.argv[2], **arrays | {"sktucker": np.array(json.dumps(header).encode())})
    for read in (sktucker.decompress, sktucker.load):
        try:
            read(sys.argv[2])
        except ValueError:
            refused += 1
assert refused > trials, refused
"""


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="caps memory as Linux does")
@pytest.mark.parametrize("trials", [96, 1200])
def test_fuzzing_under_a_cap_on_memory_and_time(path, trials):
    command = [sys.executable, "-c", FUZZ, str(FIXTURE.parent), str(path), str(trials)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
