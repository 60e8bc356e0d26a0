"""From a fitted estimator to the plain record of it."""

from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np

from model_core.arrays import Array
from model_core.data.nodes import Nodes, as_nodes
from model_core.data.subject_means import SubjectMeans
from model_core.design.study import Study
from model_core.design.terms import column_indices, column_names
from model_core.inference.edges.estimates import estimate_effects
from model_core.inference.networks.evidence import Evidence
from model_core.options import FitOptions, check_options
from model_core.results.agreement import disagreement
from model_core.results.edge_table import WALD_ARRAYS
from model_core.results.packing import pack_predictor
from model_core.results.predictor import Predictor
from model_core.results.record import ModelRecord
from model_core.results.spread import fit_spread
from model_core.results.summary import (
    FORMAT_VERSION,
    BlocksSummary,
    CovariateFindings,
    EdgeTestSummary,
    NetworkTestSummary,
)

OF_SOME_METHODS = ("rank", "penalty", "ebic", "n_iter", "ridge")
WALD_ATTRIBUTES = dict(zip(WALD_ARRAYS, ("p_values_", "q_values_", "p_bonferroni_"), strict=True))


def build_record(
    model: Any,
    study: Study,
    means: SubjectMeans,
    evidence: Evidence | None,
    nodes: Nodes | None,
    alpha: float | None,
) -> ModelRecord:
    predictor, design = model.predictor_, study.design
    edges, options = predictor.edges, _options(model, alpha)
    settings, arrays = pack_predictor(predictor)
    # New subjects have no blocks, so the spread is that around predictions without them.
    arrays |= fit_spread(predictor, design.filled(study.values, len(study.X)), means).pack()
    estimates = estimate_effects(study.X, study.groups, means, predictor.family, study.blocks)
    arrays |= {name: own * design.steps[: design.n_tested, None] for name, own in estimates._asdict().items()}
    if evidence is not None:
        arrays |= evidence.for_terms(design.groups.tested)
    for name, attribute in WALD_ATTRIBUTES.items() if options.method == "edgereg" else ():
        arrays[name] = edges.from_matrix(np.moveaxis(getattr(model, attribute), -1, 1))
    summary = {
        **describe_study(study),
        **{name: getattr(model, f"{name}_", None) for name in OF_SOME_METHODS},
        "method": options.method,
        "family": predictor.family.name,
        "directed": edges.directed,
        "n_nodes": edges.n_nodes,
        "n_edges": edges.count,
        "n_times": len(predictor.times),
        "n_basis": predictor.basis.size,
        "n_selected": int((predictor.slope_index[:, 0] < design.n_tested).sum()),
        "converged": bool(model.converged_),
        "edge_test": evidence and _test_summary(study, options, evidence, arrays),
        "network_tests": evidence and _network_summary(study, options, evidence, arrays),
        "validation": None if model.validation_ is None else model.validation_.summary(),
        "warnings": model.warnings_ + _disagreements(predictor, study, options, arrays),
        "notices": study.notices + _method_notices(options, len(predictor.times)),
        "nodes": nodes or as_nodes(None, edges.n_nodes),
        "options": options.model_dump() | _design_options(study) | {"edge_test": evidence is not None},
        "times": predictor.times.tolist(),
        "predictor": settings,
    }
    plain = {name: np.ascontiguousarray(values) for name, values in arrays.items()}
    return ModelRecord.load(summary, getattr(model, "tuning_path_", []), plain)


def describe_study(study: Study) -> dict[str, Any]:
    """What the summary of any analysis says of its subjects, design and software."""
    design, subjects = study.design, study.frame.subject_column
    return {
        "format_version": FORMAT_VERSION,
        "n_subjects": len(study.X),
        "n_individuals": len(set(study.frame.columns[subjects].tolist())) if subjects else None,
        "covariates": design.covariates,
        "columns": column_names(design.covariates),
        "adjust": design.adjust,
        "variables": design.variables,
        "column_means": design.means,
        "versions": _versions(),
    }


