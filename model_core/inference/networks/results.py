"""What `edge_test` and `network_test` return."""

from dataclasses import dataclass

from model_core.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class EdgeTest:
    """The evidence that each covariate acts on each edge.

    Arrays have shape (p, n, n), with p-values of 1 on the diagonal. The columns of one term, such as a
    factor's levels, share their values, except in `p_level` and `p_level_fwer`.

    Attributes
    ----------
    statistic : array
        Grows with the evidence, and ranks edges whose p-values tie.
    p : array
        The edge's own p-value, for an edge that was chosen beforehand.
    q : array
        Controls the false discovery rate over one covariate's edges.
    p_fwer : array
        Controls the chance of marking any of one covariate's edges wrongly.
    n_permutations : int
        The number of null draws.
    warnings : list of str
        Covariates that could not be tested, and too few draws or subjects.
    p_varying : array
        Family-wise like `p_fwer`: the effect changes over time, on the link scale.
    p_level, p_level_fwer : array
        `p` and `p_fwer` of this column alone, such as one level against the reference.
    columns : list of str
        The names of the p tested columns.
    """

    statistic: Floats
    p: Floats
    q: Floats
    p_fwer: Floats
    n_permutations: int
    warnings: list[str]
    p_varying: Floats
    p_level: Floats
    p_level_fwer: Floats
    columns: list[str]


@dataclass(frozen=True, eq=False)
class Cluster:
    """Connected edges that all pass the threshold in one direction.

    Attributes
    ----------
    column : int
        The tested column, or the first of a term's columns.
    sign : int
        1 for an increase, -1 for a decrease, and 0 for a term of several columns.
    size : int
        The number of edges.
    p : float
        Family-wise over the covariate's clusters of both signs. It is about the cluster, not any one edge.
    edges : array of shape (size, 2)
        The two nodes of each edge.
    """

    column: int
    sign: int
    size: int
    p: float
    edges: Integers


@dataclass(frozen=True, eq=False)
class NetworkTest:
    """The evidence that each covariate acts on the network, on its communities and on its nodes.

    A statistic is the mean of the edges' squared z, which is about 1 by chance. A direction is the mean of
    their signed z, and 0 for a term of several columns. The columns of one term share their values.

    Attributes
    ----------
    p_whole, whole_statistic : array of shape (p,)
        For all edges together.
    p_node, node_statistic, node_direction : array of shape (p, n)
        For each node's edges. The p-values are family-wise over the nodes.
    p_pair, pair_statistic, pair_direction : array of shape (p, G, G)
        For the edges between two communities, or inside one. The p-values are family-wise over the pairs.
    clusters : list of Cluster
        Covariate by covariate, the largest first.
    communities : array of shape (n,)
        Each node's community, as a place in `community_names`.
    community_names : list of str
        In the order of the pairs' rows and columns.
    columns : list of str
        The names of the p tested columns.
    n_permutations : int
        The number of null draws.
    warnings : list of str
        Covariates that could not be tested, and too few draws or subjects.
    """

    p_whole: Floats
    whole_statistic: Floats
    p_node: Floats
    node_statistic: Floats
    node_direction: Floats
    p_pair: Floats
    pair_statistic: Floats
    pair_direction: Floats
    clusters: list[Cluster]
    communities: Integers
    community_names: list[str]
    columns: list[str]
    n_permutations: int
    warnings: list[str]
