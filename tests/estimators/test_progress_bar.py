"""A stream that fails must not end a pass under the progress bar."""

import io
import sys
import time
import types

import pytest
from sklearn import config_context
from support import Spy, assert_same_model, noisy

from sktucker import TuckerHOOI
from sktucker._estimators.verbose import progress_bar

pytest.importorskip("tqdm")


class Terminal(io.StringIO):
    """Fails with `error` after some writes."""

    def __init__(self, error=None, writes=0):
        super().__init__()
        self.error, self.writes = error, writes

    def isatty(self):
        return True

    def write(self, text):
        self.writes -= 1
        self.flush()
        return super().write(text)

    def flush(self):
        if self.error and self.writes < 0:
            raise self.error


def closed():
    stream = io.StringIO()
    stream.close()
    return stream


STREAMS = {
    "closed": closed,
    "absent": lambda: None,
    "broken": lambda: Terminal(BrokenPipeError(), -1),
    "breaks later": lambda: Terminal(BrokenPipeError(), 1),
    "closed later": lambda: Terminal(ValueError("I/O operation on closed file"), 1),
}


@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_a_fit_outlives_stderr(stream, monkeypatch):
    X = noisy((40, 8, 6), 3)
    with config_context(working_memory=0.01):
        expected = TuckerHOOI(3).fit(Spy(X))
        monkeypatch.setattr(sys, "stderr", stream())
        assert_same_model(TuckerHOOI(3, verbose=1).fit(Spy(X)), expected)


@pytest.mark.parametrize("stream", STREAMS.values(), ids=STREAMS)
def test_a_bar_on_stderr_outlives_stdout(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(sys, "stdout", stream())
    assert list(progress_bar("name")([1, 2, 3])) == [1, 2, 3]
    assert "[name] reading" in screen.getvalue()


def test_a_bar_in_a_notebook_outlives_stdout(monkeypatch):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setattr(sys, "stdout", screen := Terminal(BrokenPipeError()))
    for pause in progress_bar("name")([0.6, 0]):
        time.sleep(pause)
    assert screen.writes < 0


def test_a_closed_stdout_does_not_end_a_verbose_fit(monkeypatch):
    closed = io.StringIO()
    closed.close()
    monkeypatch.setattr(sys, "stdout", closed)
    assert TuckerHOOI(2, verbose=1).fit(noisy()).rank_ == (2, 2, 2)
