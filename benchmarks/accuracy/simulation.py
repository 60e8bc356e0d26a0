"""The paper's simulation study, and harder designs. Stop it at any time: it resumes from its results file."""

import argparse
import json
import multiprocessing
import signal
import sys
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from benchmarks.accuracy.summary import MEANS, print_summary, setting_means
from benchmarks.accuracy.trials import (
    DESIGNS,
    MAIN,
    OWN_SPLINES,
    RIVALS,
    SETTINGS,
    VARIANTS,
    Trial,
    run_trial,
)
from model_core.runtime.threads import thread_count

RESULTS = Path(__file__).parents[1] / "results" / "accuracy.jsonl"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument("--draws", type=int, default=10, help="draws a setting for DNetReg and adaptive")
    parser.add_argument("--harder-draws", type=int, default=3, help="the same in the two harder designs")
    parser.add_argument("--other-draws", type=int, default=1, help="for the other options and methods")
    parser.add_argument("--workers", type=int, default=thread_count(), help="processes, of one core each")
    parser.add_argument("--minutes", type=float, help="stop after this long, and write what there is")
    parser.add_argument("--results", type=Path, default=RESULTS, help="delete to restart")
    parser.add_argument("--means", type=Path, default=MEANS, help="the CSV file of each setting's means")
    return parser.parse_args()


def read_records(path: Path) -> list[dict[str, Any]]:
    """A last line that a kill cut short is dropped from the file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        file.seek(0)
        content = file.read()
        whole = content[: content.rfind(b"\n") + 1]
        file.truncate(len(whole))
    return [json.loads(line) for line in whole.splitlines()]


def pending_trials(arguments: argparse.Namespace, records: list[dict[str, Any]]) -> Iterator[Trial]:
    """Draw by draw over all settings, so that a partial run is balanced."""
    done = {(record["design"], record["setting"], record["draw"], record["method"]) for record in records}
    draws = range(max(arguments.draws, arguments.harder_draws, arguments.other_draws))
    for draw, design, setting in product(draws, DESIGNS, range(len(SETTINGS))):
        wanted = set(
            MAIN if draw < (arguments.draws if design == "paper" else arguments.harder_draws) else ()
        )
        if draw < arguments.other_draws:
            wanted.update(
                (*VARIANTS, *RIVALS, *OWN_SPLINES) if design == "paper" else ["permutation, pooled"]
            )
        if methods := tuple(name for name in sorted(wanted) if (design, setting, draw, name) not in done):
            yield Trial(design, setting, draw, methods)


def run(trials: list[Trial], arguments: argparse.Namespace) -> None:
    started = time.monotonic()
    context = multiprocessing.get_context("spawn")
    ignore_interrupts = (signal.SIGINT, signal.SIG_IGN)
    with context.Pool(arguments.workers, signal.signal, ignore_interrupts) as pool:
        for count, records in enumerate(pool.imap_unordered(run_trial, trials), 1):
            with arguments.results.open("a") as file:
                file.writelines(json.dumps(record) + "\n" for record in records)
            minutes = (time.monotonic() - started) / 60
            print(f"{count} of {len(trials)} draws in {minutes:.1f} min", file=sys.stderr, flush=True)
            if arguments.minutes is not None and minutes >= arguments.minutes:
                return


def main() -> None:
    arguments = parse_arguments()
    try:
        if trials := list(pending_trials(arguments, read_records(arguments.results))):
            run(trials, arguments)
    except KeyboardInterrupt:
        print("Stopped. The same command resumes.", file=sys.stderr)
    if records := read_records(arguments.results):
        means = setting_means(records)
        means.to_csv(arguments.means, index=False)
        print_summary(means)


if __name__ == "__main__":
    main()
