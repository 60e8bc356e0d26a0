"""A model's communities: found in its baseline, or taken from another model."""

from collections.abc import Mapping

import numpy as np

from model_core.data.nodes import communities_of
from model_core.inference.networks.communities import Communities, find_communities
from model_core.wording import quoted
from service.analysis.requests.values import require_node
from service.analysis.results.model import StoredModel
from service.analysis.results.summaries import CommunitySummary
from service.dataset.nodes import NodeTable
from service.errors import InvalidInputError


def model_communities(
    model: StoredModel, k: int | None = None, seed: int = 0, labels_from: StoredModel | None = None
) -> CommunitySummary:
    """With `labels_from`, that model is clustered and its labels are applied to `model`, node by name."""
    source = labels_from or model
    check_community_count(k, source.summary.nodes, "k")
    found = find_communities(source.mean_baseline, k, seed)
    membership = dict(zip(source.summary.nodes.labels, found.labels.tolist(), strict=True))
    communities = apply_membership(membership, model.summary.nodes, "labels_from")
    nodes, labels = model.summary.nodes.labels, communities.labels.tolist()
    return CommunitySummary(
        k=communities.k,
        nodes=nodes,
        labels=labels,
        order=communities.order.tolist(),
        membership=dict(zip(nodes, labels, strict=True)),
        connectivity=_connectivity(model, communities),
    )


def requested_communities(
    wanted: int | str | Mapping[str, int] | None, nodes: NodeTable
) -> list[str] | int | None:
    """Each node's community by name, or how many to find, or None to let the data decide."""
    if isinstance(wanted, int):
        check_community_count(wanted, nodes, "communities")
        return wanted
    if isinstance(wanted, Mapping):
        return list(map(str, apply_membership(wanted, nodes, "communities").labels.tolist()))
    return communities_of(nodes.attributes, wanted)


def check_community_count(k: int | None, nodes: NodeTable, field: str) -> None:
    if k is not None and not 1 <= k <= len(nodes.labels):
        raise InvalidInputError(
            f"{len(nodes.labels)} nodes cannot form {k} communities.",
            field=field,
            remedy=f"Ask for 1 to {len(nodes.labels)}.",
        )


def apply_membership(membership: Mapping[str, int], nodes: NodeTable, field: str) -> Communities:
    labels = np.zeros(len(nodes.labels), dtype=np.int64)
    for label, community in membership.items():
        labels[require_node(nodes, label, field)] = community
    if absent := [nodes.labels[node] for node in np.flatnonzero(labels == 0)]:
        raise InvalidInputError(
            f"These nodes have no community: {quoted(absent)}.",
            field=field,
            remedy="Take the communities from a model with the same nodes.",
        )
    return Communities(labels)


def _connectivity(model: StoredModel, communities: Communities) -> list[list[float | None]]:
    members = (communities.labels == np.unique(communities.labels)[:, None]).astype(float)
    off_diagonal = 1.0 - np.eye(len(communities.labels))
    totals = members @ (model.predictor.family.mean(model.mean_baseline) * off_diagonal) @ members.T
    counts = members @ off_diagonal @ members.T
    return list(np.where(counts > 0, totals / np.maximum(counts, 1), np.array(None)).tolist())
