"""The library's comparison, to which the service adds the dataset's facts and the stored models."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

from model_core.arrays import Progress, progress_between
from model_core.data.nodes import communities_of
from model_core.inference.groups.evidence import Distances
from model_core.inference.groups.procedure import GroupFits, Groups, Observation, read_groups
from model_core.inference.networks.communities import find_communities
from model_core.inference.networks.evidence import Evidence
from model_core.results.record import mean_baseline
from model_core.runtime.overlap import overlap
from service.analysis.requests.bodies import AnalysisRequest, FitRequest
from service.analysis.requests.comparison import PermutationRequest
from service.analysis.requests.groups import Split, check_permutation
from service.analysis.requests.methods import build_method, spline_options
from service.analysis.requests.subgraphs import resolve_subgraphs, with_communities, with_given_communities
from service.analysis.results.building import fill_in, result_fields, store_model
from service.analysis.results.comparison import ComparisonSummary, GroupSummary, StoredComparison
from service.analysis.results.model import StoredModel
from service.dataset.nodes import NodeTable
from service.dataset.stored import StoredCohort

Finished = tuple[StoredComparison, tuple[StoredModel, StoredModel]]


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that is known before the permuted fits. The summary still lacks its terms and subgraphs."""

    summary: ComparisonSummary
    observation: Observation
    models: tuple[StoredModel, StoredModel]

    def conclude(self, permuted: Callable[[], Iterable[Distances]], n_unconverged: int) -> Finished:
        observation = self.observation
        edges, subgraphs, messages = observation.conclude(permuted, n_unconverged)
        summary = self.summary.model_copy(update={"warnings": messages + self.summary.warnings})
        arrays = vars(edges) | {
            "subgraph_permuted": subgraphs.permuted,
            "unequal_noise": observation.unequal_noise,
        }
        sizes = list(map(len, observation.members))
        return StoredComparison.summarised(
            summary, arrays, sizes, subgraphs.observed, subgraphs.p
        ), self.models


def observe_groups(
    request: PermutationRequest, cohort: StoredCohort, progress: Progress
) -> tuple[Prepared, GroupFits]:
    split = check_permutation(request, cohort)
    sample, options = split.sample, fill_in(request, split.sample, cohort)
    model, networks = build_method(options), cohort.networks(sample.subjects)
    # The request's permutations are of the groups. Each group's own tests have the usual number.
    model.n_permutations = FitRequest.model_fields["n_permutations"].default
    layout = model.layout(networks, cohort.times)
    reading = progress_between(progress, 0, 0.15)
    groups = read_groups(model, sample.study, split.second, networks, layout, options.seed, reading)

    def fit() -> tuple[GroupFits, NodeTable, Observation]:
        fits = groups.fit(options.retune, progress_between(progress, 0.15, 0.5))
        nodes = _nodes(options, cohort.nodes, fits, progress_between(progress, 0.5, 0.5))
        members = resolve_subgraphs(options, nodes, layout.edges)
        measuring = progress_between(progress, 0.5, 0.7)
        observation = fits.observe(split.levels, members, options.n_permutations, options.level, measuring)
        return fits, nodes, observation

    # Much of a solver's work is for one core, and the groups' own tests need no fit.
    testing = partial(_own_tests, options, split, groups, cohort)
    fitted, tests = overlap(fit, testing, progress_between(progress, 0.7, 0.9))
    fits, nodes, observation = fitted
    first, second = (
        _stored(options, split, fits, group, cohort, tests[group], progress_between(progress, at, at + 0.05))
        for group, at in enumerate((0.9, 0.95))
    )
    summary = ComparisonSummary(
        **result_fields(options, sample, cohort),
        n_edges=layout.edges.count,
        warnings=sample.warnings,
        notices=sample.notices,
        nodes=nodes,
        group=split.column,
        groups=[
            GroupSummary(level=level, n_subjects=int(fits.members(group).sum()))
            for group, level in enumerate(split.levels)
        ],
        n_permutations=options.n_permutations,
        level=options.level,
        rank=getattr(fits.pooled, "rank_", None) or None,
        overlap=observation.overlap,
        n_unequal_noise=int(observation.unequal_noise.sum()),
        terms=[],
        subgraphs=[],
    )
    return Prepared(summary, observation, (first, second)), fits


def _own_tests(
    options: PermutationRequest, split: Split, groups: Groups, cohort: StoredCohort, progress: Progress
) -> list[Evidence | None]:
    def test(group: int) -> Evidence | None:
        own, part = _own_request(options, split, group), split.sample.part(groups.members(group))
        if not (own.edge_test and part.covariates):
            return None
        networks, communities = cohort.networks(part.subjects), communities_of(cohort.nodes.attributes)
        testing = progress_between(progress, group / 2, (group + 1) / 2)
        return groups.test(group, networks, spline_options(own), communities, testing)

    return [test(0), test(1)]


def _own_request(options: PermutationRequest, split: Split, group: int) -> FitRequest:
    common = options.model_dump(include=set(AnalysisRequest.model_fields) - {"n_permutations"})
    subset = options.subset | {split.column: split.levels[group]}
    return FitRequest.model_validate(common | {"subset": subset})


def _stored(
    options: PermutationRequest,
    split: Split,
    fits: GroupFits,
    group: int,
    cohort: StoredCohort,
    evidence: Evidence | None,
    progress: Progress,
) -> StoredModel:
    level, part = split.levels[group], split.sample.part(fits.members(group))
    shared = "The covariates' scale" + (" and the tuning come" if fits.refits.start else " comes")
    notice = f"This is the group {level!r} of a comparison by {split.column!r}. {shared} from both groups."
    part = replace(part, notices=[notice, *part.notices])
    record = fits.named(group, evidence)._as_record(options.alpha)
    return store_model(record, _own_request(options, split, group), part, cohort, progress)


def _nodes(options: PermutationRequest, nodes: NodeTable, fits: GroupFits, progress: Progress) -> NodeTable:
    """Communities found in one group's fit would make the subgraphs depend on the labels under test."""
    if given := with_given_communities(options, nodes):
        return given
    count = options.communities if isinstance(options.communities, int) else None
    pooled = fits.pooled or fits.refits.fit_everyone(progress)
    return with_communities(
        nodes, find_communities(mean_baseline(pooled.predictor_), count, options.seed).labels
    )
