"""The body of a request to compare two groups."""

from typing import Annotated

from pydantic import ConfigDict, Field

from model_core.options import Fraction, PermutationCount
from service.analysis.requests.bodies import (
    AnalysisRequest,
    CommunityCount,
    Membership,
    Name,
    Request,
    Value,
    Values,
)

NodeSet = (
    Annotated[list[Name], Field(min_length=1, max_length=10_000)]
    | Annotated[dict[Name, Value | Values], Field(max_length=20)]
)


class Subgraph(Request):
    """The edges within one set of nodes, or between two."""

    name: Name
    nodes: NodeSet = Field(
        default={},
        description="Node labels, or the attributes that a node must all match, such as "
        '`{"hemisphere": "L", "community": 4}`. Default: every node.',
    )
    to: NodeSet | None = Field(
        default=None,
        description="A second set: the edges between `nodes` and it (from `nodes`, if directed).",
    )


class PermutationRequest(AnalysisRequest):
    """Fit two groups of subjects, and test their difference by permuting the group labels."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [
                {
                    "dataset_id": "the id of a dataset",
                    "covariates": ["age"],
                    "group": "sex",
                    "n_permutations": 100,
                    "subgraphs": [
                        {"name": "left", "nodes": {"hemisphere": "L"}},
                        {"name": "across", "nodes": {"hemisphere": "L"}, "to": {"hemisphere": "R"}},
                    ],
                }
            ]
        }
    )

    group: Name = Field(description="The covariate column that splits the subjects in two.")
    levels: Annotated[list[Value], Field(min_length=2, max_length=2)] | None = Field(
        None, description="The two levels to compare, where `group` has more."
    )
    n_permutations: PermutationCount = Field(100, description="Permutations of the group labels.")
    level: Fraction = Field(
        0.95, description="S marks an edge whose distance exceeds this share of the permuted ones."
    )
    retune: bool = Field(
        False,
        description="Tune the rank anew in every fit. Default: choose it once, from both groups together.",
    )
    subgraphs: list[Subgraph] = Field(
        [Subgraph(name="all")], max_length=100, description="Sets of edges whose mean distance is tested."
    )
    communities: CommunityCount | Membership | None = Field(
        None,
        description="The nodes' `community` attribute: a number for each node label (a model's "
        "`membership`), or how many communities to find in both groups together. "
        "Default: the node table's column of that name.",
    )
