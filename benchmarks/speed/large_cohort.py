"""A large simulated cohort whose networks are like real ones: of high rank, and dependent in time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from model_core.arrays import Array

N_SUBJECTS, N_REGIONS, N_VOLUMES = 289, 293, 380
_N_SOURCES = 60


def participants() -> pd.DataFrame:
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{number:03}" for number in range(N_SUBJECTS)],
            "age": rng.uniform(9, 16, N_SUBJECTS).round(1),
            "sex": rng.choice(["F", "M"], N_SUBJECTS),
        }
    )


def series() -> Iterator[Array]:
    """(volume, region) for each participant: smooth sources of many sizes, partly driven by one film.

    Age changes the strength of every source a little, and sex that of a few.
    """
    rng, table = np.random.default_rng(1), participants()
    places = rng.random((N_REGIONS, 3))
    distances = np.linalg.norm(rng.random((_N_SOURCES, 1, 3)) - places, axis=2)
    maps = np.exp(-((distances / rng.uniform(0.15, 0.35, (_N_SOURCES, 1))) ** 2))
    maps = np.vstack([np.full(N_REGIONS, 0.5), maps])
    film = _slow(rng, len(maps))
    by_age, by_sex = rng.normal(scale=0.08, size=len(maps)), 0.2 * (rng.random(len(maps)) < 0.1)
    for age, sex in zip((table.age - table.age.mean()) / table.age.std(), table.sex == "M", strict=True):
        strengths = np.exp(age * by_age + sex * by_sex + rng.normal(scale=0.2, size=len(maps)))
        own_maps = strengths[:, None] * maps * rng.lognormal(sigma=0.3, size=maps.shape)
        sources = 0.4 * film + _slow(rng, len(maps))
        yield (sources @ own_maps + 0.5 * _slow(rng, N_REGIONS)).astype(np.float32)


def _slow(rng: np.random.Generator, count: int) -> Array:
    return np.asarray(lfilter([0.6], [1, -0.8], rng.normal(size=(N_VOLUMES, count)), axis=0))
