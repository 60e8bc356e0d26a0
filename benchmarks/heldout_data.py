"""The real data sets of the benchmarks."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.reference import DATA
from model_core import sliding_networks
from model_core.arrays import Array


def abide() -> tuple[pd.DataFrame, Array]:
    """The participants table and binary networks of the resting multi-site cohort, in file order."""
    return _cohort("abide-rest")


def qtab() -> tuple[pd.DataFrame, Array]:
    """Age, sex (1 for male) and binary networks of the adolescents, in file order."""
    rows, networks = _cohort("qtab-movie")
    return pd.DataFrame({"age": rows["age_ses02"], "sex": rows["sex"] == "M"}).astype(float), networks


def qtab_series() -> Array:
    return _series(_files("qtab-movie"))


def bikeshare() -> tuple[pd.DataFrame, Array]:
    """Each day's covariates, and its hourly trips between stations."""
    folder = _folder("bikeshare")
    return pd.read_csv(folder / "sf_days.csv"), np.load(folder / "sf_counts.npz")["counts"]


def _cohort(name: str) -> tuple[pd.DataFrame, Array]:
    files = _files(name)
    table = pd.read_csv(_folder(name) / "participants.tsv", sep="\t", index_col="participant_id")
    rows = table.loc[[file.stem.split("_")[0] for file in files]]
    networks = sliding_networks(_series(files), window=30, step=5, threshold=0.5)
    return rows, networks.astype(np.uint8)


def _files(name: str) -> list[Path]:
    return sorted((_folder(name) / "timeseries").glob("*.npy"))


def _series(files: list[Path]) -> Array:
    return np.stack([np.load(file) for file in files])


def _folder(name: str) -> Path:
    if not (DATA / name).is_dir():
        raise SystemExit(f"{DATA / name} is absent. Point DNETREG_REFERENCE_DATA to the reference data.")
    return DATA / name
