"""From a request's named node sets to edges."""

from collections.abc import Sequence

import numpy as np

from model_core.arrays import Booleans, Integers
from model_core.data.edges import Edges
from model_core.design.cells import level_key
from model_core.inference.groups.rules import subgraph_edges
from service.analysis.requests.bodies import Value
from service.analysis.requests.comparison import NodeSet, PermutationRequest, Subgraph
from service.analysis.requests.values import matching, require_node, unknown_name
from service.analysis.results.communities import apply_membership, check_community_count
from service.dataset.nodes import NodeTable
from service.errors import InvalidInputError

COMMUNITY = "community"
_SIDES = {"left": "L", "lh": "L", "right": "R", "rh": "R"}


def with_communities(nodes: NodeTable, labels: Integers) -> NodeTable:
    attributes = {**nodes.attributes, COMMUNITY: labels.astype(float).tolist()}
    return NodeTable(labels=nodes.labels, attributes=attributes, atlas=nodes.atlas)


def with_given_communities(request: PermutationRequest, nodes: NodeTable) -> NodeTable | None:
    """None when the communities have yet to be found."""
    if isinstance(request.communities, dict):
        return with_communities(nodes, apply_membership(request.communities, nodes, "communities").labels)
    check_community_count(request.communities, nodes, "communities")
    return nodes if request.communities is None and COMMUNITY in nodes.attributes else None


def check_subgraphs(request: PermutationRequest, nodes: NodeTable, edges: Edges) -> None:
    """All that can be known before the communities are."""
    names = [subgraph.name for subgraph in request.subgraphs]
    for name in names:
        if names.count(name) > 1:
            raise InvalidInputError(
                f"Two subgraphs are named {name!r}.", field="subgraphs", remedy="Give each its own name."
            )
    known = with_given_communities(request, nodes)
    if known is None:
        known = NodeTable(labels=nodes.labels, attributes=nodes.attributes | {COMMUNITY: []})
    resolve_subgraphs(request, known, edges)


def resolve_subgraphs(request: PermutationRequest, nodes: NodeTable, edges: Edges) -> list[Integers]:
    """Each subgraph's edges. While the `community` attribute is empty, it matches every node."""
    count = request.communities if isinstance(request.communities, int) else None
    return [
        _edges_of(subgraph, nodes, edges, count, f"subgraphs.{place}")
        for place, subgraph in enumerate(request.subgraphs)
    ]


def _edges_of(subgraph: Subgraph, nodes: NodeTable, edges: Edges, count: int | None, field: str) -> Integers:
    sources = _members(subgraph.nodes, nodes, count, f"{field}.nodes")
    targets = None if subgraph.to is None else _members(subgraph.to, nodes, count, f"{field}.to")
    inside = subgraph_edges(edges, sources, targets)
    if not len(inside):
        raise InvalidInputError(
            f"The subgraph {subgraph.name!r} has no edge.",
            field=field,
            remedy="Choose sets that hold two different nodes between them.",
        )
    return inside


def _members(chosen: NodeSet, nodes: NodeTable, n_communities: int | None, field: str) -> Booleans:
    if isinstance(chosen, list):
        return np.isin(np.arange(len(nodes.labels)), [require_node(nodes, label, field) for label in chosen])
    members = np.ones(len(nodes.labels), dtype=bool)
    for name, wanted in chosen.items():
        attribute, values = name.lower(), wanted if isinstance(wanted, list) else [wanted]
        if attribute not in nodes.attributes:
            raise unknown_name("node attribute", name, nodes.attributes, field)
        if nodes.attributes[attribute]:
            members &= _matches(nodes, attribute, values, field)
        else:
            _check_future_communities(values, n_communities, field)
    return members


def _matches(nodes: NodeTable, attribute: str, values: Sequence[Value], field: str) -> Booleans:
    if attribute == "hemisphere":
        values = [_SIDES.get(level_key(value), value) for value in values]
    return matching(nodes.attributes[attribute], values, attribute, field)


def _check_future_communities(values: Sequence[Value], count: int | None, field: str) -> None:
    if count is None:
        raise InvalidInputError(
            "A subgraph names a community, but the request does not say what the communities are.",
            field="communities",
            remedy="Set `communities` to their number, or to the `membership` of a model's communities.",
        )
    matching(range(1, count + 1), values, COMMUNITY, field)
