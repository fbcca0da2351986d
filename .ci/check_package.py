"""Install the wheel, the sdist and the git URL afresh, and run the README's example."""

import re
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
CHECKS = """
import importlib.util, sys, sktucker
assert sktucker.__file__.startswith(sys.prefix), sktucker.__file__
assert not any(map(importlib.util.find_spec, ["matplotlib", "dask", "pandas"]))
"""

with tempfile.TemporaryDirectory() as name:
    folder = Path(name).resolve()
    build = [sys.executable, "-m", "build", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, cwd=folder, stdout=subprocess.DEVNULL)
    (wheel,), (sdist,) = folder.glob("*.whl"), folder.glob("*.tar.gz")
    assert "sktucker/py.typed" in zipfile.ZipFile(wheel).namelist()
    for kind, target in {"wheel": wheel, "sdist": sdist, "git": f"git+{ROOT.as_uri()}"}.items():
        venv.create(folder / kind, with_pip=True)
        python = folder / kind / "bin" / "python"
        subprocess.run([python, "-m", "pip", "install", "-q", target], check=True, cwd=folder)
        subprocess.run([python, "-c", EXAMPLE + CHECKS], check=True, cwd=folder)
        print(f"The {kind} install runs the README's example.")
