"""Simulated cohorts as the files that a lab would hold. Age acts on a few edges, and sex on none."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from model_core import simulate
from service.dataset.atlases import desikan_killiany

NETWORKS, SERIES, PARTICIPANTS, TRUTH = "networks.npz", "timeseries", "participants.tsv", "truth.npz"
MEAN_AGE, AGE_SD = 12.0, 2.0
N_BASIS = 10  # The estimators' default, so that a fit without options has the true basis.
N_COMMUNITIES = 3
# The paper's slopes are constant. These vary over time, and are large enough to be found in 100 subjects.
DESIGN: dict[str, Any] = {"sparsity": 0.02, "effect": 2.0, "tubes": "random"}

Edge = tuple[str, str]


def write_networks(
    folder: Path, n_subjects: int, n_nodes: int, n_times: int = 40, **design: Any
) -> set[Edge]:
    """Networks drawn from the model. Returns the edges that age acts on."""
    cohort = simulate(n_subjects, n_nodes, n_times, n_basis=N_BASIS, **DESIGN | design)
    labels = _node_labels(n_nodes)
    truth = {"baseline": cohort.baseline, "slopes": cohort.slopes, "selected": cohort.support}
    ids = _write_subjects(folder, cohort.X[:, 0], truth)
    np.savez_compressed(folder / NETWORKS, networks=cohort.Y, subject_ids=ids, node_labels=labels)
    support = cohort.support[0] if design.get("directed") else np.triu(cohort.support[0])
    return {(labels[source], labels[target]) for source, target in np.argwhere(support)}


def write_series(folder: Path, n_subjects: int, n_nodes: int, n_times: int = 200, seed: int = 0) -> set[Edge]:
    """Regional series, a file a subject. Age acts on the edge from every other node to its mirror image."""
    random = np.random.default_rng(seed)
    labels, scores = _node_labels(n_nodes), random.standard_normal(n_subjects)
    left = np.arange(0, n_nodes // 2, 2)
    right = left + n_nodes // 2
    selected = np.zeros((1, n_nodes, n_nodes), dtype=bool)
    selected[0, left, right] = selected[0, right, left] = True
    ids = _write_subjects(folder, scores, {"selected": selected})
    (folder / SERIES).mkdir(exist_ok=True)
    for earlier in (folder / SERIES).glob("sub-*_timeseries.tsv"):
        earlier.unlink()
    for subject, score in zip(ids, scores, strict=True):
        series = _series(random, score, n_times, n_nodes, (left, right))
        file = folder / SERIES / f"{subject}_timeseries.tsv"
        np.savetxt(file, series, fmt="%.3f", delimiter="\t", header="\t".join(labels), comments="")
    return {(labels[source], labels[target]) for source, target in zip(left, right, strict=True)}


def _series(
    random: np.random.Generator, score: float, n_volumes: int, n_nodes: int, pairs: tuple[NDArray[Any], ...]
) -> NDArray[Any]:
    """All nodes share one signal, and each community another. Pairs share noise, most in mid-scan."""
    time = np.linspace(0, 1, n_volumes)[:, None]
    strength = 0.7 + 0.2 * np.sin(2 * np.pi * (time + np.arange(N_COMMUNITIES) / N_COMMUNITIES))
    common = random.standard_normal((n_volumes, 1))
    signals = common + strength * random.standard_normal((n_volumes, N_COMMUNITIES))
    noise = random.standard_normal((n_volumes, n_nodes))
    shared, (left, right) = 0.8 * np.tanh(score) * np.sin(np.pi * time), pairs
    noise[:, right] = shared * noise[:, left] + np.sqrt(1 - shared**2) * noise[:, right]
    return np.asarray(signals[:, np.arange(n_nodes) % (n_nodes // 2) % N_COMMUNITIES] + noise)


def _node_labels(n_nodes: int) -> list[str]:
    regions = list(desikan_killiany())
    return regions if n_nodes == len(regions) else [f"node_{number}" for number in range(1, n_nodes + 1)]


def _write_subjects(folder: Path, scores: NDArray[Any], truth: dict[str, NDArray[Any]]) -> list[str]:
    """The participants table, with ages from their standard scores, and the truth. Returns the ids."""
    ids = [f"sub-{number:03}" for number in range(1, len(scores) + 1)]
    rows = [(ids[row], f"{MEAN_AGE + AGE_SD * z:.2f}", "FM"[row % 2]) for row, z in enumerate(scores)]
    folder.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(folder / TRUTH, allow_pickle=False, **truth)
    with (folder / PARTICIPANTS).open("w", newline="") as stream:
        csv.writer(stream, delimiter="\t", lineterminator="\n").writerows(
            [("participant_id", "age", "sex"), *rows]
        )
    return ids
