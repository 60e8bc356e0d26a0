"""Simulated cohorts as the files that a lab would hold."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from dnetreg._cli.local.study import AGE_SD, MEAN_AGE, Brain, Subject, node_labels, recruit
from model_core.arrays import Booleans, Floats

NETWORKS, SERIES, PARTICIPANTS, TRUTH = "networks.npz", "timeseries", "participants.tsv", "truth.npz"
NEW = "new"
N_NEW = 20
N_BASIS = 10  # The estimators' default, so that a fit without options has the true basis.
# The paper's slopes are constant. These vary over time, and are large enough to be found in 100 subjects.
DESIGN: dict[str, Any] = {"sparsity": 0.02, "effect": 2.0, "tubes": "random"}

Edge = tuple[str, str]


def write_networks(
    folder: Path, n_subjects: int, n_nodes: int, n_times: int = 40, **design: Any
) -> set[Edge]:
    """Networks drawn from the model, in which sex does nothing. Returns the edges that age acts on."""
    from model_core import simulate

    cohort = simulate(n_subjects, n_nodes, n_times, n_basis=N_BASIS, **DESIGN | design)
    ids, ages = _ids(0, n_subjects), MEAN_AGE + AGE_SD * cohort.X[:, 0]
    _write_table(folder, ids, [{"age": f"{age:.2f}", "sex": "FM"[row % 2]} for row, age in enumerate(ages)])
    np.savez_compressed(
        folder / TRUTH, baseline=cohort.baseline, slopes=cohort.slopes, selected=cohort.support
    )
    labels = node_labels(n_nodes)
    np.savez_compressed(folder / NETWORKS, networks=cohort.Y, subject_ids=ids, node_labels=labels)
    return _labelled(cohort.support[0] if design.get("directed") else np.triu(cohort.support[0]))


def write_series(folder: Path, n_subjects: int, n_nodes: int, n_times: int = 200, seed: int = 0) -> set[Edge]:
    """The multi-site study, and in `NEW` more subjects, of whom the last has an injury.

    Returns the edges that age acts on.
    """
    random, brain = np.random.default_rng(seed), Brain(n_nodes)
    subjects = recruit(random, n_subjects)
    _write_scans(folder, 0, subjects, (brain.scan(random, subject, n_times) for subject in subjects))
    np.savez_compressed(folder / TRUTH, selected=brain.age_edges()[None], diagnosis=brain.diagnosis_edges())
    newcomers = recruit(random, N_NEW)
    scans = [brain.scan(random, subject, n_times) for subject in newcomers]
    scans[-1] = brain.injured(random, scans[-1])
    _write_scans(folder / NEW, n_subjects, newcomers, scans)
    return _labelled(np.triu(brain.age_edges()))


def _write_scans(folder: Path, n_before: int, subjects: Sequence[Subject], scans: Iterable[Floats]) -> None:
    ids = _ids(n_before, len(subjects))
    _write_table(folder, ids, [subject.row() for subject in subjects])
    (folder / SERIES).mkdir(exist_ok=True)
    for earlier in (folder / SERIES).glob("sub-*_timeseries.tsv"):
        earlier.unlink()
    for subject, series in zip(ids, scans, strict=True):
        file, header = folder / SERIES / f"{subject}_timeseries.tsv", "\t".join(node_labels(series.shape[1]))
        np.savetxt(file, series, fmt="%.3f", delimiter="\t", header=header, comments="")


def _write_table(folder: Path, ids: Sequence[str], rows: Sequence[dict[str, str]]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / PARTICIPANTS).open("w", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(["participant_id", *rows[0]])
        writer.writerows([subject, *row.values()] for subject, row in zip(ids, rows, strict=True))


def _ids(n_before: int, count: int) -> list[str]:
    return [f"sub-{n_before + number:03}" for number in range(1, count + 1)]


def _labelled(edges: Booleans) -> set[Edge]:
    labels = node_labels(len(edges))
    return {(labels[source], labels[target]) for source, target in np.argwhere(edges)}
