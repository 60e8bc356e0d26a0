"""What a method is given to solve."""

from typing import Any, NamedTuple

from model_core.arrays import Networks, Progress
from model_core.data.cohort import Cohort
from model_core.data.statistics import Statistics
from model_core.data.subject_means import SubjectMeans
from model_core.design.columns import ColumnGroups
from model_core.design.scaling import Scaling
from model_core.inference.permutations import Blocks


class FitInputs(NamedTuple):
    """The scaled X is `statistics.design[:, 1:]`.

    A refit from statistics has only the first four, and may have a fitted `start` that lends its tuning.
    `cohort` is there for a method that `keeps_subjects`, and `test` for one that selects by the edge test.
    """

    statistics: Statistics
    scaling: Scaling
    groups: ColumnGroups
    progress: Progress
    networks: Networks | None = None
    subject_means: SubjectMeans | None = None
    cohort: Cohort | None = None
    blocks: Blocks | None = None
    test: Any = None
    start: Any = None
