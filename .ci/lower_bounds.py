"""Print pip constraints that pin every declared lower bound."""

import re
from pathlib import Path

for name, version in re.findall(
    r'"([\w-]+)(?:\[.*?\])?>=([\d.]+)"', Path("pyproject.toml").read_text()
):
    if name != "setuptools":
        print(f"{name}=={version}")
