"""A permutation job in steps: `prepare`, then `run_batch` for each of `pending_batches`, then `finish`.

Batches may run in any order, in any process and more than once; the result is the same.
"""

import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from model_core.arrays import Array, Booleans, Progress, progress_between
from model_core.data.edges import Edges
from model_core.design.terms import column_names
from model_core.inference.groups.evidence import (
    Distances,
    EdgeEvidence,
    SubgraphEvidence,
    weigh_edges,
    weigh_subgraphs,
)
from model_core.inference.groups.refits import GroupRefits, convergence_warnings
from model_core.inference.groups.rules import empty_slope_warnings, resolution_warnings
from model_core.inference.permutations import Blocks, Permutations
from service.analysis.groups.observed import ObservedGroups, fit_observed_groups
from service.analysis.groups.recent import Recent
from service.analysis.groups.workspace import Workspace
from service.analysis.requests.comparison import PermutationRequest
from service.analysis.requests.groups import Split, check_permutation
from service.analysis.requests.methods import build_estimator
from service.analysis.requests.subgraphs import resolve_subgraphs
from service.analysis.results.building import fill_in, result_fields
from service.analysis.results.comparison import StoredComparison
from service.analysis.results.model import StoredModel, export_model, import_model
from service.analysis.results.summaries import ComparisonSummary, GroupSummary, SubgraphSummary, TermSummary
from service.dataset.stored import StoredCohort

# A batch of this many coefficients takes about a second. A clock would plan differently on a second try.
_BATCH_COEFFICIENTS = 400_000
_LARGEST_BATCH = 16


@dataclass(frozen=True, eq=False)
class _Prepared:
    refits: GroupRefits
    second: Booleans
    permutations: Permutations


# Loading a job takes about as long as a batch.
_recent: Recent[_Prepared] = Recent(seconds=30)


