import os
import shutil

import pytest


@pytest.fixture
def compilers():
    if not (os.environ.get("CI") or (shutil.which("gcc") and shutil.which("gfortran"))):
        pytest.skip("needs gcc and gfortran")
