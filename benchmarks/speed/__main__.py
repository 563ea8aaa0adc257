"""Runs the speed benchmarks, and prints them as Markdown."""

import argparse
import os
from collections.abc import Callable

import jax

from benchmarks.speed import heat, startup, steps
from benchmarks.timing import Table
from hdm_jax.cli import runtime


def _against_diffusers(rounds: int) -> Table:
    try:
        from benchmarks.speed import peer
    except ModuleNotFoundError as error:
        raise SystemExit(f"{error}. Install it with: pip install -e '.[benchmark]'") from None
    return peer.against_diffusers(rounds, "float32")


# Each measure, and its rounds. Launches come first, while this process holds no GPU.
MEASURES: dict[str, tuple[Callable[[int], Table], int]] = {
    "start": (startup.first_images, 3),
    "peak": (steps.share_of_peak, 15),
    "heat": (heat.share, 2),
    "dense": (heat.against_dense, 9),
    "diffusers": (_against_diffusers, 7),
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--rounds", type=int, help="instead of each measure's own number")
    args = parser.parse_args()

    # One GPU, shared with torch.
    os.environ["CUDA_VISIBLE_DEVICES"] = os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",")[0]
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    runtime.tune_cpu()
    runtime.cache_compilations()
    for name, (measure, rounds) in MEASURES.items():
        if name in args.only:
            table = measure(args.rounds or rounds)
            print(f"\n| {table.title} | Median | Range | |\n|---|---|---|---|")
            print(*(row.markdown(table.unit) for row in table.rows), sep="\n", flush=True)
    print(f"\nJAX {jax.__version__} on {jax.devices()[0].device_kind}.")


if __name__ == "__main__":
    main()
