"""Tries hdm-jax on a GPU, and writes each result to a Markdown table as it comes."""

import argparse
import itertools
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.gpu import processes
from benchmarks.gpu.trials import TRIALS, Setting
from hdm_jax.evaluation.text import markdown


def main() -> None:
    parser = argparse.ArgumentParser("scripts/gpu", description=__doc__)
    parser.add_argument("--small", action="store_true", help="the same code, tiny, for a CPU")
    parser.add_argument("--only", nargs="+", choices=TRIALS, help="the trials to run")
    parser.add_argument("--out", type=Path, help="a new file (default: runs/gpu/000.md, or next)")
    parser.add_argument("--seconds", type=int, default=240, help="a trial's limit (default: 240)")
    args = parser.parse_args()
    numbered = (Path(f"runs/gpu/{number:03d}.md") for number in itertools.count())
    out = args.out or next(path for path in numbered if not path.exists())
    if out.exists():
        parser.error(f"{out} already exists. Name a new file.")
    out.parent.mkdir(parents=True, exist_ok=True)

    failures = 0
    with out.open("x", encoding="utf-8") as table, tempfile.TemporaryDirectory() as scratch:

        def write(*cells: str) -> None:
            for file in (table, sys.stdout):
                print(f"| {' | '.join(map(markdown, cells))} |", file=file, flush=True)

        write("Trial", "Verdict", "Result", "Seconds")
        write(*["---"] * 4)
        for name in args.only or TRIALS:
            start, setting = time.monotonic(), Setting(args.small, Path(scratch), args.seconds)
            try:
                for label, result, is_right in TRIALS[name](setting):
                    verdict = {True: "ok", False: "FAILED", None: ""}[is_right]
                    write(label, verdict, result, f"{time.monotonic() - start:.0f}")
                    start, failures = time.monotonic(), failures + (is_right is False)
            except processes.TrialError as error:
                write(name, "FAILED", str(error), f"{time.monotonic() - start:.0f}")
                failures += 1
    print(f"Table: {out}")
    sys.exit(f"{failures} trial(s) failed." if failures else 0)


if __name__ == "__main__":
    main()
