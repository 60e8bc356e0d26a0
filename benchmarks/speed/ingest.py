"""From a zip of series to a stored dataset: time and peak memory, at the paper's size and at ten times it."""

import multiprocessing
import tempfile
import time
import zipfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.speed.timing import Row, peak_bytes, print_rows
from service.dataset.limits import Limits
from service.dataset.options import DatasetOptions
from service.ingest.pipeline import ingest
from service.ingest.upload import Part, Upload

SUBJECTS, VOLUMES, NODES = 843, 263, 68
HEADER = "\t".join(f"region_{node}" for node in range(NODES))


def write_upload(folder: Path, subjects: int, suffix: str) -> Upload:
    generator = np.random.default_rng(0)
    loadings = generator.normal(size=(3, NODES))
    with zipfile.ZipFile(folder / "series.zip", "w") as archive:
        for subject in range(subjects):
            series = generator.normal(size=(VOLUMES, 3)) @ loadings + generator.normal(size=(VOLUMES, NODES))
            with archive.open(f"sub-{subject:05}.{suffix}", "w") as member:
                if suffix == "npy":
                    np.save(member, series.astype(np.float32))
                else:
                    np.savetxt(member, series, "%.6f", "\t", header=HEADER, comments="")
    rows = [f"sub-{subject:05}\t{generator.uniform(22, 37):.1f}\n" for subject in range(subjects)]
    (folder / "participants.tsv").write_text("participant_id\tage\n" + "".join(rows))
    return Upload(*(Part(folder / name, name) for name in ("series.zip", "participants.tsv")))


def timed_ingest(upload: Upload, folder: Path) -> tuple[float, int]:
    started = time.perf_counter()
    ingest(upload, DatasetOptions(), Limits(), folder / "scratch", folder / "dataset")
    return time.perf_counter() - started, peak_bytes()


def in_fresh_process(subjects: int, suffix: str) -> tuple[float, int]:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor(1, context) as pool:
        return pool.submit(timed_ingest, write_upload(Path(name), subjects, suffix), Path(name)).result()


def measure() -> list[Row]:
    seconds, memory = in_fresh_process(SUBJECTS, "npy")
    longer, more_memory = in_fresh_process(10 * SUBJECTS, "npy")
    as_text, _ = in_fresh_process(SUBJECTS, "tsv")
    return [
        Row(
            f"{SUBJECTS} series of {VOLUMES} x {NODES}, as `.npy`, to a stored dataset",
            f"{seconds:.1f} s, {memory / 1e6:.0f} MB",
        ),
        Row(
            f"The same with {10 * SUBJECTS:,} subjects",
            f"{longer:.1f} s ({longer / seconds:.1f}x), {more_memory / 1e6:.0f} MB",
        ),
        Row(f"{SUBJECTS} series as `.tsv`", f"{as_text:.1f} s"),
    ]


if __name__ == "__main__":
    print_rows(measure())
