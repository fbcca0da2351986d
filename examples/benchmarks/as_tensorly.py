"""Race `sktucker.decomposition` against TensorLy at its defaults."""

from __future__ import annotations

import functools
import itertools
import statistics
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl
from harness import race, table
from peak_memory import peak_bytes
from real_suite import centred_cases, thin_cases
from tensorly import decomposition as theirs
from tensorly.tenalg import multi_mode_dot

from sktucker import decomposition as ours

SLOW = 0.3  # seconds; a slower call is timed once, which keeps the whole run to a few minutes
NON_NEGATIVE = ("metro", "corn", "taxis")  # TensorLy's HALS is too slow for the larger tensors


class Call(NamedTuple):
    """One call of a function that both libraries have."""

    label: str
    function: str
    X: Any
    ranks: list[int]
    modes: list[int] | None = None

    def run(self, library: Any) -> Any:
        """Return the core and the factors."""
        if self.modes is None:
            return getattr(library, self.function)(self.X, self.ranks)
        return getattr(library, self.function)(self.X, self.ranks, self.modes)[0]

    def error(self, model: Any) -> float:
        residual = self.X - multi_mode_dot(*model, modes=self.modes)
        return float(np.linalg.norm(tl.to_numpy(residual).astype(float)))


class Row(NamedTuple):
    """Our figures beside TensorLy's. The peaks are ours and theirs, over the size of the data."""

    label: str
    speed_up: float
    error_ratio: float
    peaks: tuple[float, ...]


def real_calls(folder: Path) -> Iterator[Call]:
    for case in itertools.chain(centred_cases(folder), thin_cases(folder)):
        modes = [axis for axis, rank in enumerate(case.ranks) if rank is not None]
        ranks = [case.ranks[axis] for axis in modes]
        if None in case.ranks:
            yield Call(case.label, "partial_tucker", case.as_fitted(), ranks, modes)
        else:
            yield Call(case.label, "tucker", case.as_fitted(), ranks)


def non_negative_calls(folder: Path, function: str) -> Iterator[Call]:
    for name in NON_NEGATIVE:
        X = np.ascontiguousarray(np.load(folder / "real" / f"{name}.npz")["X"], float).clip(0)
        yield Call(f"{name} 5", function, X, [min(5, length) for length in X.shape])


def kernel_calls(path: Path) -> Iterator[Call]:
    """Halve both channel axes of each 3x3 kernel."""
    from safetensors.numpy import load_file

    for name, kernel in sorted(load_file(path).items()):
        if kernel.shape[2:] == (3, 3):
            ranks = [max(length // 2, 1) for length in kernel.shape[:2]]
            X = tl.tensor(kernel, dtype=tl.float32)
            yield Call(f"{name} {kernel.shape[:2]}", "partial_tucker", X, ranks, [0, 1])


def torch_peak_bytes(function: Callable[[], object]) -> int:
    """Like `peak_bytes`, which cannot see PyTorch's allocations."""
    from torch.profiler import ProfilerActivity, profile

    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        function()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))


def measure(calls: Iterable[Call], peak: Callable[..., int] = peak_bytes) -> Iterator[Row]:
    """Memory needs runs of its own, so only the first call on each shape has it measured."""
    shapes = set()
    for call in calls:
        fits = {"ours": functools.partial(call.run, ours)}
        fits["theirs"] = functools.partial(call.run, theirs)
        measured = race(fits, 3, call.error, lambda who, all_: all_[who].warm_up_seconds < SLOW)
        own, peer = measured["ours"], measured["theirs"]
        shape = tuple(sorted(call.X.shape))
        peaks = () if shape in shapes else tuple(peak(f) / call.X.nbytes for f in fits.values())
        shapes.add(shape)
        speed_up = peer.seconds / own.seconds
        yield Row(call.label, speed_up, own.summary / peer.summary, peaks)


def summary(groups: dict[str, list[Row]]) -> str:
    """Give the geometric mean and the worst row of each figure."""
    lines = []
    for name, rows in groups.items():
        speed_ups, errors = [row.speed_up for row in rows], [row.error_ratio for row in rows]
        memory = [row.peaks[0] / row.peaks[1] for row in rows if row.peaks]
        lines.append(
            [
                name,
                f"{statistics.geometric_mean(speed_ups):.1f}x, {min(speed_ups):.1f}x",
                f"{statistics.geometric_mean(errors):.4f}, {max(errors):.4f}",
                f"{statistics.geometric_mean(memory):.2f}, {max(memory):.2f}",
            ]
        )
    return table(["function", "speed-up", "error / TensorLy's", "memory / TensorLy's"], lines)


def summary_table(data: Path) -> str:
    """The kernels need PyTorch, from `make backends`, and timm's resnet18.a1_in1k in the folder."""
    warnings.filterwarnings("ignore", module="tensorly")
    groups = {"`tucker`, `partial_tucker`": list(measure(real_calls(data)))}
    for name in ("non_negative_tucker", "non_negative_tucker_hals"):
        groups[f"`{name}`"] = list(measure(non_negative_calls(data, name)))
    if (weights := data / "resnet18.safetensors").exists():
        with tl.backend_context("pytorch"):
            groups["ResNet-18's kernels"] = list(measure(kernel_calls(weights), torch_peak_bytes))
    return summary(groups)
