import h5py
import numpy as np
import pytest
from scipy.sparse import csc_array

from tests.service.ingest.lab import (
    IDS,
    LABELS,
    WINDOWS,
    assert_reads,
    cells,
    fisher_z,
    mat5,
    mat73,
    noticed,
    per_subject,
    r_file,
    random_networks,
    random_series,
    values,
)

SERIES, OTHER = random_series(), random_series(seed=1)
COUNTS = random_networks(high=9).astype(float)
BY_CONDITION = cells([one for pair in zip(OTHER, SERIES, strict=True) for one in pair]).reshape(3, 2)


@pytest.mark.parametrize(
    "file",
    [
        ("a.mat", mat5(signals=BY_CONDITION)),
        ("a.mat", mat73(signals=BY_CONDITION)),
        ("a.mat", mat5(signals=cells([cells(list(row)) for row in BY_CONDITION]))),
        ("a.RData", r_file({"signals": [list(row) for row in BY_CONDITION]}, "rda")),
    ],
)
def test_subjects_by_conditions_ask_for_a_column(lab, file):
    lab.refusal(file, "3 x 2 cell array", '{"variable": "signals{:,1}"}')
    assert_reads(lab.upload(file, variable="signals{:,2}", **WINDOWS), SERIES)
    lab.refusal(file, "signals{:,3}", "3 x 2", variable="signals{:,3}")


def test_conditions_by_subjects_are_chosen_by_row(lab):
    file = ("a.mat", mat5(signals=BY_CONDITION.T))
    assert_reads(lab.upload(file, variable="signals{2, :}", **WINDOWS), SERIES)


def test_a_matrix_of_structs_is_not_flattened_into_subjects(lab):
    structs = np.empty((3, 2), [("ts", object)])
    structs["ts"] = BY_CONDITION
    lab.refusal(("a.mat", mat5(study=structs)), "3 x 2")
    assert_reads(lab.upload(("a.mat", mat5(study=structs)), variable="ts{:,2}", **WINDOWS), SERIES)


def test_subjects_by_conditions_by_windows(lab):
    grid = cells(list(np.stack([0 * COUNTS, COUNTS], 1).reshape(-1, 5, 5))).reshape(3, 2, 4)
    lab.refusal(("a.mat", mat5(A=grid)), "3 x 2")
    assert np.array_equal(values(lab.upload(("a.mat", mat5(A=grid)), variable="A{:,2}")), COUNTS)


def test_an_empty_cell_is_named(lab):
    grid = BY_CONDITION.copy()
    grid[1, 0] = np.empty((0, 0))
    lab.refusal(("a.mat", mat5(signals=grid)), "cells 2", variable="signals{:,1}")


def test_windows_by_subjects(lab):
    file = ("a.mat", mat5(A=cells(list(COUNTS.reshape(-1, 5, 5))).reshape(3, 4).T))
    assert np.array_equal(values(lab.upload(file, axes=["time", "subject", "node", "node"])), COUNTS)
    assert np.array_equal(values(lab.upload(file, covariates="age\n1\n2\n3")), COUNTS)


def sparse73(networks):
    def edit(file):
        references = []
        for number, matrix in enumerate(map(csc_array, networks)):
            group = file.create_group(f"#refs#/sparse{number}")
            group.attrs["MATLAB_sparse"] = len(networks[0])
            group["data"], group["ir"], group["jc"] = matrix.data, matrix.indices, matrix.indptr
            references.append([group.ref])
        file.create_dataset("FCM/Matrix", data=references, dtype=h5py.ref_dtype)

    return mat73(edit)


@pytest.mark.parametrize(
    "write",
    [lambda one: mat5(FCM={"Matrix": cells(list(map(csc_array, one))), "variance": one.var(0)}), sparse73],
)
def test_a_subjects_cells_of_networks_are_its_windows(lab, write):
    counts = random_networks(high=9, directed=True).astype(float)
    assert np.array_equal(values(lab.upload(per_subject(counts, "{}.mat", write))), counts)
    assert np.array_equal(values(lab.upload(("TV_FCM.mat", write(counts[0])))), counts[:1])


def test_a_subjects_cells_of_series_are_runs_to_choose_from(lab):
    files = per_subject(BY_CONDITION, "{}.mat", lambda row: mat5(runs=cells(list(row))))
    lab.refusal(files, '{"variable": "runs{1}"}')
    assert_reads(lab.upload(files, variable="runs{2}", **WINDOWS), SERIES)


def test_a_struct_with_a_field_for_each_subject(lab):
    study = {f"sub0{n}": {"ts": one, "labels": cells(LABELS)} for n, one in enumerate(SERIES, 1)}
    cohort = lab.upload(("a.mat", mat5(study=study)), **WINDOWS)
    assert_reads(cohort, SERIES)
    assert (cohort.subject_ids, cohort.nodes.labels) == (list(study), LABELS)


def conn_series(save, weights):
    def write(one):
        others = {"conditionweights": cells([weights[:, None], np.ones((30, 1))]), "names": cells(LABELS)}
        return save(data=cells(np.hsplit(one, 5)), **others)

    return per_subject(SERIES, "ROI_{}_Condition001.mat", write)


@pytest.mark.parametrize("save", [mat5, mat73])
def test_conn_weights_choose_the_conditions_volumes(lab, save):
    cohort = lab.upload(conn_series(save, np.repeat([0, 0.4, 1.1], 10)), **WINDOWS)
    assert_reads(cohort, SERIES[:, 10:])
    assert cohort.summary.warnings == []


def test_conn_blocks_are_joined_with_a_warning(lab):
    weights = np.repeat([1, -0.1, 1], 10)
    cohort = lab.upload(conn_series(mat5, weights), **WINDOWS)
    assert_reads(cohort, SERIES[:, weights > 0])
    assert noticed(cohort, "Warning", "joined")
    lab.refusal(conn_series(mat5, 0 * weights), "no volume")


def test_conn_results_keep_the_targets_that_are_sources(lab):
    z = fisher_z(SERIES, 30)[:, 0]
    wide = np.concatenate([np.ones((3, 5, 1)), z[:, :, ::-1]], axis=2)
    names = {"names": cells(LABELS), "names2": cells(["Grey Matter", *LABELS[::-1]]), "SE": np.ones((1, 6))}
    files = per_subject(wide, "resultsROI_{}_Condition001.mat", lambda one: mat5(Z=one, **names), IDS)
    for data in files, ("resultsROI_Condition001.mat", mat5(Z=wide.transpose(1, 2, 0), **names)):
        cohort = lab.upload(data)
        np.testing.assert_allclose(values(cohort)[:, 0], z, atol=1e-6)
        assert cohort.nodes.labels == LABELS


def test_conn_results_from_seeds_to_other_regions_are_refused(lab):
    file = mat5(Z=np.ones((2, 3)), names=cells(LABELS[:2]), names2=cells(LABELS[2:]))
    lab.refusal(("resultsROI.mat", file), "do not make a network")
