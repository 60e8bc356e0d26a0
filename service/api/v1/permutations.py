"""Comparing two groups, and reading the result."""

from functools import partial
from typing import Annotated

from fastapi import Depends, Response

from service.analysis.requests.comparison import PermutationRequest
from service.analysis.requests.groups import check_permutation
from service.analysis.results.comparison import DistanceRow, StoredComparison, SubgraphDistribution
from service.api.access import guarded_router, needs
from service.api.context import Call
from service.api.encodings import JSON_BYTES_A_NUMBER
from service.api.v1 import results
from service.api.v1.drawings import add_drawing_routes
from service.api.v1.paging import Page, Paging
from service.api.v1.results import EdgeFilters, Present, TensorFormat
from service.api.v1.submission import REFUSALS, Submit, as_sent
from service.api.v1.views import Job, Permutation
from service.storage import records

router = guarded_router("/v1/permutations", "permutations")


def _record(call: Call, id: str) -> records.Permutation:
    return call.storage.permutations.get(call.project, id)


Record = Annotated[records.Permutation, Depends(_record)]


def _comparison(call: Call, id: str) -> StoredComparison:
    with call.storage.reading(call.storage.permutations, call.project, id) as record:
        return StoredComparison.load(record.summary, call.storage.permutations.arrays(record))


Comparison = Annotated[StoredComparison, Depends(_comparison)]


@router.post("", status_code=202, **needs("write", 404, *REFUSALS))
def compare_groups(submit: Submit, body: PermutationRequest) -> Job:
    """Queue a comparison. The job's `result_id` is the permutation result."""
    check = partial(check_permutation, body, min_level_size=submit.call.resources.settings.min_level_size)
    return submit.on_dataset("permutation", body.dataset_id, as_sent(body), check)


@router.get("", **needs("read"))
def list_permutations(call: Call, page: Paging, dataset_id: str | None = None) -> Page[Permutation]:
    """Newest first."""
    return page.of(call.storage.permutations, call.project, Permutation.of, dataset_id=dataset_id)


@router.get("/{id}", **needs("read", 404))
def get_permutation(record: Record) -> Permutation:
    """How many edges differ, each subgraph's distance and p, and the ids of the two group fits."""
    return Permutation.of(record)


@router.delete("/{id}", status_code=204, **needs("write", 404))
def delete_permutation(call: Call, id: str) -> None:
    """The two group fits stay, as ordinary models."""
    call.storage.permutations.delete(call.project, id)


@router.get("/{id}/edges", response_model=Page[DistanceRow], **needs("read", 404, 413, answers=results.CSV))
async def get_permutation_edges(
    present: Present, id: str, result: Comparison, query: EdgeFilters
) -> Response:
    """A row for each term and edge, the strongest evidence first."""
    return await present.edges(id, result.edge_table, query)


@router.get("/{id}/tensors", response_model=results.Tensors, **needs("read", 404, 413, answers=results.NPZ))
async def get_permutation_tensors(
    present: Present, id: str, result: Comparison, format: TensorFormat = None
) -> Response:
    """D_obs (`observed`), mean D_per (`permuted_mean`), S (`significant`) and the p-values, as matrices."""
    return await present.tensors(id, result, format)


@router.get("/{id}/subgraphs", **needs("read", 404, 413))
def get_permutation_subgraphs(call: Call, result: Comparison) -> Page[SubgraphDistribution]:
    """Each subgraph's mean distance, with its value in every permutation."""
    size = JSON_BYTES_A_NUMBER * result.arrays["subgraph_permuted"].size
    call.resources.check_response_size(size, "Read subgraph_permuted from /tensors?format=npz")
    return Page(items=result.subgraphs(), next_cursor=None)


add_drawing_routes(router, "/{id}", "permutation")
