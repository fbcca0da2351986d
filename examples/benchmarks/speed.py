"""Time `fit` against TensorLy and pyttb. Run it with nothing else running."""

from __future__ import annotations

import argparse
import csv
from collections.abc import Iterator, Mapping
from typing import Any

import contenders
import numpy as np
import speed_report
from harness import OUTPUT, Measurement, load_tensor, machine, publish, race
from peak_memory import peak_bytes
from speed_report import PEERS, Row, Run

BIG_RANKS = {"large": 30, "tall": 15, "cube": 20, "frames": 20}
SEEDS = range(5)


def worth_repeating(name: str, measured: Mapping[str, Measurement]) -> bool:
    """A peer setting that is slow, and far behind another of its kind, runs once."""
    for kind in PEERS.values():
        if name.startswith(kind):
            best = min(each.seconds for other, each in measured.items() if other.startswith(kind))
            return measured[name].seconds < max(0.3, 1.3 * best)
    return True


def outrun(runs: list[Run]) -> set[str]:
    """Name the peer settings that the table does not need: another of their kind won by far."""
    kinds = [PEERS[who] for who in speed_report.TABULATED]
    return {
        who
        for run in runs[:1]
        for who, row in run.items()
        if who.startswith(("TensorLy", "pyttb"))
        and not any(
            who.startswith(kind) and float(row["seconds"]) < 1.3 * speed_report.seconds(run, kind)
            for kind in kinds
        )
    }


def run_case(
    name: str, X: np.ndarray, ranks: tuple[Any, ...], repeats: int, skipped: set[str]
) -> Iterator[Row]:
    entries = contenders.ours(X, ranks)
    entries["projection"] = contenders.one_projection(X, entries["TuckerHOOI"]())
    entries |= contenders.tensorly_peers(X, ranks) | contenders.pyttb_peers(X, ranks)
    if name in BIG_RANKS:
        skipped = skipped | {"TensorLy default"}  # its full SVDs take minutes
    entries = {who: function for who, function in entries.items() if who not in skipped}

    def summarize(model: contenders.Model | None) -> tuple[Any, Any]:
        return (None, None) if model is None else (contenders.true_error(X, model), model.sweeps)

    for who, measured in race(entries, repeats, summarize, worth_repeating).items():
        error, sweeps = measured.summary
        errors, embeds_nothing = [error or 0.0], False
        if who == "Randomized auto":
            model = contenders.estimators(ranks)[who]
            errors = [model.set_params(random_state=s).fit(X).reconstruction_error_ for s in SEEDS]
            embeds_nothing = model.sketch_size_ == X.shape
        yield {
            "tensor": name,
            "dtype": X.dtype.name,
            "rank": label(ranks),
            "contender": who,
            "seconds": round(measured.seconds, 4),
            "error": error and round(float(np.mean(errors)), 3),
            "worst_error": error and round(max(errors), 3),
            "peak_share": round(peak_bytes(entries[who]) / X.nbytes, 3),
            "sweeps": sweeps,
            "note": "embeds nothing" if embeds_nothing else "",
            "timings": len(measured.runs) or 1,
        }


def label(ranks: tuple[Any, ...]) -> str:
    return str(ranks[0] or ranks[:3])


def rank_settings(name: str, shape: tuple[int, ...], ranks: list[int] | None) -> list[Any]:
    if ranks is None and name in BIG_RANKS:
        return [tuple(min(BIG_RANKS[name], n) for n in shape)]
    settings = [tuple(min(rank, n) for n in shape) for rank in ranks or (5, 15, 30)]
    return [*settings, (None, 15, 15, *shape[3:])]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", help="the ORL zip file or folder; left out without it")
    parser.add_argument("--tensors", nargs="*", default=["faces", "pines", *BIG_RANKS])
    parser.add_argument("--ranks", nargs="+", type=int, help="default: 5 15 30; one if big")
    parser.add_argument("--dtypes", nargs="+", default=["float64"])
    parser.add_argument("--repeats", type=int, help="default: 5, and 3 on the big tensors")
    parser.add_argument(
        "--append", action="store_true", help="one more run, against the peers that led"
    )
    arguments = parser.parse_args()
    publish("machine", machine("pyttb"))
    path = OUTPUT / "speed.csv"
    rows = list(csv.DictReader(path.read_text().splitlines())) if arguments.append else []
    run = 1 + max((int(row["run"]) for row in rows), default=0)
    for name in (name for name in arguments.tensors if name != "faces" or arguments.faces):
        for dtype in arguments.dtypes:
            X = load_tensor(name, arguments.faces).astype(dtype, copy=False)
            for ranks in rank_settings(name, X.shape, arguments.ranks):
                repeats = arguments.repeats or (3 if name in BIG_RANKS else 5)
                earlier = speed_report.cases(rows, dtype).get((name, label(ranks)), [])
                for row in run_case(name, X, ranks, repeats, outrun(earlier)):
                    print(*row.values(), flush=True)
                    rows.append({"run": run, **row})
    with open(path, "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
    for dtype in arguments.dtypes:
        publish(f"speed_{dtype}", speed_report.summary(rows, dtype))
    speed_report.draw(rows)


if __name__ == "__main__":
    main()
