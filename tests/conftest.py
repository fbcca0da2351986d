import os

import pytest

from sktucker.datasets import load_orl_faces

os.environ["MPLBACKEND"] = "Agg"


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
