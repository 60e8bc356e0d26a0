"""`dnetreg predict`: each format, read back by another library."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray
from scipy.io import loadmat

TABLE = "participant_id;Sex;Age;site\n007;F;12;a\n=1+1;m;10,5;b\nkim;F;13;\n"
SUBJECTS = [{"age": 12, "sex": "F"}, {"age": 10.5, "sex": "M"}, {"age": 13, "sex": "F"}]
IDS = ["007", "=1+1", "kim"]
NODES = [f"node_{number}" for number in range(1, 9)]


@pytest.fixture
def predict(dnetreg, model, monkeypatch):
    monkeypatch.setattr("dnetreg._cli.fitted.predict.BATCH_CELLS", 2 * 15 * 8 * 8)
    Path("new.csv").write_text(TABLE, encoding="utf-16")
    return lambda *words, **options: dnetreg("predict", model.id, "new.csv", "--out", *words, **options)


@pytest.fixture
def expected(model):
    return model.predict(SUBJECTS)


def test_npy(predict, expected):
    predict("mu.npy")

    np.testing.assert_allclose(np.load("mu.npy"), expected)


def test_mat(predict, expected, model):
    predict("mu.mat")
    saved = loadmat("mu.mat", squeeze_me=True)

    np.testing.assert_allclose(saved["mu"], expected)
    assert (list(saved["subject"]), list(saved["source"]), list(saved["time"])) == (IDS, NODES, model.times)


def test_zarr_opens_in_xarray_and_can_be_written_again(predict, expected):
    predict("mu.zarr", "--edge", "node_1,node_5", "--times", "0")
    predict("mu.zarr")
    mu = xarray.open_zarr("mu.zarr", consolidated=False, chunks=None)["mu"]

    np.testing.assert_allclose(mu, expected)
    np.testing.assert_allclose(mu.sel(subject="kim", source="node_1", target="node_5"), expected[2, :, 0, 4])


def test_csv_has_each_edge_once_and_no_formula(predict, expected):
    predict("mu.csv")
    table = pd.read_csv("mu.csv", dtype={"subject": str})
    sources, targets = np.triu_indices(8, 1)

    assert list(table["subject"].unique()) == ["007", "'=1+1", "kim"]
    assert list(table["target"][:28]) == [NODES[target] for target in targets]
    np.testing.assert_allclose(table["mu"], expected[:, :, sources, targets].ravel())


def test_chosen_edges_and_seconds(predict, expected, model):
    predict("mu.csv", "--edge", "node_5,node_1", "--seconds", model.seconds[-1])
    table = pd.read_csv("mu.csv")

    assert table.loc[0, ["time", "source", "target"]].tolist() == [1, "node_5", "node_1"]
    np.testing.assert_allclose(table["mu"], expected[:, -1, 4, 0])


def test_an_exported_model_needs_no_server(offline, model):
    Path("old.tsv").write_text("age\tsex\n80\tF\n")

    result = offline.json("predict", model.export("model.npz"), "old.tsv", "--out", "mu.npy")

    assert list(np.load("mu.npy").shape) == result["shape"] == [1, 15, 8, 8]
    assert "extrapolation" in result["warnings"][0]


def test_a_bad_row_in_a_later_batch_is_named_and_leaves_no_file(predict):
    Path("new.csv").write_text(TABLE + "lee;X;12;a\n")

    result = predict("mu.npy", code=3)

    assert "Row 4 of new.csv (lee)" in result.stderr
    assert "'X'" in result.stderr
    assert [path.name for path in Path().iterdir()] == ["new.csv"]


@pytest.mark.parametrize("out", ["mu.txt", "new.csv", "other.zarr"])
def test_an_unfit_target_is_refused_untouched(predict, out):
    Path("other.zarr/networks").mkdir(parents=True)

    predict(out, code=2)

    assert Path("other.zarr/networks").exists()
    assert Path("new.csv").read_text("utf-16") == TABLE
