"""The whole `hbt-db trace` command beside HBT-HERONS, both at their defaults, on the same cores.

    python -m benchmarks.against_herons RUN PATH/TO/HBT

RUN is a GADGET-4 run numbered from 0, with the six particle types that HBT-HERONS expects.
"""

import argparse
import os
import tempfile
from pathlib import Path

from benchmarks.measuring import Cost, measure, trace, warm
from hbt_db.snapshots import open_run


def herons(run: Path, executable: Path, folder: Path, ranks: int, threads: int) -> Cost:
    output = folder / f"herons-{ranks}-{threads}"
    output.mkdir()
    settings = {
        "SnapshotFormat": "gadget4",
        "GroupFileFormat": "gadget4",
        "SnapshotFileBase": "snapshot",
        "BoxSize": -1,
        "SofteningHalo": -1,
        "MaxSnapshotIndex": open_run(run).numbers[-1],
        "SubhaloPath": output,
        "SnapshotPath": f"{run}/",
        "HaloPath": f"{run}/",
    }
    (output / "config").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    as_root = ["--allow-run-as-root"] if os.geteuid() == 0 else []
    launcher = ["mpirun", *as_root, "--bind-to", "none", "-np", ranks] if ranks > 1 else []
    return measure([*launcher, executable, output / "config"], ranks * threads, OMP_NUM_THREADS=str(threads))


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cli.add_argument("run", type=Path)
    cli.add_argument("executable", type=Path)
    cli.add_argument("--cores", type=int, default=2)
    cli.add_argument("--ranks-only", action="store_true", help="where threads are known to be slower")
    cli.add_argument("--peer-run", type=Path, help="the same run, as the peer needs it")
    options = cli.parse_args()
    run, executable, cores = options.run.resolve(), options.executable.resolve(), options.cores
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)

        def trace_ours() -> Cost:
            warm(run)  # the page cache may have lost the files during the peer's minutes
            return trace(run, folder / "ours.duckdb", cores=cores)

        trace_ours()  # fills the kernel cache
        before = trace_ours()  # in turn, so that a change in the machine's speed affects both sides
        peer_run = (options.peer_run or run).resolve()
        peers = {"ranks": herons(peer_run, executable, folder, cores, 1)}
        between = trace_ours()
        if not options.ranks_only:
            peers["threads"] = herons(peer_run, executable, folder, 1, cores)
        ours = sorted([before, between, trace_ours()], key=lambda cost: cost.seconds)[1]
    print(f"hbt-db (median of 3)  {ours.seconds:7.2f} s {ours.peak_bytes / 1e6:6.0f} MB")
    for name, cost in peers.items():
        print(f"HBT-HERONS, {name:9} {cost.seconds:7.2f} s {cost.peak_bytes / 1e6:6.0f} MB")
    print(f"{min(cost.seconds for cost in peers.values()) / ours.seconds:.2f} times as fast")
    print("our stages:", ours.stages)


if __name__ == "__main__":
    main()
