"""The commands that need no server, from start to finish as a user runs them, with the kernels compiled.

python -m benchmarks.speed.commands
"""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.reference import DATA
from benchmarks.speed.timing import Row, best_of, print_rows

TUTORIAL = "--use age,diagnosis --adjust site,motion,sex --method adaptive --tr 2"
ABIDE = "--use age,diagnosis,sex,motion,site", "--use age*diagnosis --adjust site,motion,sex"


def measure() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        dnetreg = partial(_dnetreg, Path(name))
        dnetreg("simulate --series --out .")
        seconds = best_of(3, lambda: dnetreg(f"run timeseries --covariates participants.tsv {TUTORIAL}"))
        yield Row("The tutorial's `dnetreg run`, start to finish", f"{seconds:.1f} s")
        plain = "run timeseries --covariates participants.tsv --use age,sex --out plain"
        yield Row("The same with DNetReg on age and sex", f"{best_of(3, partial(dnetreg, plain)):.1f} s")
        seconds = best_of(5, lambda: dnetreg("predict results/model.npz new/participants.tsv --out mu.npy"))
        yield Row("`dnetreg predict FILE` for its 20 new subjects, start to finish", f"{seconds:.2f} s")
        if (study := DATA / "abide-rest").is_dir():
            files = study / "timeseries", "--covariates", study / "participants.tsv"
            for flags in ABIDE:
                # Twice, since the first run may compile kernels that the tutorial does not use.
                seconds = best_of(2, partial(dnetreg, f"run {flags}", *files))
                yield Row(f"`dnetreg run` on `abide-rest`, `{flags}`, start to finish", f"{seconds:.0f} s")


def _dnetreg(folder: Path, words: str, *more: Path | str) -> None:
    command = [sys.executable, "-m", "dnetreg", *words.split(), *map(str, more), "--quiet"]
    subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    print_rows(measure())
