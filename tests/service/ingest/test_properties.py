import tempfile
from functools import cache

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from service.errors import ServiceError
from tests.service.ingest.lab import (
    IDS,
    LABELS,
    WINDOWS,
    Lab,
    as_bytes,
    assert_reads,
    cifti,
    edge_table,
    hdf5,
    mat5,
    mat73,
    netcdf3,
    npz,
    per_subject,
    r_file,
    random_networks,
    random_series,
    saved,
    tarred,
    text,
    values,
    zarr_files,
    zipped,
)
from tests.service.ingest.test_tables import CLEAN, FORMS

ROWS = ["subject", "time", "node", "node"]
# Each form, and the axes that it is written in where the file itself cannot say.
NETWORK_FORMS = {
    "npy": (lambda y: ("a.npy", as_bytes(y)), ROWS),
    "npz": (lambda y: npz(networks=y), ROWS),
    "zarr2": (lambda y: ("a.zip", zipped(zarr_files(2, networks=y))), ROWS),
    "zarr3": (lambda y: ("a.zip", zipped(zarr_files(3, networks=y))), ROWS),
    "mat5": (lambda y: ("a.mat", mat5(A=y.transpose(2, 3, 1, 0))), ["node", "node", "time", "subject"]),
    "mat73": (lambda y: ("a.mat", mat73(A=y.transpose(2, 3, 1, 0))), ["node", "node", "time", "subject"]),
    "rds": (
        lambda y: ("a.rds", r_file(y.transpose(0, 2, 3, 1), compression=None)),
        ["subject", "node", "node", "time"],
    ),
    "hdf5": (lambda y: ("a.h5", hdf5(networks=y)), ROWS),
    "netcdf": (lambda y: ("a.nc", netcdf3(xr.Dataset({"networks": (list("abcd"), y)}))), ROWS),
    "edges": (lambda y: ("a.csv", edge_table(y, list("abcd"), list("uvwxyz")).encode()), None),
    "tar": (lambda y: ("a.tar", tarred({f"sub-{row}.npy": one for row, one in enumerate(y)}, "w")), ROWS[1:]),
}
SERIES_FORMS = {
    "tsv": lambda one: text(one, LABELS[: one.shape[1]]).encode(),
    "txt": lambda one: saved(np.savetxt, one),
    "1D": lambda one: text(one, [f"#{label}" for label in LABELS[: one.shape[1]]], ",").encode(),
    "npy": as_bytes,
    "mat": lambda one: mat5(ROISignals=one),
    "ptseries.nii": lambda one: cifti(one, LABELS[: one.shape[1]]),
}


def examples(count):
    return settings(max_examples=count, derandomize=True, deadline=None, database=None)


@st.composite
def cohorts(draw):
    shape = [draw(st.integers(1, 4)), draw(st.integers(1, 5)), *[draw(st.integers(2, 6))] * 2]
    generator = np.random.default_rng(draw(st.integers(0, 99)))
    networks = generator.integers(draw(st.sampled_from([2, 9, 70_000])), size=shape) / draw(
        st.sampled_from([1, -8])
    )
    networks[generator.random(shape) < draw(st.sampled_from([0, 0.2]))] = np.nan
    networks[0, 0, 0, 1] = 0
    directed = draw(st.booleans())
    if not directed:
        networks = np.where(np.tri(shape[2], dtype=bool), networks.swapaxes(2, 3), networks)
    return np.where(np.eye(shape[2]), 0, networks), directed


@pytest.mark.parametrize("form", NETWORK_FORMS)
@examples(6)
@given(cohort=cohorts())
def test_any_networks_in_any_form_read_back_the_same(form, cohort):
    (networks, directed), (write, axes) = cohort, NETWORK_FORMS[form]
    with tempfile.TemporaryDirectory() as folder:
        np.testing.assert_equal(
            values(Lab(folder).upload(write(networks), axes=axes, directed=directed)), networks
        )


@pytest.mark.parametrize("form", SERIES_FORMS)
@examples(5)
@given(
    subjects=st.integers(1, 3), volumes=st.integers(10, 25), nodes=st.integers(3, 5), lost=st.integers(0, 5)
)
def test_any_series_in_any_form_read_back_the_same(form, subjects, volumes, nodes, lost):
    series = random_series(subjects, volumes, nodes)
    series[0, :, lost : lost + 1] = np.nan
    files = per_subject(series, f"{{}}.{form}", SERIES_FORMS[form], IDS[:subjects])
    with tempfile.TemporaryDirectory() as folder:
        cohort = Lab(folder).upload(files, **WINDOWS)
    assert np.array_equal(cohort.array("timeseries")[:], series.astype(np.float32), equal_nan=True)
    assert_reads(cohort, series)


@cache
def intact(form):
    """The part that is to be damaged, its name and its bytes."""
    if form in NETWORK_FORMS:
        return "data", *NETWORK_FORMS[form][0](random_networks().astype(float))
    if form in SERIES_FORMS:
        return "data", f"a.{form}", SERIES_FORMS[form](random_series()[0])
    role, _, kind = form.partition(" ")
    return role, "table", as_bytes(FORMS.get(kind, CLEAN))


def harmed(content, cut, changes):
    damaged = bytearray(content)
    for place, byte in changes:
        damaged[place * 7919 % len(content)] = byte
    return bytes(damaged[: None if cut is None else cut * 7919 % len(content)])


DAMAGE = st.tuples(
    st.none() | st.integers(0, 10**6),
    st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), max_size=6),
)
DAMAGED_FORMS = [
    *(NETWORK_FORMS | SERIES_FORMS),
    "covariates",
    "covariates workbook",
    "covariates JSON records",
    "nodes",
]


def survives(data, **parts):
    """Damage that no format can detect, such as a changed digit, may still give a dataset."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            return Lab(folder).upload(data, **parts).summary.n_subjects > 0
        except ServiceError as error:
            return error.status in (413, 422) and bool(error.remedy) and folder not in str(error)


@pytest.mark.parametrize("form", DAMAGED_FORMS)
@examples(8)
@given(damage=DAMAGE)
def test_damaged_bytes_give_our_error(form, damage):
    role, name, content = intact(form)
    parts = {
        "data": npz(networks=random_networks(nodes=3), subject_ids=IDS),
        role: (name, harmed(content, *damage)),
    }
    assert survives(**parts)


@pytest.mark.parametrize("version", [2, 3])
@examples(10)
@given(damage=DAMAGE, choice=st.integers(0, 99))
def test_a_damaged_store_in_a_sound_archive_gives_our_error(version, damage, choice):
    files = zarr_files(version, {"subject_ids": IDS}, networks=random_networks())
    name = sorted(files)[choice % len(files)]
    assert survives(files | {name: harmed(files[name], *damage)})
