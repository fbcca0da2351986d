"""Run the examples whose pictures the pages show, and keep small copies under `figures`.

A page asks for the second picture of `examples/read_a_model.py` as `figures/read_a_model_2.png`.
Name some examples to run only those.
"""

from __future__ import annotations

import io
import os
import re
import runpy
import sys
import tempfile
import warnings
from collections import defaultdict
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

DOCS = Path(__file__).resolve().parent
DPI = 85  # Labels are still easy to read at this size.
COLOURS = 128  # A palette makes the files smaller, and hardly shows.


def wanted() -> dict[str, set[int]]:
    """Map each example to the numbers of its pictures that some page shows."""
    numbers = defaultdict(set)
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        for example, number in re.findall(r"figures/(\w+)_(\d+)\.png", page.read_text()):
            numbers[example].add(int(number))
    return numbers


def save_small(figure: Figure, path: Path) -> None:
    figure.savefig(buffer := io.BytesIO(), dpi=DPI)
    picture = Image.open(buffer).convert("RGB")
    picture.quantize(COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=3).save(path, optimize=True)


def main() -> None:
    plt.switch_backend("agg")  # Without a window, `show` leaves each figure open.
    warnings.filterwarnings("ignore", "FigureCanvasAgg")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)  # Some examples write files.
        pictures = wanted()
        for example in sys.argv[1:] or sorted(pictures):
            runpy.run_path(str(DOCS.parent / "examples" / f"{example}.py"))
            for number in pictures[example]:
                save_small(plt.figure(number), DOCS / "figures" / f"{example}_{number}.png")
            plt.close("all")
        os.chdir(DOCS)


if __name__ == "__main__":
    main()