@cache
def _versions() -> dict[str, str]:
    return {package: version(package) for package in ("dnetreg", "numpy", "scipy", "numba")}


def _options(model: Any, alpha: float | None) -> FitOptions:
    settled = {"method": model._method, "seed": getattr(model, "seed_", model.seed)}
    return check_options(model._options() | settled | ({} if alpha is None else {"alpha": alpha}))


def _design_options(study: Study) -> dict[str, Any]:
    design = study.design
    factors = [variable for variable in design.variables if variable.kind == "categorical"]
    return {
        "covariates": [term.name for term in design.covariates],
        "adjust": [term.name for term in design.adjust if term.kind != "derived" or term.parts],
        "reference": {factor.name: factor.reference for factor in factors},
    }


def _test_summary(
    study: Study, options: FitOptions, evidence: Evidence, arrays: dict[str, Array]
) -> EdgeTestSummary:
    names = [term.name for term in study.design.covariates]

    def marked(p: Array) -> dict[str, int]:
        return dict(zip(names, (p <= options.alpha).sum(axis=1).tolist(), strict=True))

    untested = [column for place in evidence.untested for column in study.groups.tested[place]]
    columns, blocks = study.block_columns, None
    if study.blocks is not None:
        blocks = BlocksSummary(
            column=columns.get("labels"), mode=study.blocks.exchange, units=columns.get("units")
        )
    return EdgeTestSummary(
        n_permutations=options.n_permutations,
        alpha=options.alpha,
        blocks=blocks,
        n_marked=marked(arrays["p_fwer"]),
        n_varying=marked(arrays["p_varying"]),
        untested=[
            name for name, own in zip(names, study.design.groups.tested, strict=True) if own[0] in untested
        ],
    )


def _network_summary(
    study: Study, options: FitOptions, evidence: Evidence, arrays: dict[str, Array]
) -> NetworkTestSummary:
    marked = {level: arrays[level] <= options.alpha for level in ("p_pair", "p_node", "cluster_p")}
    pairs = marked["p_pair"] if evidence.edges.directed else np.triu(marked["p_pair"])
    findings = [
        CovariateFindings(
            covariate=term.name,
            p_whole=arrays["p_whole"][place],
            n_pairs=pairs[place].sum(),
            n_nodes=marked["p_node"][place].sum(),
            n_clusters=marked["cluster_p"][arrays["cluster_term"] == place].sum(),
        )
        for place, term in enumerate(study.design.covariates)
    ]
    return NetworkTestSummary(
        communities=evidence.community_names,
        communities_found=evidence.communities_found,
        covariates=findings,
    )


def _disagreements(
    predictor: Predictor, study: Study, options: FitOptions, test: dict[str, Array]
) -> list[str]:
    could_mark = "p_fwer" in test and options.alpha * (1 + options.n_permutations) >= 1
    if options.method != "dnetreg" or options.selection != "ebic" or not could_mark:
        return []
    warnings, terms = [], study.design.covariates
    for index, columns in enumerate(column_indices(terms)):
        marked, discovered = (test[name][index] <= options.alpha for name in ("p_fwer", "q"))
        warnings += disagreement(
            terms[index].name, predictor.selected[columns].max(axis=0), marked, discovered
        )
    return warnings


def _method_notices(options: FitOptions, n_times: int) -> list[str]:
    if options.method == "edgereg":
        return [
            "EdgeReg selects nothing, so every edge has slopes. Its Wald p-values are model-based, "
            "and unreliable in small samples; the edge test's are not."
        ]
    if options.method == "dedgereg":
        return ["DEdgeReg selects nothing, so every edge has slopes. The edge test tells which to believe."]
    if options.method == "glsnet" and n_times > 1:
        return [
            "GLSNet is static: it pools each subject's networks. For one network from each whole run, "
            'build the networks with window="whole".'
        ]
    return []
