import gc
import os
import random
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pytest

from sktucker.datasets import load_orl_faces

os.environ["MPLBACKEND"] = "Agg"
# Idle OpenBLAS threads spin, and starve the other xdist worker. This makes them sleep
# instead. A limit of one thread would also switch off the package's own threads.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")


def covering(cases):
    """Pick a few cases, the same on every run, that take each value of each parameter."""
    # Values are told apart by identity, as lists and arrays cannot be hashed.
    values = {
        case: [(name, id(value)) for name, value in case.callspec.params.items()] for case in cases
    }
    # In their own order, the parameters would advance in step and always pair up alike.
    shuffled = random.Random(cases[0].originalname).sample(cases, len(cases))
    uses, picked = Counter(), set()
    while True:
        case = min(shuffled, key=lambda case: sorted(uses[value] for value in values[case]))
        if all(uses[value] for value in values[case]):
            return picked
        picked.add(case)
        uses.update(values[case])


@pytest.hookimpl(tryfirst=True)  # before `-m` reads the markers
def pytest_collection_modifyitems(items):
    """Mark the cases of each `matrix` test as `exhaustive`, except for a few.

    Those are the cases whose ids the marker lists, or else enough to take each value.
    """
    matrices = defaultdict(list)
    for item in items:
        if item.get_closest_marker("matrix") and not item.get_closest_marker("exhaustive"):
            matrices[item.parent, item.originalname].append(item)
    for cases in matrices.values():
        ids = cases[0].get_closest_marker("matrix").args
        named = {case for case in cases if case.callspec.id in ids}
        for case in set(cases) - (named or covering(cases)):
            case.add_marker("exhaustive")


def pytest_collection_finish():
    """Spare every later garbage collection a walk through all modules and test cases."""
    gc.freeze()


@pytest.fixture(scope="session")
def faces_path():
    path = os.environ.get("SKTUCKER_FACES")
    if not path:
        pytest.skip("set SKTUCKER_FACES to the ORL zip file or folder")
    return path


@pytest.fixture(scope="session")
def faces(faces_path):
    images = load_orl_faces(faces_path).images
    images.flags.writeable = False
    return images


@pytest.fixture(scope="session")
def air():
    folder, netcdf = pytest.importorskip("iris_sample_data").path, pytest.importorskip("netCDF4")
    with netcdf.Dataset(Path(folder) / "A1B_north_america.nc") as file:
        kelvin = np.asarray(file["air_temperature"][:])
    kelvin.flags.writeable = False
    return kelvin
