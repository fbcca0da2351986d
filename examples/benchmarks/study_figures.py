"""The figures of the paper's study."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from harness import FIGURES
from published import RANKS

DRS = (0.8, 0.6, 0.4, 0.2)
STAGES = ("factors", "core", "start and finish")
COLORS = {"RE*": "tab:blue", "RE": "tab:orange"}

Results = dict[tuple[str, float | None, int], list[dict[str, float]]]
"""The runs of each (method, DR, rank)."""


def save(figure: Any, name: str) -> None:
    figure.savefig(FIGURES / f"{name}.png", dpi=80, bbox_inches="tight")
    plt.close(figure)


def box_plots(name: str, results: Results) -> None:
    figure, axes = plt.subplots(2, len(RANKS), figsize=(11, 6), sharex=True, layout="constrained")
    for row, key in zip(axes, ("seconds", "error"), strict=True):
        for ax, rank in zip(row, RANKS, strict=True):
            for shift, (method, color) in zip((-0.18, 0.18), COLORS.items(), strict=True):
                ax.boxplot(
                    [[run[key] for run in results[method, dr, rank]] for dr in DRS],
                    positions=np.arange(len(DRS)) + shift,
                    widths=0.3,
                    patch_artist=True,
                    boxprops={"facecolor": color, "edgecolor": color, "alpha": 0.5},
                    medianprops={"color": color, "linewidth": 2},
                    flierprops={"markersize": 3},
                )["boxes"][0].set_label(method)
            exact = np.median([run[key] for run in results["HOOI", None, rank]])
            ax.axhline(exact, color="black", ls=":", label="HOOI median")
            ax.set_xticks(range(len(DRS)), DRS)
            ax.set(
                **({"title": f"R = {rank}", "ylim": 0} if key == "seconds" else {"xlabel": "DR"})
            )
        row[0].set_ylabel("seconds" if key == "seconds" else "Frobenius error")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    save(figure, f"{name}_boxes")


def stage_bars(name: str, results: Results) -> None:
    figure, axes = plt.subplots(
        1, len(RANKS), figsize=(11, 3.8), sharey=True, sharex=True, layout="constrained"
    )
    bars = [("HOOI", None), ("HOSVD", None), *((method, dr) for method in COLORS for dr in DRS)]
    labels = [f"{method} {dr or ''}".strip() for method, dr in bars]
    for ax, rank in zip(axes, RANKS, strict=True):
        left = np.zeros(len(bars))
        for stage, color in zip(STAGES, ("tab:blue", "tab:green", "0.75"), strict=True):
            widths = [1000 * np.mean([run[stage] for run in results[(*bar, rank)]]) for bar in bars]
            ax.barh(labels, widths, left=left, color=color, label=stage)
            left += widths
        ax.set(title=f"R = {rank}", xlabel="ms per fit")
    axes[0].invert_yaxis()
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    save(figure, f"{name}_stages")
