import shutil

import numpy as np
import pytest

from model_core import DNetReg, compare_groups, edge_test
from model_core.data.edges import Edges
from model_core.inference.permutations import Blocks
from service.analysis.groups import steps as permutations
from service.analysis.groups.steps import finish, pending_batches, prepare, run_batch
from service.analysis.requests.bodies import PredictRequest
from service.analysis.requests.subgraphs import check_subgraphs, resolve_subgraphs, with_given_communities
from service.analysis.results.comparison import EDGE_ARRAYS, DistanceRow, StoredComparison
from service.dataset.atlases import desikan_killiany
from service.dataset.nodes import NodeTable
from service.errors import DamagedStoreError
from tests.service.analysis.cohorts import compare, permutation_request

pytestmark = pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning")

REQUEST = permutation_request(
    n_permutations=20,
    blocks={"column": "family", "mode": "whole"},
    seed=3,
    communities=2,
    subgraphs=[
        {"name": "first", "nodes": {"community": 1}},
        {"name": "across", "nodes": ["b", "c"], "to": {"community": 2}},
    ],
)


@pytest.fixture(scope="module")
def finished(cohort):
    return compare(REQUEST, cohort)


def test_the_job_gives_the_librarys_result(finished, table, networks):
    comparison = StoredComparison.load(finished[0].summary.model_dump(mode="json"), finished[0].arrays)
    subgraphs = {"first": [0, 1, 2, 3], "across": ([1, 2], [4, 5, 6, 7])}
    blocks = Blocks(table.family, "whole")
    library = compare_groups(
        table.age, networks, table.sex, DNetReg(n_basis=4), 20, blocks, 3, subgraphs=subgraphs
    )
    tensors = comparison.tensors()
    for name in EDGE_ARRAYS:
        np.testing.assert_array_equal(tensors[name], getattr(library, name))
        np.testing.assert_array_equal(tensors[f"baseline_{name}"], getattr(library.baseline, name))
    rows = {(row.name, row.term): row for row in comparison.subgraphs()}
    assert rows["first", "age"].permuted == library.subgraphs["first"].permuted[0].tolist()
    assert rows["across", "baseline"].p == library.baseline.subgraphs["across"].p
    assert rows["across", "age"].n_edges == 8


def test_the_planted_difference_heads_the_table(finished):
    comparison = finished[0]
    first = DistanceRow(**comparison.edge_table().where("age").rows(0, 1)[0])
    assert (first.source, first.target, first.significant, first.p_fwer) == ("c", "d", True, 1 / 21)
    assert [(group.level, group.n_subjects) for group in comparison.summary.groups] == [("F", 26), ("M", 34)]
    assert (comparison.summary.terms[1].term, comparison.summary.terms[1].n_fwer) == ("age", 1)
    assert "fam-" not in comparison.summary.model_dump_json()


def test_the_groups_are_ordinary_models(finished, table, networks):
    comparison, (girls, boys) = finished
    assert boys.summary.options.subset == {"sex": "M"}
    assert girls.summary.covariates[0].sd == boys.summary.covariates[0].sd == pytest.approx(table.age.std())
    assert girls.summary.rank == boys.summary.rank == comparison.summary.rank
    distance = np.linalg.norm(girls.tensors()["slopes"] - boys.tensors()["slopes"], axis=-1)
    np.testing.assert_allclose(comparison.tensors()["observed"], distance, rtol=1e-6)
    ages = PredictRequest(subjects=[{"age": 9}, {"age": 15}], edges=[("c", "d")])
    assert np.diff(boys.predict(ages).mu, axis=0).min() > 0.5
    assert not np.diff(girls.predict(ages).mu, axis=0).any()
    males = table[table.sex == "M"]
    expected = edge_test(males.age, networks[males.index], 4, 1000, Blocks(males.family, "whole"), seed=3)
    np.testing.assert_array_equal(boys.tensors()["p"], expected.p)


