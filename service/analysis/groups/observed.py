"""The part of a comparison that needs the dataset: the one pass, the blind fit and the observed groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from model_core.arrays import Booleans, Progress, progress_between
from model_core.data.cohort import Cohort, read_cohort
from model_core.data.layout import Layout
from model_core.data.subject_means import read_subject_means
from model_core.inference.edges.edgewise import EdgeTest, edge_test_cohort, edge_test_layout
from model_core.inference.groups.evidence import Distances
from model_core.inference.groups.refits import GroupRefits, distances_between
from model_core.inference.groups.rules import fit_warnings
from model_core.inference.networks.communities import find_communities
from model_core.results.record import mean_baseline
from service.analysis.requests.bodies import AnalysisRequest, FitRequest
from service.analysis.requests.comparison import PermutationRequest
from service.analysis.requests.groups import Split
from service.analysis.requests.methods import build_estimator, spline_options
from service.analysis.requests.sample import Sample
from service.analysis.requests.subgraphs import with_communities, with_given_communities
from service.analysis.results.building import store_model
from service.analysis.results.model import StoredModel
from service.dataset.nodes import NodeTable
from service.dataset.stored import StoredCohort


@dataclass(frozen=True, eq=False)
class ObservedGroups:
    """`nodes` has the communities; `warnings` are those of the fits."""

    refits: GroupRefits
    distances: Distances
    models: list[StoredModel]
    nodes: NodeTable
    warnings: list[str]


def fit_observed_groups(
    options: PermutationRequest, split: Split, cohort: StoredCohort, progress: Progress | None
) -> ObservedGroups:
    sample = split.sample
    template: Any = build_estimator(options)
    networks = cohort.networks(sample.subjects)
    layout = template.layout(networks, cohort.times)
    refits = GroupRefits(
        template, read_cohort(networks, layout, progress_between(progress, 0, 0.3)), sample.X
    )
    pooled = refits.fit(np.ones_like(split.second), progress_between(progress, 0.3, 0.6))
    if not options.retune:
        refits = refits.starting_from(pooled)
    fits, models = [], []
    for level, members, begin in zip(split.levels, (~split.second, split.second), (0.6, 0.8), strict=True):
        fits.append(refits.fit(members, progress_between(progress, begin, begin + 0.1)))
        part = _group_sample(split, level, members, refits)
        fit_options = _fit_options(options, split.column, level)
        storing = progress_between(progress, begin + 0.1, begin + 0.2)
        test = _edge_test(fit_options, part, refits.cohort, members, cohort, storing)
        fits[-1].attach(part.study, read_subject_means(cohort.networks(part.subjects), layout), test)
        models.append(
            store_model(
                fits[-1].record(options.alpha), fit_options, part, cohort, progress_between(storing, 1, 1)
            )
        )
    return ObservedGroups(
        refits,
        distances_between(*fits),
        models,
        _nodes(options, cohort.nodes, pooled),
        fit_warnings(
            [] if options.retune else pooled.warnings_, split.levels, [fit.warnings_ for fit in fits]
        ),
    )


def _group_sample(split: Split, level: str, members: Booleans, refits: GroupRefits) -> Sample:
    part = split.sample.part(members)
    shared = "The covariates' scale" + (" and the rank come" if refits.start else " comes")
    notice = f"This is the group {level!r} of a comparison by {split.column!r}. {shared} from both groups."
    return replace(part, notices=[notice, *part.notices])


def _fit_options(options: PermutationRequest, column: str, level: str) -> FitRequest:
    shared = options.model_dump(include=set(AnalysisRequest.model_fields) - {"n_permutations"})
    return FitRequest.model_validate(shared | {"subset": options.subset | {column: level}})


def _edge_test(
    options: FitRequest,
    part: Sample,
    everyone: Cohort,
    members: Booleans,
    cohort: StoredCohort,
    progress: Progress,
) -> EdgeTest | None:
    if not (options.edge_test and part.covariates):
        return None
    terms = part.study.groups.tested + part.study.groups.adjusted
    settings = {
        "n_permutations": options.n_permutations,
        "blocks": part.blocks,
        "terms": terms,
        "seed": options.seed,
    }
    if options.method in ("edgereg", "glsnet"):
        # Their projections are not on the spline basis.
        networks = cohort.networks(part.subjects)
        layout = Layout.of(
            networks, cohort.times, family=part.family, directed=part.directed, **spline_options(options)
        )
        return edge_test_layout(part.X, networks, layout, progress=progress, **settings)
    subjects = np.flatnonzero(members)
    own = Cohort(
        everyone.layout,
        everyone.projections[subjects],
        everyone.constants[subjects],
        everyone.missing.among(subjects),
    )
    return edge_test_cohort(part.X, own, progress=progress, **settings)


def _nodes(options: PermutationRequest, nodes: NodeTable, pooled: Any) -> NodeTable:
    """Communities found in one group's fit would make the subgraphs depend on the labels under test."""
    if given := with_given_communities(options, nodes):
        return given
    count = options.communities if isinstance(options.communities, int) else None
    found = find_communities(mean_baseline(pooled.predictor_), count, options.seed)
    return with_communities(nodes, found.labels)
