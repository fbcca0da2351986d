import gc
import os

import pytest

from sktucker.datasets import load_orl_faces

os.environ["MPLBACKEND"] = "Agg"
# Idle OpenBLAS threads spin, and starve the other xdist worker. This makes them sleep
# instead. A limit of one thread would also switch off the package's own threads.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")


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
