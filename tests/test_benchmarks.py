"""Each benchmark has its table in the manual, and can renew it."""

import importlib
import shutil

import pytest
import run
import speed

DOCS = run.ROOT / "docs"


@pytest.mark.parametrize("name", run.BENCHMARKS)
def test_a_table_is_written_in_its_place_with_its_origin(name, tmp_path):
    module, function = run.BENCHMARKS[name].split(".")
    assert callable(getattr(importlib.import_module(module), function))
    page, old = run.place_of(name, DOCS)
    shutil.copy(page, tmp_path)
    written = run.write(name, "| new |\n", "commit abc; a machine", tmp_path).read_text()
    new = f"| new |\n\n*`make bench NAME={name}`, commit abc; a machine.*\n"
    assert written == page.read_text().replace(old[0], new)


@pytest.mark.exhaustive
def test_a_row_of_the_speed_benchmark(monkeypatch):
    monkeypatch.setitem(speed.RANKS, "temperatures", 5)
    measured = speed.measure("temperatures", DOCS)
    assert measured.keys() == speed.OURS.keys() | speed.PEER_STYLES.keys()
    assert speed.cell(measured, "`TuckerHOOI`").split("x, ")[1].startswith("+0.")
