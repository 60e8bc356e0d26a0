"""A first pass over uploaded networks, to learn their family and direction before any is stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from service.dataset.notices import Notices, bad_data, needs_option
from service.dataset.options import Family
from service.ingest.assembly.symmetry import Filling, disagreements, filling

LARGEST_WEIGHT = float(np.finfo(np.float32).max)
LARGEST_COUNT = 2**32 - 2
CORRELATION_SLACK = 1e-3
FAMILY_VALUES = {"bernoulli": "0 or 1", "poisson": "whole numbers from 0", "gaussian": "any numbers"}


@dataclass
class Survey:
    labels: list[str]
    correlations: bool
    fillings: list[Filling] = field(default_factory=list)
    ruled_out: dict[str, str] = field(default_factory=dict)
    asymmetry: str | None = None
    largest: float = 0

    def add(self, subject: str, networks: NDArray[Any]) -> None:
        """(T, n, n), with a zero diagonal."""
        low, high = float(np.fmin.reduce(networks, axis=None)), float(np.fmax.reduce(networks, axis=None))
        self.largest = max(self.largest, high)
        if max(-low, high) > LARGEST_WEIGHT:
            cell = self._cell(subject, networks, np.abs(networks.astype(float)) > LARGEST_WEIGHT)
            raise bad_data(f"No family can have these values: {cell}.", "Write NaN where an edge is unknown.")
        if self.correlations and max(-low, high) > 1 + CORRELATION_SLACK:
            cell = self._cell(subject, networks, np.abs(networks) > 1 + CORRELATION_SLACK)
            raise needs_option(
                "kind",
                f"The values go beyond 1, so they look like Fisher z, not correlations: {cell}.",
                'Use {"kind": "networks"}; a threshold then applies to the values as they are.',
            )
        self._rule_out_families(subject, networks, low, high)
        self.fillings.append(filling(networks))
        if self.asymmetry is None and self.fillings[-1] not in (Filling.SYMMETRIC, Filling.EMPTY):
            differing = disagreements(networks)
            if differing.any():
                self.asymmetry = (
                    f"{self._cell(subject, networks, differing)}, and another value the other way"
                )

    def _rule_out_families(self, subject: str, networks: NDArray[Any], low: float, high: float) -> None:
        if "poisson" in self.ruled_out:
            return
        fractions = networks.dtype.kind == "f" and (networks > np.floor(networks)).any()
        if "bernoulli" not in self.ruled_out and (fractions or low < 0 or high > 1):
            odd = (networks != 0) & (networks != 1) & (networks == networks)
            self.ruled_out["bernoulli"] = self._cell(subject, networks, odd)
        if fractions or low < 0 or high > LARGEST_COUNT:
            values = networks.astype(float)
            odd = (values < 0) | (values > LARGEST_COUNT) | (values > np.floor(values))
            self.ruled_out["poisson"] = self._cell(subject, networks, odd)

    def _cell(self, subject: str, networks: NDArray[Any], where: NDArray[np.bool_]) -> str:
        time, source, target = np.unravel_index(where.argmax(), where.shape)
        return (
            f"subject {subject} has {float(networks[time, source, target]):g} at time {time + 1} "
            f"of {len(networks)} "
            f"on the edge {self.labels[source]} - {self.labels[target]}"
        )

    def family(self, declared: Family | None, notices: Notices) -> Family:
        families: tuple[Family, ...] = ("bernoulli", "poisson", "gaussian")
        inferred = next(family for family in families if family not in self.ruled_out)
        if declared in self.ruled_out:
            raise needs_option(
                "family",
                f"The {declared} family takes {FAMILY_VALUES[declared]}, but {self.ruled_out[declared]}.",
                f"Correct the values (NaN is missing), set a threshold, or use the {inferred} family.",
            )
        if declared is None:
            narrower = families[families.index(inferred) - 1]
            example = f" (not {narrower}: {self.ruled_out[narrower]})" if narrower in self.ruled_out else ""
            notices.add(f"The family is {inferred}{example}; the option family overrides this.")
        return declared or inferred

    def storage_type(self) -> DTypeLike:
        """The narrowest type that leaves its largest value free to mark missing cells."""
        if "poisson" in self.ruled_out:
            return np.float32
        return np.min_scalar_type(int(self.largest) + 1)

    def mirroring(self, directed: bool | None, notices: Notices) -> list[Filling] | None:
        """How to make each subject's matrices symmetric, or None for directed networks."""
        triangles = {Filling.UPPER, Filling.LOWER}.intersection(self.fillings)
        # Sparse directed counts can be triangular by chance, now one way and now the other; weights cannot.
        by_chance = len(triangles) == 2 and "poisson" not in self.ruled_out and directed is None
        asymmetric = Filling.ASYMMETRIC in self.fillings or (by_chance and self.asymmetry is not None)
        if asymmetric and directed is False:
            raise needs_option(
                "directed",
                f"The networks are not symmetric: {self.asymmetry}.",
                "Make them symmetric, fill one triangle only, or leave the option directed out.",
            )
        if directed is None and asymmetric:
            notices.add(f"The networks are directed: {self.asymmetry}.")
        if directed or asymmetric:
            return None
        if triangles:
            sides = " or ".join(sorted(triangle.value for triangle in triangles))
            notices.add(f"Only the {sides} triangle is filled, so it was mirrored as undirected.")
        usual = triangles.pop() if len(triangles) == 1 else Filling.SYMMETRIC
        return [usual if filled is Filling.EMPTY else filled for filled in self.fillings]
