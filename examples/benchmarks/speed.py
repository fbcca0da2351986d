"""Time `fit` against TensorLy and pyttb. Run it with nothing else running."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Iterator, Mapping
from typing import Any

import contenders
import matplotlib.pyplot as plt
import numpy as np
from harness import OUTPUT, Measurement, load_tensor, machine, publish, race, table

HOOI_PEERS = ("TensorLy", "pyttb tucker_als")
LIKE_FOR_LIKE = {
    "TuckerHOOI": HOOI_PEERS,
    "Randomized default": HOOI_PEERS,
    "Randomized fastest": HOOI_PEERS,
    "TuckerHOSVD": ("pyttb hosvd classic",),
    "TuckerHOSVD sequential": ("pyttb hosvd sequential",),
}
BIG = 10**7  # entries
Row = dict[str, Any]


def worth_repeating(name: str, measured: Mapping[str, Measurement]) -> bool:
    """A peer setting that is slow, and far behind another of its kind, runs once."""
    seconds = measured[name].seconds
    for kind in LIKE_FOR_LIKE.values():
        if name.startswith(kind):
            best = min(each.seconds for other, each in measured.items() if other.startswith(kind))
            return seconds < max(1, 1.3 * best)
    return True


def run_case(name: str, X: np.ndarray, ranks: tuple[Any, ...], repeats: int) -> Iterator[Row]:
    entries = contenders.ours(X, ranks)
    entries["floor"] = contenders.floor(X, entries["TuckerHOOI"]())
    entries |= contenders.tensorly_peers(X, ranks) | contenders.pyttb_peers(X, ranks)
    if X.size > BIG and (ranks[1] < min(30, X.shape[1]) or X.dtype == np.float32):
        del entries["TensorLy default"]  # its full SVDs take minutes at any rank; once is enough

    def summarize(model: contenders.Model | None) -> tuple[Any, Any]:
        return (None, None) if model is None else (contenders.true_error(X, model), model.sweeps)

    for who, measured in race(entries, repeats, summarize, worth_repeating).items():
        error, sweeps = measured.summary
        yield {
            "tensor": name,
            "dtype": X.dtype.name,
            "rank": str(ranks[0] or ranks[:3]),
            "contender": who,
            "seconds": round(measured.seconds, 4),
            "error": error and round(error, 3),
            "peak_share": round(measured.peak_bytes / X.nbytes, 3),
            "sweeps": sweeps,
            "runs": len(measured.runs) or 1,
        }


def cases(rows: list[Row]) -> dict[tuple[str, str, str], dict[str, Row]]:
    grouped: dict[tuple[str, str, str], dict[str, Row]] = {}
    for row in rows:
        grouped.setdefault((row["tensor"], row["dtype"], row["rank"]), {})[row["contender"]] = row
    return grouped


def summary(rows: list[Row], dtype: str) -> str:
    """Tabulate each estimator's speed and error against its fastest peer."""
    lines = []
    for (tensor, kind, rank), case in cases(rows).items():
        if kind != dtype:
            continue
        cells = []
        for who, peers in LIKE_FOR_LIKE.items():
            rivals = [row for other, row in case.items() if other.startswith(peers)]
            peer, own = min(rivals, key=lambda row: row["seconds"], default=None), case[who]
            cells.append(
                f"{peer['seconds'] / own['seconds']:.1f}x ({own['error'] / peer['error']:.4f})"
                if peer
                else "no peer"
            )
        seconds = case["TuckerHOOI"]["seconds"]
        over_floor = f"{seconds / case['floor']['seconds']:.1f}"
        lines.append([tensor, rank, *cells, f"{1000 * seconds:.0f}", over_floor])
    return table(["tensor", "rank", *LIKE_FOR_LIKE, "HOOI, ms", "HOOI / floor"], lines)


def draw(rows: list[Row]) -> None:
    shown = {key[0]: case for key, case in cases(rows).items() if key[1:] == ("float64", "30")}
    shown.pop("tall", None)
    if not shown:
        return
    figure, axes = plt.subplots(
        1, len(shown), figsize=(11, 4.6), layout="constrained", squeeze=False
    )
    for ax, (tensor, case) in zip(axes[0], shown.items(), strict=True):
        case = {who: row for who, row in case.items() if row["error"]}
        best = min(row["error"] for row in case.values())
        for (who, row), marker in zip(case.items(), "osD^vosDosD^", strict=False):
            color = {"Tens": "tab:orange", "pytt": "tab:green"}.get(who[:4], "tab:blue")
            excess = 100 * (row["error"] / best - 1)
            ax.scatter(row["seconds"], excess, s=55, c=color, marker=marker, alpha=0.8, label=who)
        ax.set(xscale="log", xlabel="seconds to fit", title=f"{tensor}, rank 30")
        ax.set_yscale("symlog", linthresh=0.1)
        ax.set_ylim(-0.02, 40)
        ax.set_yticks([0, 0.1, 1, 10], ["0", "0.1", "1", "10"])
        ax.grid(alpha=0.3)
    axes[0, 0].set_ylabel("error above the best, %")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(OUTPUT / "error_vs_time.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    parser.add_argument("--tensors", nargs="+", default=["faces", "pines", "large", "tall"])
    parser.add_argument("--ranks", nargs="+", type=int, default=[5, 15, 30])
    parser.add_argument("--dtypes", nargs="+", default=["float64", "float32"])
    parser.add_argument("--repeats", type=int, help="default: 7, and 3 on the two big tensors")
    arguments = parser.parse_args()
    publish("machine", machine("pyttb"))
    rows: list[Row] = []
    for name in (name for name in arguments.tensors if name != "faces" or arguments.faces):
        for dtype in arguments.dtypes:
            X = load_tensor(name, arguments.faces).astype(dtype, copy=False)
            settings: list[Any] = [tuple(min(r, n) for n in X.shape) for r in arguments.ranks]
            settings.append((None, 15, 15, *X.shape[3:]))
            for ranks in settings:
                repeats = arguments.repeats or (3 if X.size > BIG else 7)
                for row in run_case(name, X, ranks, repeats):
                    print(*row.values(), flush=True)
                    rows.append(row)
    with open(OUTPUT / "speed.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    for dtype in arguments.dtypes:
        publish(f"speed_{dtype}", summary(rows, dtype))
    draw(rows)


if __name__ == "__main__":
    main()
