"""Time diffopf against general layers and solvers, and print the tables of docs/performance.md.

Needs the bench extra, and Linux or macOS. The peers always run on the CPU. Exits with 1 if some answer of
diffopf's is confirmed by no peer.
"""

import argparse
import math
import sys
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import torch
from bench import (
    additions,
    against_layers,
    against_solvers,
    gpu,
    pglib,
    scaling,
    scigrid,
    security,
    start_up,
    two_stage,
)
from bench.run import Run, milliseconds, print_table, times

import diffopf

PACKAGES = ("torch", "numba", "cvxpylayers", "moreau", "diffcp", "clarabel", "piqp", "highspy")
OPTIONAL = {"dqp": "libdqp", "diffapqp": "diffapqp"}
PARTS = {
    part.__name__: part
    for part in (
        against_layers.paper,
        against_layers.rts_gmlc,
        against_layers.day_gradient,
        against_layers.all_layers,
        against_solvers.single,
        against_solvers.large_grid,
        against_solvers.congested,
        against_solvers.day,
        scigrid.scigrid,
        pglib.pglib,
        security.outages,
        security.large_outages,
        additions.cap,
        additions.reserves,
        two_stage.two_stage,
        two_stage.two_stage_layers,
        two_stage.two_stage_growth,
        two_stage.two_stage_large,
        scaling.models,
        scaling.small_batch,
        scaling.batches,
        scaling.scenarios,
        scaling.periods,
        scaling.buses,
        gpu.launches,
        gpu.devices,
        start_up.start_up,
        start_up.compiling,
    )
}


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="cpu or cuda")
    parser.add_argument("--only", nargs="+", choices=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--plot", type=Path, help="also draw time against batch size and S into this image")
    parser.add_argument("--small", action="store_true", help="tiny sizes, to check that the parts work")
    parser.add_argument("--scigrid", type=Path, help="PyPSA's example scigrid-de, as a folder or a .nc file")
    cases = parser.add_argument_group("the cases of the part pglib")
    cases.add_argument("--match", default="", help="a regular expression for their names")
    cases.add_argument("--min-buses", type=int, default=1000, help="only those with more buses")
    cases.add_argument("--max-buses", type=int, default=math.inf, help="none with more buses")
    options = parser.parse_args()
    if options.device != "cpu" and not (options.device.startswith("cuda") and torch.cuda.is_available()):
        parser.error(f"the device {options.device} is not available here. Use --device cpu.")
    if options.plot and not {"batches", "scenarios"} <= set(options.only or PARTS):
        parser.error("--plot needs the parts batches and scenarios.")
    if options.scigrid and not options.scigrid.exists():
        parser.error(f"{options.scigrid} does not exist.")
    return options


def main() -> None:
    options = vars(parse_options())
    chosen, image = options.pop("only") or PARTS, options.pop("plot")
    run = Run(**options)
    print(f"{run.device}, {torch.get_num_threads()} threads; ", end="")
    installed = [package for module, package in OPTIONAL.items() if find_spec(module)]
    print(", ".join(f"{name} {version(name)}" for name in (*PACKAGES, *installed)))
    for name in (name for name in PARTS if name in chosen):
        try:
            PARTS[name](run)
        except diffopf.DiffopfError as error:
            run.fault(f"{name}: diffopf fails: {error}")
    rows = [
        [work, milliseconds(own), peer, milliseconds(other), times(other / own)]
        for work, own, peer, other in run.ratios
    ]
    if rows:
        header = ["Work", "diffopf, ms a problem", "Fastest right peer", "ms", "Peer's time over diffopf's"]
        print_table("Ratios", header, rows)
    if image:
        scaling.plot(run, image)
    if run.faults:
        sys.exit("\n".join(["\nNot confirmed:", *run.faults]))


if __name__ == "__main__":
    main()