def test_batches_order_and_interruptions_change_nothing(finished, cohort, tmp_path, monkeypatch):
    def interrupt(fraction, stage):
        if fraction > 0.5:
            raise TimeoutError

    monkeypatch.setattr(permutations, "_LARGEST_BATCH", 7)
    first, second = tmp_path / "first", tmp_path / "second"
    with pytest.raises(TimeoutError):
        prepare(REQUEST, cohort, first, interrupt)
    prepare(REQUEST, cohort, first)
    run_batch(first, 14, 20)
    with pytest.raises(TimeoutError):
        run_batch(first, 0, 7, interrupt)
    with pytest.raises(DamagedStoreError, match="batches/0 is missing"):
        finish(first)

    shutil.move(first, second)
    permutations._release()
    prepare(REQUEST, cohort, second, interrupt)
    run_batch(second, 14, 20, interrupt)
    assert pending_batches(second) == [(0, 7), (7, 14)]
    for batch in reversed(pending_batches(second)):
        run_batch(second, *batch)
    resumed = finish(second)[0]
    assert resumed.summary.model_dump() == finished[0].summary.model_dump()
    for name, values in resumed.arrays.items():
        np.testing.assert_array_equal(values, finished[0].arrays[name])


@pytest.mark.parametrize(
    "options",
    [
        {"retune": True, "covariates": ["age", "site"]},
        {"covariates": []},
        {"method": "edgereg"},
        {"method": "dedgereg", "edge_test": False},
        {"method": "glsnet"},
    ],
    ids=str,
)
def test_other_options_run_and_few_permutations_are_a_warning(cohort, options):
    comparison, models = compare(permutation_request(n_permutations=2, **options), cohort)
    summary = comparison.summary
    assert "Use at least 19" in summary.warnings[0]
    assert comparison.arrays["p"].shape == (1 + len(summary.columns), 28)
    assert (summary.rank is None) == ("retune" in options or "edgereg" in summary.method)
    assert [model.summary.method for model in models] == [summary.method] * 2


def test_slopes_that_neither_group_selected_are_a_warning(cohort):
    comparison = compare(permutation_request(n_permutations=1, penalty=1000, edge_test=False), cohort)[0]
    assert "Neither group selected an edge for 'age'" in comparison.summary.warnings[1]


def test_the_papers_seven_graphs_of_interest_can_be_asked_for():
    atlas = desikan_killiany()
    attributes = {name: [region[name] for region in atlas.values()] for name in ("hemisphere", "lobe")}
    nodes, edges = NodeTable(labels=list(atlas), attributes=attributes), Edges(68)
    # The paper's second and fourth communities.
    second = "cuneus lingual pericalcarine postcentral precentral precuneus rostralmiddlefrontal"
    second += " superiorfrontal supramarginal"
    fourth = "bankssts caudalmiddlefrontal fusiform inferiorparietal inferiortemporal lateraloccipital"
    fourth += " middletemporal parsopercularis parstriangularis superiorparietal superiortemporal"
    numbers = dict.fromkeys(second.split(), 2) | dict.fromkeys(fourth.split(), 4)

    def part(community, side):
        return {"community": community, "hemisphere": side}

    request = permutation_request(
        communities={f"ctx-{label[0].lower()}h-{label[2:]}": numbers.get(label[2:], 1) for label in atlas},
        subgraphs=[
            {"name": "1"},
            {"name": "2", "nodes": part(4, "R")},
            {"name": "3", "nodes": part(4, "L")},
            {"name": "4", "nodes": part(2, "right")},
            {"name": "5", "nodes": part(2, "left")},
            {"name": "6", "nodes": part(2, "R"), "to": part(4, "L")},
            {"name": "7", "nodes": part(2, "L"), "to": part(4, "R")},
            {"name": "by lobe", "nodes": {"lobe": ["occipital", "Insula"]}},
        ],
    )
    check_subgraphs(request, nodes, edges)
    members = resolve_subgraphs(request, with_given_communities(request, nodes), edges)
    assert [len(inside) for inside in members] == [2278, 55, 55, 36, 36, 99, 99, 45]
    labels = np.array(nodes.labels)
    pairs = set(zip(labels[edges.rows[members[5]]], labels[edges.cols[members[5]]], strict=True))
    assert pairs == {(f"L_{left}", f"R_{right}") for left in fourth.split() for right in second.split()}
