"""Time `fit` against TensorLy and pyttb, on tensors of up to a gigabyte."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import contenders
import matplotlib.pyplot as plt
from harness import FIGURES, Measurement, load_tensor, race, table
from matplotlib.ticker import LogLocator, NullFormatter

BIG_RANKS = {"large": 30, "tall": 15, "cube": 20, "frames": 20}
RANKS = {"faces": 30, "pines": 30, **BIG_RANKS}
HOOI_PEERS, HOSVD_PEERS = ("TensorLy", "pyttb tucker_als"), ("pyttb hosvd",)
# Each of our fits, with the peers of its kind and its marker.
OURS = {
    "`TuckerHOOI`": (HOOI_PEERS, "o"),
    '`dr="auto"`': (HOOI_PEERS, "*"),
    "`dr=0.5`": (HOOI_PEERS, "^"),
    "sequential HOSVD": (HOSVD_PEERS, "D"),
}
PEER_STYLES = {
    "TensorLy default": ("tab:orange", "s"),
    "TensorLy random start": ("tab:orange", "o"),
    "TensorLy randomized SVD": ("tab:orange", "^"),
    "pyttb tucker_als": ("tab:green", "o"),
    "pyttb hosvd": ("tab:green", "D"),
    "pyttb hosvd, samples last": ("tab:green", "d"),
}
CLOSE = 1.3  # A peer this far behind the best of its kind is timed only once.

Results = Mapping[str, Measurement]


def fastest(measured: Results, kind: tuple[str, ...]) -> float | None:
    return min((m.seconds for who, m in measured.items() if who.startswith(kind)), default=None)


def worth_repeating(name: str, measured: Results) -> bool:
    kinds = [kind for kind in (HOOI_PEERS, HOSVD_PEERS) if name.startswith(kind)]
    return all(measured[name].seconds < CLOSE * fastest(measured, kind) for kind in kinds)


def measure(name: str, data: Path) -> Results:
    """Return each contender's time, and its error as the summary."""
    X = load_tensor(name, data)
    ranks = tuple(min(RANKS[name], length) for length in X.shape)
    fits = contenders.ours(X, ranks)
    fits |= contenders.tensorly_peers(X, ranks) | contenders.pyttb_peers(X, ranks)
    if name in BIG_RANKS:
        del fits["TensorLy default"]  # Its full SVDs take minutes.
    return race(fits, 3, lambda model: contenders.true_error(X, model), worth_repeating)


def cell(measured: Results, who: str) -> str:
    peer, least = fastest(measured, OURS[who][0]), min(m.summary for m in measured.values())
    speed_up = "no peer" if peer is None else f"{peer / measured[who].seconds:.1f}x"
    return f"{speed_up}, {measured[who].summary / least - 1:+.1%}"


def draw(results: Mapping[str, Results]) -> None:
    styles = {who: ("tab:blue", marker) for who, (_, marker) in OURS.items()} | PEER_STYLES
    figure, axes = plt.subplots(2, 3, figsize=(11, 7), layout="constrained", sharey=True)
    for ax, (name, measured) in zip(axes.flat, results.items(), strict=True):
        least = min(each.summary for each in measured.values())
        for who, each in measured.items():
            (color, marker), excess = styles[who], 100 * (each.summary / least - 1)
            ax.scatter(each.seconds, excess, 70, color, marker=marker, label=who.strip("`"))
        ax.set(xscale="log", title=f"{name}, rank {RANKS[name]}", ylim=(-0.02, 20))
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
    figure.savefig(FIGURES / "error_vs_time.png", dpi=90)


def big_table(data: Path) -> str:
    results = {name: measure(name, data) for name in RANKS}
    draw(results)
    rows = [[name, RANKS[name], *(cell(results[name], who) for who in OURS)] for name in RANKS]
    return table(["tensor", "rank", *OURS], rows)
