import numpy as np
import pandas as pd
import pytest
from nilearn.connectome import sym_matrix_to_vec
from scipy.spatial.distance import squareform

from tests.service.ingest.lab import (
    IDS,
    assert_reads,
    cells,
    fisher_z,
    mat5,
    noticed,
    npz,
    per_subject,
    random_networks,
    random_series,
    text,
    values,
)

NODES = 10
SOURCES = random_series(volumes=100, nodes=3, seed=1) @ np.random.default_rng(2).normal(size=(3, NODES))
Z = fisher_z(SOURCES + random_series(volumes=100, nodes=NODES), window=20)
R = np.tanh(Z)
LOWER = np.tri(NODES, k=-1, dtype=bool)
VECTORS = R[..., LOWER]


def by_columns(matrices, mask):
    """What `A(mask)` gives in MATLAB, and `A[mask]` in R."""
    return matrices.swapaxes(-1, -2)[..., mask.T]


WRITERS = {
    "lower-rows": lambda r: sym_matrix_to_vec(r, discard_diagonal=True),
    "lower-rows-diagonal": lambda r: sym_matrix_to_vec(r + np.eye(NODES)),
    "upper-rows": lambda r: np.array([[squareform(m, checks=False) for m in one] for one in r]),
    "upper-rows-diagonal": lambda r: (r + np.eye(NODES))[..., *np.triu_indices(NODES)],
    "lower-columns": lambda r: by_columns(r, LOWER),
    "upper-columns": lambda r: by_columns(r, LOWER.T),
    "lower-columns-diagonal": lambda r: by_columns(r, ~LOWER.T),
    "upper-columns-diagonal": lambda r: by_columns(r, ~LOWER),
    "full-rows": lambda r: np.tril(r).reshape(*r.shape[:2], -1),
    "full-columns": lambda r: by_columns(r, np.ones_like(LOWER)),
}


def assert_networks(cohort, expected):
    np.testing.assert_allclose(values(cohort), expected, atol=1e-6)
    assert cohort.summary.warnings == []


@pytest.mark.parametrize("order", WRITERS)
@pytest.mark.parametrize("networks", [R, Z], ids=["r", "z"])
def test_the_order_is_asked_for_and_then_followed(lab, order, networks):
    file = ("a.npy", WRITERS[order](networks))
    assert lab.refusal(file, "a.npy", "edges", "lower-rows").field == "options.edge_order"
    assert_networks(lab.upload(file, edge_order=order), networks)


def test_whole_matrices_keep_their_direction(lab):
    counts = random_networks(high=9, directed=True)
    file = npz(counts=counts.reshape(3, 4, 25))
    lab.refusal(file, "25 edges")
    assert_networks(lab.upload(file, edge_order="full-rows"), counts)
    assert_networks(lab.upload(file, edge_order="full-columns"), counts.swapaxes(2, 3))


@pytest.mark.parametrize(
    "data",
    [
        per_subject(VECTORS),
        per_subject(VECTORS.swapaxes(1, 2)),
        per_subject(VECTORS, "{}.tsv", text),
        per_subject(VECTORS, "{}.csv", lambda one: pd.DataFrame(one).add_prefix("e").to_csv()),
        per_subject(VECTORS, "{}_results.mat", lambda one: mat5(FNCdyn=one, Lambdas=np.ones((9, 10)))),
        ("a.mat", mat5(a=VECTORS.T)),
        ("a.mat", mat5(a=VECTORS.transpose(1, 2, 0))),
        ("a.mat", mat5(a=cells(list(VECTORS)))),
    ],
)
def test_vectors_in_any_layout(lab, data):
    assert lab.refusal(data).field == "options.edge_order"
    assert_networks(lab.upload(data, edge_order="lower-rows"), R)


@pytest.mark.parametrize("data", [("a.npy", VECTORS[:, 0]), per_subject(VECTORS[:, 0])])
def test_one_vector_for_each_subject(lab, data):
    assert lab.refusal(data).field == "options.edge_order"
    assert_networks(lab.upload(data, edge_order="lower-rows"), R[:, :1])


def test_labels_ids_and_thresholds_apply_as_to_matrices(lab):
    names = {"subject_ids": IDS, "node_labels": list("abcdefghij")}
    vectors = lab.upload(npz(fc=VECTORS, **names), edge_order="lower-rows", kind="correlations")
    matrices = lab.upload(npz(fc=R, **names), kind="correlations")
    assert vectors.summary.content_hash == matrices.summary.content_hash
    assert vectors.summary.reading.axes == ["subject", "time", "edge"]


def test_declared_axes_name_the_edges(lab):
    file, axes = ("a.npy", VECTORS.transpose(1, 0, 2)), ["window", "subject", "edge"]
    assert lab.refusal(file, axes=axes).field == "options.edge_order"
    assert_networks(lab.upload(file, axes=axes, edge_order="lower-rows"), R)


@pytest.mark.parametrize(
    ("written", "given"),
    [("lower-rows", "upper-rows"), ("upper-rows", "lower-rows"), ("lower-rows-diagonal", "lower-rows")],
)
def test_an_order_that_the_values_contradict_is_a_warning(lab, written, given):
    assert noticed(lab.upload(("a.npy", WRITERS[written](R)), edge_order=given), "Warning", f'"{written}"')


def test_a_length_that_fits_no_matrix_is_refused(lab):
    lab.refusal(("a.npy", VECTORS[:, :10, :44]), "3 x 10 x 44", edge_order="lower-rows")


def test_networks_that_are_declared_but_not_square_ask_for_the_order(lab):
    assert lab.refusal(("a.npy", 50 * VECTORS), kind="networks").field == "options.edge_order"


@pytest.mark.parametrize(
    "vectors", [VECTORS > 0.3, VECTORS * (VECTORS > 0.3), np.random.default_rng(0).random(VECTORS.shape)]
)
def test_weaker_signs_are_a_warning(lab, vectors):
    assert noticed(lab.upload(("a.npy", vectors), window=10), "Warning", "edge_order")


@pytest.mark.parametrize("nodes", [6, 10, 36, 45, 100, 300])
@pytest.mark.parametrize(("level", "scale"), [(0, 1), (0, 0.25), (0, 0.1), (0, 0.01), (10_000, 3)])
def test_series_with_as_many_regions_as_a_triangle_has_edges_stay_series(lab, nodes, level, scale):
    series = level + scale * (random_series(1, 47, nodes) + 0.5 * random_series(1, 47, 1, seed=1))
    summary = lab.upload(("a.npy", series), threshold=None).summary
    assert (summary.kind, summary.n_nodes, summary.warnings) == ("timeseries", nodes, [])


def test_the_kind_has_the_last_word(lab):
    cohort = lab.upload(npz(networks=VECTORS), kind="timeseries", window=10, threshold=None)
    assert_reads(cohort, VECTORS.astype(np.float32))
    assert cohort.summary.warnings == []
