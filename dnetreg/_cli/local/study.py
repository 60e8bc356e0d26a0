"""A simulated multi-site study of regional time series, whose true effects are known.

- Age acts on the edge from every second left region to its mirror image, most in the middle of the scan.
- Patients have weaker coupling throughout one community, steadily over time.
- Site and head motion raise or lower every correlation. Patients move more, and most of them were scanned
  where correlations are highest, so an analysis that ignores the two gets the effect of diagnosis wrong.
- Sex does nothing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from model_core.arrays import Booleans, Floats, Integers
from service.dataset.atlases import desikan_killiany

MEAN_AGE, AGE_SD = 12.0, 2.0
AFFECTED_LOBE = "Temporal"


class Site(NamedTuple):
    name: str
    patient_share: float
    gain: float  # on the log scale, of the signal that all regions share


SITES = Site("east", 0.2, -0.15), Site("north", 0.5, 0.0), Site("west", 0.8, 0.15)
_MEDIAN_MOTION, _MOTION_GAIN = 0.12, 0.08
_PATIENT_COUPLING = 0.65
_COMMUNITIES_WITHOUT_ATLAS = 3


class Subject(NamedTuple):
    """`age` and `motion` are standard scores."""

    age: float
    sex: str
    site: Site
    patient: bool
    motion: float

    def row(self) -> dict[str, str]:
        return {
            "age": f"{MEAN_AGE + AGE_SD * self.age:.2f}",
            "sex": self.sex,
            "site": self.site.name,
            "diagnosis": "patient" if self.patient else "control",
            "motion": f"{_MEDIAN_MOTION * np.exp(0.35 * self.motion):.3f}",
        }


def recruit(random: np.random.Generator, n_subjects: int) -> list[Subject]:
    """Sites and sexes take turns, and each site has its share of patients."""
    patient = np.zeros(n_subjects, dtype=bool)
    for first, site in enumerate(SITES):
        own = np.arange(first, n_subjects, len(SITES))
        patient[random.permutation(own)[: round(site.patient_share * len(own))]] = True
    age, motion = random.standard_normal((2, n_subjects))
    motion += 0.8 * (patient - 0.5)
    return [
        Subject(age[row], "FM"[row % 2], SITES[row % len(SITES)], bool(patient[row]), motion[row])
        for row in range(n_subjects)
    ]


def node_labels(n_nodes: int) -> list[str]:
    regions = list(desikan_killiany())
    return regions if n_nodes == len(regions) else [f"node_{number}" for number in range(1, n_nodes + 1)]


@dataclass(frozen=True)
class Brain:
    """The first half of the nodes is the left hemisphere."""

    n_nodes: int

    @cached_property
    def communities(self) -> Integers:
        """Each node's number: its lobe where the nodes are the atlas's. Diagnosis acts on community 0."""
        lobes = [region["lobe"] for region in desikan_killiany().values()]
        if self.n_nodes != len(lobes):
            return np.arange(self.n_nodes) % (self.n_nodes // 2) % _COMMUNITIES_WITHOUT_ATLAS
        names = list(dict.fromkeys([AFFECTED_LOBE, *lobes]))
        return np.array([names.index(lobe) for lobe in lobes])

    @property
    def mirror_pairs(self) -> tuple[Integers, Integers]:
        left = np.arange(0, self.n_nodes // 2, 2)
        return left, left + self.n_nodes // 2

    def age_edges(self) -> Booleans:
        edges, (left, right) = np.zeros((self.n_nodes,) * 2, dtype=bool), self.mirror_pairs
        edges[left, right] = edges[right, left] = True
        return edges

    def diagnosis_edges(self) -> Booleans:
        inside = self.communities == 0
        return np.asarray(np.outer(inside, inside) & ~np.eye(self.n_nodes, dtype=bool))

    def scan(self, random: np.random.Generator, subject: Subject, n_volumes: int) -> Floats:
        """(volume, node). All nodes share a signal, each community another, and mirror pairs noise."""
        time, count = np.linspace(0, 1, n_volumes)[:, None], self.communities.max() + 1
        gain = np.exp(subject.site.gain + _MOTION_GAIN * subject.motion + 0.05 * random.standard_normal())
        coupling = np.exp(0.12 * random.standard_normal(count))
        coupling[0] *= _PATIENT_COUPLING if subject.patient else 1
        strength = coupling * (0.8 + 0.2 * np.sin(2 * np.pi * (time + np.arange(count) / count)))
        common = 0.85 * gain * random.standard_normal((n_volumes, 1))
        signals = common + strength * random.standard_normal((n_volumes, count))
        noise = random.standard_normal((n_volumes, self.n_nodes))
        shared, (left, right) = 0.8 * np.tanh(subject.age) * np.sin(np.pi * time), self.mirror_pairs
        noise[:, right] = shared * noise[:, left] + np.sqrt(1 - shared**2) * noise[:, right]
        return np.asarray(signals[:, self.communities] + noise)

    def injured(self, random: np.random.Generator, series: Floats) -> Floats:
        """The same scan with a quarter of the nodes cut off from all others."""
        series, count = series.copy(), max(1, self.n_nodes // 4)
        series[:, :count] = series.std() * random.standard_normal((len(series), count))
        return series
