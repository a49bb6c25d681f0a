"""Prints each speed and memory figure beside its baseline from the same run."""

import argparse

from benchmarks import console, local, reconstruction, search, wire
from benchmarks.common import print_table

GROUPS = {
    "search": search.warm_search,
    "cold-search": search.cold_search,
    "start-up": local.start_up,
    "frame": local.frame,
    "view": local.view,
    "rejection": local.rejection,
    "channel-access": wire.channel_access,
    "direct-driver": wire.direct_driver,
    "real-time": wire.real_time_run,
    "live-view": console.live_view,
    "watching": console.watching,
    "list": console.listing,
    "fdk": reconstruction.beside_rtk,
    "reconstruction": reconstruction.whole,
    "scan-view": reconstruction.view,
    "volume-memory": reconstruction.memory,
    "length": local.length,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    rows = (row for name in parser.parse_args().only for row in GROUPS[name]())
    print_table(
        ["Work", "Measured", "Baseline", "Ratio", "Target", "Met"],
        (
            [r.work, r.measured, r.baseline, f"{r.ratio:.4g}", r.target, "yes" if r.met else "NO"]
            for r in rows
        ),
    )
