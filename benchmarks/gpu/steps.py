"""Run one step of `benchmarks.gpu`: ``python -m benchmarks.gpu.steps NAME [--pretend-gpu]``."""

import argparse
import sys
import warnings
from collections.abc import Callable
from importlib import import_module

import gpu_bipolar as gb
from benchmarks.gpu import checks, races, timing
from benchmarks.gpu.inputs import EMULATOR_SIZES, GPU_SIZES, Sizes
from gpu_bipolar.cuda import backend

# Each returns whether all that it compared was equal.
_STEPS: dict[str, Callable[[Sizes], bool]] = {
    "machine": checks.machine,
    "doctor": checks.doctor,
    "parity": checks.parity,
    "small-stages": lambda sizes: timing.stages(sizes.small),
    "medium-stages": lambda sizes: timing.stages(sizes.medium),
    "large-stages": lambda sizes: timing.stages(sizes.large, is_large=True),
    "neighbours-and-shapley": timing.neighbours_and_shapley,
    "unpooled": checks.unpooled,
    "huge": checks.huge,
    "profile": timing.profile,
    "methods": races.methods,
    "cold-start": races.cold_start,
    "gve-louvain": races.against_gve_louvain,
    "cugraph": races.against_cugraph,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=_STEPS)
    parser.add_argument("--pretend-gpu", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", gb.EvidenceWarning)
    sizes = GPU_SIZES
    if arguments.pretend_gpu:
        import_module("tests.pretend.driver").install().devices = 1
        backend.SMALL_LEVEL = 500  # Otherwise the CPU would get all of so small a graph.
        sizes = EMULATOR_SIZES
    try:
        is_equal = _STEPS[arguments.step](sizes)
    except gb.BackendError as error:
        sys.exit(str(error))
    sys.exit(0 if is_equal else "The results differ.")


if __name__ == "__main__":
    main()
