"""Time TuckerCV against one wide fit, and compare truncated models with direct fits."""

from __future__ import annotations

import argparse
import warnings

from harness import load_tensor, machine, publish, race, table

from sktucker import TuckerCV, TuckerHOOI


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faces", required=True, help="the ORL zip file or folder")
    X = load_tensor("faces", parser.parse_args().faces)
    warnings.filterwarnings("ignore", "TuckerCV chose")
    fits = {"search": lambda: TuckerCV(40).fit(X), "one": lambda: TuckerHOOI(40).fit(X)}
    search, one = race(fits, 9, lambda model: model.rank_).values()
    rows = [[f"TuckerCV(40) / TuckerHOOI(40), time; chose {search.summary}"]]
    rows[0].append(f"{search.seconds / one.seconds:.1f}")
    wide = TuckerHOOI(60).fit(X)
    for rank in (5, 15, 30):
        ratio = wide.truncate(rank).relative_error_ / TuckerHOOI(rank).fit(X).relative_error_
        rows.append([f"truncate({rank}) from 60 / a direct fit, error", f"{ratio:.5f}"])
    publish("rank_search", table(["measure", "ratio"], rows) + machine())


if __name__ == "__main__":
    main()
