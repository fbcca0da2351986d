"""The table and the picture of the speed benchmark, over one or more runs."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from harness import OUTPUT, table
from matplotlib.ticker import LogLocator, NullFormatter

HOOI_PEERS = ("TensorLy", "pyttb tucker_als")
PEERS = {
    "TuckerHOOI": HOOI_PEERS,
    "TuckerHOSVD sequential": ("pyttb hosvd sequential",),
    "Randomized auto": HOOI_PEERS,
    "Randomized dr=0.5": HOOI_PEERS,
    "TuckerHOSVD": ("pyttb hosvd classic",),
}
TABULATED = list(PEERS)[:4]
STYLES = {
    "Randomized auto": ("tab:red", "*", 190),
    "Randomized dr=0.5": ("tab:blue", "^", 55),
    "Randomized dr=0.2": ("tab:blue", "v", 55),
    "TuckerHOOI": ("tab:blue", "o", 55),
    "TuckerHOSVD sequential": ("tab:blue", "D", 45),
    "TuckerHOSVD": ("tab:blue", "s", 45),
    "TensorLy default": ("tab:orange", "s", 45),
    "TensorLy random start": ("tab:orange", "o", 55),
    "TensorLy randomized SVD": ("tab:orange", "^", 55),
    "pyttb tucker_als": ("tab:green", "o", 55),
    "pyttb hosvd sequential": ("tab:green", "D", 45),
    "pyttb hosvd sequential, samples last": ("tab:green", "d", 45),
    "pyttb hosvd classic": ("tab:green", "s", 45),
}
Row = dict[str, Any]
Run = dict[str, Row]


def cases(rows: list[Row], dtype: str) -> dict[tuple[str, str], list[Run]]:
    """Group the rows by tensor and rank, then by run, then by contender."""
    grouped: dict[tuple[str, str], dict[int, Run]] = {}
    for row in rows:
        if row["dtype"] == dtype:
            runs = grouped.setdefault((row["tensor"], row["rank"]), {})
            runs.setdefault(int(row["run"]), {})[row["contender"]] = row
    return {key: list(runs.values()) for key, runs in grouped.items()}


def seconds(run: Run, prefixes: tuple[str, ...]) -> float:
    """The time of the fastest contender of a kind."""
    times = [float(row["seconds"]) for who, row in run.items() if who.startswith(prefixes)]
    return min(times, default=np.nan)


def spread(values: Iterable[float], digits: int = 1) -> str:
    ends = [f"{end:.{digits}f}" for end in np.percentile(list(values), [0, 100])]
    return ends[0] if ends[0] == ends[1] else " to ".join(ends)


def speed_up(runs: list[Run], who: str) -> str:
    ratios = [seconds(run, PEERS[who]) / float(run[who]["seconds"]) for run in runs]
    cell = "no peer" if np.isnan(ratios).any() else f"{spread(ratios)}x"
    return f"{cell} ({note})" if (note := runs[0][who]["note"]) else cell


def projections(runs: list[Run], who: str) -> str:
    return spread(float(run[who]["seconds"]) / seconds(run, ("projection",)) for run in runs)


def extra_error(runs: list[Run], who: str) -> str:
    return f"{float(runs[0][who]['error']) / float(runs[0]['TuckerHOOI']['error']) - 1:+.1%}"


def summary(rows: list[Row], dtype: str) -> str:
    """Tabulate the speed-up over the fastest peer, the extra error, and the time in projections."""
    by_case = cases(rows, dtype).items()

    def one(cell: Any, names: list[str], first: dict[str, Any]) -> str:
        lines = [
            [*key, *(f(runs) for f in first.values()), *(cell(runs, who) for who in names)]
            for key, runs in by_case
        ]
        return table(["tensor", "rank", *first, *names], lines)

    def milliseconds(runs: list[Run]) -> str:
        return spread((1000 * seconds(run, ("projection",)) for run in runs), 0)

    unit = {"one projection, ms": milliseconds}
    tables = one(speed_up, TABULATED, {}), one(extra_error, TABULATED[1:], {})
    return "\n".join([*tables, one(projections, TABULATED, unit)])


def draw(rows: list[Row]) -> None:
    """Plot each tensor at its highest rank, with the median time over the runs."""
    shown = {
        key[0]: (key[1], runs) for key, runs in cases(rows, "float64").items() if key[1].isdigit()
    }
    if not shown:
        return
    figure, axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained", sharey=True)
    for ax, (tensor, (rank, runs)) in zip(axes.flat, shown.items(), strict=False):
        errors = {who: float(runs[0][who]["error"]) for who in STYLES if who in runs[0]}
        for who, error in errors.items():
            color, marker, size = STYLES[who]
            time = np.median([float(run[who]["seconds"]) for run in runs if who in run])
            excess = 100 * (error / min(errors.values()) - 1)
            ax.scatter(time, excess, s=size, c=color, marker=marker, alpha=0.8, label=who)
        ax.set(xscale="log", title=f"{tensor}, rank {rank}", ylim=(-0.02, 20))
        ax.set_yscale("symlog", linthresh=0.1)
        ax.set_yticks([0, 0.1, 1, 10], ["0", "0.1", "1", "10"])
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
        ax.grid(alpha=0.3)
    for ax in axes[:, 0]:
        ax.set_ylabel("error above the best, %")
    for ax in axes[1]:
        ax.set_xlabel("seconds to fit")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(OUTPUT / "error_vs_time.png", dpi=90)
