"""`dnetreg simulate`: a cohort with known effects, as files that can be uploaded."""

import csv
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from dnetreg import ConflictError
from dnetreg._cli.command import Output
from dnetreg._cli.flags import Family, given

if TYPE_CHECKING:
    from model_core.simulation import Simulation

NETWORKS, PARTICIPANTS, TRUTH = "networks.npz", "participants.tsv", "truth.npz"
MEAN_AGE, AGE_SD = 12.0, 2.0
N_BASIS = 10  # The estimators' default, so that a fit without options has the true basis.


def simulate(
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")] = Path("cohort"),
    subjects: Annotated[int, Option(metavar="N", help="The number of subjects.")] = 100,
    nodes: Annotated[int, Option(metavar="N", help="68 nodes are named as the Desikan-Killiany atlas.")] = 68,
    times: Annotated[int, Option(metavar="N", help="Networks for each subject.")] = 40,
    rank: Annotated[int | None, Option(metavar="N", help="The baseline's rank. [2]")] = None,
    sparsity: Annotated[float, Option(metavar="SHARE", help="The share of edges that age acts on.")] = 0.02,
    effect: Annotated[float | None, Option(metavar="X", help="The slope for one SD of age. [1]")] = None,
    tubes: Annotated[
        Literal["constant", "random"], Option(help="Whether the slopes vary over time.")
    ] = "random",
    family: Annotated[Family | None, Option(help="The edges' distribution. [bernoulli]")] = None,
    directed: Annotated[bool, Option("--directed", help="Give the edges a direction.")] = False,
    seed: Annotated[int, Option(metavar="N", help="The same seed gives the same cohort.")] = 0,
    *,
    output: Output,
) -> None:
    """Write a simulated cohort, to try things on.

    Age acts on a few edges, and sex on none. It writes networks.npz, participants.tsv, and the true tensors
    as truth.npz.

    \b
    Example:
      dnetreg simulate --out cohort --subjects 80
      dnetreg run cohort/networks.npz --covariates cohort/participants.tsv --use age,sex
    """
    files = [out / name for name in (NETWORKS, PARTICIPANTS, TRUTH)]
    if not (out / TRUTH).exists() and (taken := [file for file in files if file.exists()]):
        raise ConflictError(f"{taken[0]} exists, and is not a simulation's.", remedy="Choose another --out.")
    design = given(rank=rank, sparsity=sparsity, effect=effect, tubes=tubes, family=family, directed=directed)
    n_edges = len(write_cohort(out, subjects, nodes, times, seed=seed, **design))
    summary = (
        f"Simulated {subjects:,} subjects, {times:,} times and {nodes:,} nodes; age acts on {n_edges:,} edges"
    )
    output.result({"files": files, "n_true_edges": n_edges}, "\n  ".join([summary, *map(str, files)]))


def write_cohort(
    folder: Path, n_subjects: int, n_nodes: int, n_times: int, **design: Any
) -> set[tuple[str, str]]:
    """Returns the edges that age acts on, by their nodes' labels."""
    import numpy as np

    from model_core import simulate

    cohort = simulate(n_subjects, n_nodes, n_times, n_basis=N_BASIS, **design)
    ids = [f"sub-{number:03}" for number in range(1, n_subjects + 1)]
    labels = _node_labels(n_nodes)
    folder.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(
        folder / TRUTH, baseline=cohort.baseline, slopes=cohort.slopes, selected=cohort.support
    )
    np.savez_compressed(folder / NETWORKS, networks=cohort.Y, subject_ids=ids, node_labels=labels)
    _write_participants(folder / PARTICIPANTS, ids, cohort)
    support = cohort.support[0] if design.get("directed") else np.triu(cohort.support[0])
    return {(labels[source], labels[target]) for source, target in np.argwhere(support)}


def _node_labels(n_nodes: int) -> list[str]:
    from service.ingest.atlases import desikan_killiany

    regions = list(desikan_killiany())
    return regions if n_nodes == len(regions) else [f"node_{number}" for number in range(1, n_nodes + 1)]


def _write_participants(file: Path, ids: list[str], cohort: "Simulation") -> None:
    ages = (f"{MEAN_AGE + AGE_SD * score:.2f}" for score in cohort.X[:, 0])
    sexes = ("FM"[row % 2] for row in range(len(ids)))
    with file.open("w", newline="") as stream:
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerows([("participant_id", "age", "sex"), *zip(ids, ages, sexes, strict=True)])