def prepare(
    request: PermutationRequest, cohort: StoredCohort, workspace: Any, progress: Progress | None = None
) -> None:
    """Read the data and fit the observed groups, unless an earlier attempt has."""
    if Workspace.is_prepared(workspace):
        return
    _recent.forget()
    split = check_permutation(request, cohort)
    options = fill_in(request, split.sample, cohort)
    groups = fit_observed_groups(options, split, cohort, progress_between(progress, 0, 0.95))
    # A subgraph that the communities leave empty is refused now, not after the permutations.
    resolve_subgraphs(options, groups.nodes, groups.refits.cohort.layout.edges)
    settings, shared = groups.refits.pack()
    blocks = split.sample.blocks
    plan = {
        "token": uuid.uuid4().hex,
        "summary": _first_summary(options, split, groups, cohort).model_dump(mode="json"),
        "settings": settings,
        "shared": list(shared),
    }
    arrays = {
        **shared,
        "second": split.second,
        "blocks": np.unique(np.asarray(blocks.labels if blocks else []), return_inverse=True)[1],
        "observed": groups.distances,
    }
    for place, model in enumerate(groups.models):
        arrays[f"model_{place}"] = np.frombuffer(export_model(model), dtype=np.uint8)
    coefficients = groups.distances.size * groups.refits.cohort.layout.basis.size
    batch = 1 if options.retune else min(max(_BATCH_COEFFICIENTS // coefficients, 1), _LARGEST_BATCH)
    # A stalled attempt that gets here late must not wipe the batches of the one that replaced it.
    if not Workspace.is_prepared(workspace):
        Workspace.create(workspace, plan, arrays, (options.n_permutations, *groups.distances.shape), batch)


def pending_batches(workspace: Any) -> list[tuple[int, int]]:
    return Workspace.open(workspace).pending()


def run_batch(workspace: Any, start: int, stop: int, progress: Progress | None = None) -> None:
    space = Workspace.open(workspace)
    if not space.is_saved(start, stop):
        with _recent.using(space.plan["token"], lambda: _load(space)) as job:
            batch = job.refits.permute(job.second, job.permutations, range(start, stop), progress)
        space.save(start, batch)


def finish(workspace: Any, progress: Progress | None = None) -> tuple[StoredComparison, list[StoredModel]]:
    space = Workspace.open(workspace)
    if pending := space.pending():
        raise RuntimeError(f"{len(pending)} batches of permutations have not been run.")
    _recent.forget()
    summary, observed = ComparisonSummary.model_validate(space.plan["summary"]), space.read("observed")
    report = progress_between(progress, 0, 1)

    def permuted() -> Iterator[Distances]:
        for distances in space.permuted():
            report(0.0, "computing the p-values")
            yield distances

    members = resolve_subgraphs(summary.options, summary.nodes, Edges(summary.n_nodes, summary.directed))
    evidence = weigh_edges(observed, permuted, summary.level)
    means = weigh_subgraphs(observed, permuted(), members)
    # A covariate may itself be called "baseline".
    terms = ["(baseline)" if "baseline" in summary.columns else "baseline", *summary.columns]
    summary.terms = _term_summaries(terms, evidence, summary.level)
    summary.subgraphs = _subgraph_summaries(summary.options, terms, members, means)
    summary.warnings += convergence_warnings(int(space.read("unconverged").sum()), summary.n_permutations)
    comparison = StoredComparison(summary, vars(evidence) | {"subgraph_permuted": means.permuted})
    return comparison, [import_model(space.read(f"model_{place}").tobytes()) for place in range(2)]


def _load(space: Workspace) -> _Prepared:
    options = PermutationRequest.model_validate(space.plan["summary"]["options"])
    arrays = {name: space.read(name) for name in space.plan["shared"]}
    second, exchange = space.read("second"), options.exchangeability
    blocks = Blocks(space.read("blocks"), exchange.mode) if exchange else None
    refits = GroupRefits.unpack(build_estimator(options), space.plan["settings"], arrays)
    return _Prepared(refits, second, Permutations(len(second), blocks, options.seed))


def _first_summary(
    options: PermutationRequest, split: Split, groups: ObservedGroups, cohort: StoredCohort
) -> ComparisonSummary:
    """All that is known before the permutations."""
    sample, start = split.sample, groups.refits.start
    permutations = Permutations(len(split.second), sample.blocks, options.seed)
    too_few = resolution_warnings(permutations, split.second, options.n_permutations, options.level)
    no_slopes = empty_slope_warnings(groups.distances, list(map(repr, column_names(sample.covariates))))
    return ComparisonSummary(
        **result_fields(options, sample, cohort),
        n_edges=groups.distances.shape[1],
        warnings=too_few + no_slopes + sample.warnings + groups.warnings,
        notices=sample.notices,
        nodes=groups.nodes,
        group=split.column,
        groups=[
            GroupSummary(level=level, n_subjects=model.summary.n_subjects)
            for level, model in zip(split.levels, groups.models, strict=True)
        ],
        n_permutations=options.n_permutations,
        level=options.level,
        rank=start.rank if start else None,
        terms=[],
        subgraphs=[],
    )


def _term_summaries(terms: list[str], evidence: EdgeEvidence, level: float) -> list[TermSummary]:
    alpha = round(1 - level, 12)
    return [
        TermSummary(
            term=term,
            n_significant=int(evidence.significant[place].sum()),
            n_fdr=int((evidence.q[place] <= alpha).sum()),
            n_fwer=int((evidence.p_fwer[place] <= alpha).sum()),
        )
        for place, term in enumerate(terms)
    ]


def _subgraph_summaries(
    options: PermutationRequest, terms: list[str], members: list[Array], means: SubgraphEvidence
) -> list[SubgraphSummary]:
    return [
        SubgraphSummary(
            name=subgraph.name,
            term=term,
            n_edges=len(members[row]),
            observed=means.observed[row, column],
            permuted_mean=means.permuted[row, column].mean(),
            permuted_sd=means.permuted[row, column].std(),
            p=means.p[row, column],
        )
        for row, subgraph in enumerate(options.subgraphs)
        for column, term in enumerate(terms)
    ]
