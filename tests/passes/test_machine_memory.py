"""The bound on memory, on systems that lack Unix's ways to ask for it."""

import ctypes
import os
import struct
import sys
from types import SimpleNamespace

import pytest

from sktucker._passes import memory
from sktucker._passes.memory import MOST_BYTES

TOTAL = 3 * 2**32


@pytest.fixture(autouse=True)
def bare_system(monkeypatch):
    monkeypatch.setitem(sys.modules, "resource", None)
    monkeypatch.setitem(sys.modules, "psutil", None)
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.delattr(ctypes, "windll", raising=False)
    monkeypatch.setattr(memory, "cgroup_limits", list)


def test_sysconf_needs_no_resource_module(monkeypatch):
    answers = {"SC_PHYS_PAGES": TOTAL // 4096, "SC_PAGE_SIZE": 4096}
    monkeypatch.setattr(os, "sysconf", answers.get, raising=False)
    assert memory.fits_in_memory(TOTAL) and not memory.fits_in_memory(TOTAL + 1)


def test_windows_is_asked(monkeypatch):
    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p)
    def fill_status(address):
        """Answer as Windows does: only if the first field holds the size of the structure."""
        status = struct.pack("=II7Q", 64, 50, TOTAL, *[TOTAL // 2] * 6)
        return ctypes.string_at(address, 4) == status[:4] and bool(
            ctypes.memmove(address, status, len(status))
        )

    windows = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill_status))
    monkeypatch.setattr(ctypes, "windll", windows, raising=False)
    assert memory.fits_in_memory(TOTAL) and not memory.fits_in_memory(TOTAL + 1)


def test_psutil_is_the_last_resort(monkeypatch):
    assert memory.fits_in_memory(MOST_BYTES)
    psutil = SimpleNamespace(virtual_memory=lambda: SimpleNamespace(total=TOTAL))
    monkeypatch.setitem(sys.modules, "psutil", psutil)
    assert memory.fits_in_memory(TOTAL) and not memory.fits_in_memory(TOTAL + 1)
