"""The figures of the paper's study."""

from __future__ import annotations

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from harness import OUTPUT
from published import RANKS

from sktucker import RandomizedTuckerHOOI, TuckerHOOI

DRS = (0.8, 0.6, 0.4, 0.2)
STAGES = ("factors", "core", "start and finish")
COLORS = {"RE*": "tab:blue", "RE": "tab:orange"}
CREDIT = "Faces: AT&T Laboratories Cambridge (ORL Database of Faces)"

Results = dict[tuple[str, float | None, int], list[dict[str, float]]]
"""The runs of each (method, DR, rank)."""


def save(figure: Any, name: str) -> None:
    figure.savefig(OUTPUT / f"{name}.png", dpi=80, bbox_inches="tight")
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


def reconstructions(name: str, X: np.ndarray) -> None:
    """Draw the same samples by rank, and at the largest rank by DR."""
    chosen = np.sort(
        np.random.default_rng(0).choice(len(X), 8 if name == "faces" else 4, replace=False)
    )
    index = (chosen, slice(None), slice(None), *[0] * (X.ndim - 3))

    def sketched(rank: int, dr: float, **params: Any) -> Any:
        return RandomizedTuckerHOOI(rank, dr=dr, variant="RE", random_state=0, **params)

    by_rank = {}
    for rank in RANKS:
        by_rank |= {
            f"HOOI\nR = {rank}": TuckerHOOI(rank),
            f"RE 0.5\nR = {rank}": sketched(rank, 0.5),
        }
    by_dr = {f"RE {dr}": sketched(RANKS[-1], dr) for dr in DRS}
    by_dr["RE 0.2\nliteral"] = sketched(RANKS[-1], 0.2, oversample=0)
    by_dr["RE* 0.2"] = sketched(RANKS[-1], 0.2).set_params(variant="RE*")
    low, high = np.quantile(X[index], [0.001, 0.999])
    for title, models in {"by_rank": by_rank, "by_dr": by_dr}.items():
        rows = {"data": X[index]} | {
            label: m.fit(X).reconstruct(index) for label, m in models.items()
        }
        figure, axes = plt.subplots(len(rows), 1, figsize=(7, 7.5), layout="constrained")
        for ax, (label, images) in zip(axes, rows.items(), strict=True):
            ax.imshow(np.hstack(images), cmap="gray", vmin=low, vmax=high)
            ax.set(xticks=[], yticks=[])
            ax.set_ylabel(label, rotation=0, ha="right", va="center")
        if name == "faces":
            axes[-1].set_xlabel(CREDIT)
        save(figure, f"{name}_{title}")
