"""Run one benchmark, and write its table into the manual with the commit and the machine."""

from __future__ import annotations

import argparse
import importlib
import os
import platform
import re
import subprocess
from pathlib import Path

from threadpoolctl import threadpool_info

ROOT = Path(__file__).resolve().parents[2]
# Each function takes the folder of the real data, and returns a Markdown table.
BENCHMARKS = {
    "real": "real_data.exact_table",
    "big": "speed.big_table",
    "randomized": "real_data.randomized_table",
    "embeddings": "embeddings.settings_table",
    "hard": "hard_structure.hard_table",
    "tensorly": "as_tensorly.summary_table",
    "searches": "searches.searches_table",
    "sizes": "sizes.sizes_table",
    "labels": "few_labels.accuracy_table",
    "coverage": "stability.coverage_table",
    "resamples": "stability.time_table",
    "alarms": "false_alarms.alarms_table",
    "holes": "spoiled.holes_table",
    "outliers": "spoiled.outliers_table",
    "sparse": "sparse_tensors.sparse_table",
    "nonnegative": "nonnegative.nonnegative_table",
    "compress": "small_files.compression_table",
    "files": "out_of_core.files_table",
    "study": "reproduce.study_table",
}


def git(*arguments: str) -> str:
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    return done.stdout.strip()


def commit() -> str:
    changed = git("status", "--porcelain", "sktucker", "examples/benchmarks")
    return (git("rev-parse", "--short", "HEAD") or "unknown") + (" with changes" if changed else "")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"^model name\s*: (.*)", info.read_text() if info.exists() else "", re.M)
    processor = re.sub(r"\(\w+\)| Processor| @.*", "", named[1] if named else platform.processor())
    kernels = sorted({each["architecture"] for each in threadpool_info() if "architecture" in each})
    return ", ".join([processor, f"{os.cpu_count()} cores", *(f"{k} kernels" for k in kernels)])


def place_of(name: str, docs: Path) -> tuple[Path, re.Match[str]]:
    """Find the one table of the manual that ends in this benchmark's command."""
    pattern = re.compile(rf"^(?:\|.*\n)+\n\*`make bench NAME={name}`.*\n", re.M)
    found = [(page, m) for page in docs.glob("*.md") for m in pattern.finditer(page.read_text())]
    if len(found) != 1:
        raise ValueError(f"The manual needs one table above *`make bench NAME={name}`*.")
    return found[0]


def write(name: str, table: str, origin: str, docs: Path) -> Path:
    page, old = place_of(name, docs)
    new = f"{table}\n*`make bench NAME={name}`, {origin}.*\n"
    page.write_text(old.string[: old.start()] + new + old.string[old.end() :])
    return page


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", nargs="?", choices=BENCHMARKS, help="without it, list them all")
    parser.add_argument("--data", type=Path, help="the folder that docs/contributing.md describes")
    options, docs = parser.parse_args(), ROOT / "docs"
    if options.name is None:
        for name in BENCHMARKS:
            page, old = place_of(name, docs)
            origin = old[0].rpartition("`, ")[2].strip(".*\n")
            print(f"{name:12} {page.name:20} {origin}")
        return
    if options.data is None or not options.data.is_dir():
        parser.error("give the folder of the real data, as in DATA=path/to/data")
    place_of(options.name, docs)  # Fail before the work, not after it.
    module, function = BENCHMARKS[options.name].split(".")
    started_at = commit()
    table = getattr(importlib.import_module(module), function)(options.data)
    page = write(options.name, table, f"commit {started_at}; {machine()}", docs)
    print(f"{table}\nThis is now in {page.name}. Check the sentences that quote it.")


if __name__ == "__main__":
    main()
