import io
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure
from PIL import Image
from scipy.special import expit, logit

from service.analysis.results.comparison import StoredComparison
from service.report import comparison_figures, model_figures, model_report, pages, render_figure
from service.report.plots.style import SETTINGS, shorten
from tests.service.report.cohorts import AGES, BRAIN, LABELS, networks
from tests.service.report.reading import drawn

OFF_DIAGONAL = ~np.eye(len(LABELS), dtype=bool)


def node_order(axes):
    names = [shorten(label) for label in LABELS]
    return [names.index(text.get_text()) for text in axes.texts if text.get_text() in names][: len(names)]


def cells(axes, order):
    """A heat map's values, back in the order of the nodes."""
    back = np.argsort(order)
    return axes.images[0].get_array().filled(np.nan)[np.ix_(back, back)]


def test_the_baseline_is_ordered_by_hemisphere_and_community(model):
    axes = drawn(model_figures(model.stored)["baseline"])[0]
    order, tensors = node_order(axes), model.get("/tensors").json()
    expected = expit(np.array(tensors["baseline"]) @ np.mean(tensors["basis"], axis=0))
    assert cells(axes, order)[OFF_DIAGONAL] == pytest.approx(expected[OFF_DIAGONAL])
    keys = [(BRAIN["hemisphere"][node], BRAIN["lobe"][node]) for node in order]
    assert keys == sorted(keys)
    assert {"Left", "Right"} <= {text.get_text() for text in axes.texts}


@pytest.mark.parametrize(
    ("name", "change"),
    [("slopes-age", {"age": 12 + AGES.std(ddof=1)}), ("slopes-site-west", {"site": "west"})],
)
def test_effects_at_chosen_times_are_differences_of_predictions(model, name, change):
    main, *moments, _ = drawn(model_figures(model.stored, times=[0.1, 0.8])[name])
    subject = {"age": 12, "site": "south"}
    before, after = logit(model.predict(subject, subject | change, times=[0.1, 0.8])[:, :, OFF_DIAGONAL])
    for axes, expected in zip(moments, after - before, strict=True):
        assert np.nan_to_num(cells(axes, node_order(main)))[OFF_DIAGONAL] == pytest.approx(expected, abs=1e-4)
        low, high = axes.images[0].get_clim()
        assert low == -high < 0
    assert [axes.get_title() for axes in moments] == ["3 s (<u>faces</u>)", "24 s (shapes)"]


def test_curves_lie_over_the_observed_means_with_events_shaded(model):
    panels = drawn(model_figures(model.stored)["curves-age"])
    (axes,) = [
        axes for axes in panels if "=SUM(A1)" in axes.get_title("left") and "script" in axes.get_title("left")
    ]
    young_dots, young_line, old_dots, old_line = axes.lines
    observed = networks()[np.argsort(AGES), :, 0, 1]
    assert young_dots.get_xdata() == pytest.approx(np.arange(16) * 2)
    assert young_dots.get_ydata() == pytest.approx(observed[:20].mean(axis=0))
    assert old_dots.get_ydata() == pytest.approx(observed[-20:].mean(axis=0))
    for dots, line in [(young_dots, young_line), (old_dots, old_line)]:
        assert np.abs(np.interp(dots.get_xdata(), *line.get_data()) - dots.get_ydata()).mean() < 0.1
    assert [(band.get_x(), band.get_width()) for band in axes.patches] == [(2, 6), (18, 8)]


def test_a_comparison_draws_its_own_numbers_without_its_models(comparison):
    tensors = {name: np.array(values) for name, values in comparison.get("/tensors").json().items()}
    upper = np.triu_indices(len(LABELS), 1)
    arrays = {
        name: np.array([tensors[f"baseline_{name}"][upper], tensors[name][0][upper]])
        for name in tensors
        if f"baseline_{name}" in tensors
    }
    stored = StoredComparison.load(comparison.summary, tensors | arrays)
    charts = comparison_figures(stored, [])
    assert set(charts) == {
        f"{kind}-{term}" for kind in ("distances", "subgraphs") for term in ("baseline", "age")
    }

    observed, permuted, marks, _ = (
        axes.images and axes.images[0].get_array() for axes in drawn(charts["distances-age"])
    )
    for image, name in [(observed, "observed"), (permuted, "permuted_mean")]:
        assert np.sort(image.filled(0).ravel()) == pytest.approx(np.sort(tensors[name].ravel()))
    assert marks.count() == tensors["significant"].sum() > 0

    cloud, _, _, triangle = drawn(charts["subgraphs-age"])[0].lines[:4]
    served = comparison.get("/subgraphs").json()["items"][1]
    assert cloud.get_xdata() == pytest.approx(served["permuted"])
    assert triangle.get_xdata() == pytest.approx([served["observed"]])


def test_labels_are_text_in_an_svg_whichever_thread_draws_it(model):
    charts = model_figures(model.stored)
    with ThreadPoolExecutor(3) as threads:
        (svg,) = set(threads.map(lambda _: render_figure(charts, "baseline", "svg"), range(3)))
    root = ElementTree.fromstring(svg)
    assert {shorten(label) for label in LABELS} <= set(root.itertext())
    assert not [element for element in root.iter() if "script" in element.tag]


def test_the_api_serves_a_figure_by_name_and_explains_a_wrong_one(model):
    image = Image.open(io.BytesIO(model.get("/figures/circle-age", format="png").content))
    assert (image.format, image.width) == ("PNG", 2880)
    assert b"15 s" in model.get("/figures/circle-age", times=[0.5]).content
    wrong = model.http.get(f"{model.path}/figures/circle-height")
    assert wrong.status_code == 404
    assert "circle-age" in wrong.text


def test_figures_that_do_not_fit_are_named_instead(model, monkeypatch):
    monkeypatch.setattr(pages, "_MOST_PICTURES", 2)
    page = model_report(replace(model.stored, tuning_path=[]))
    assert page.count("<img") == 2
    assert 'id="figure-pairs-age"' in page
    assert "curves-age, slopes-age, circle-age and brain-age" in page


def test_a_page_drops_pictures_to_stay_within_its_size(model, monkeypatch):
    images = dict.fromkeys(model_figures(model.stored), b" " * 300_000)
    monkeypatch.setattr(pages, "_PAGE_BYTES", 1_500_000)
    page = model_report(model.stored, images=images)
    assert page.count("<img") == 3
    assert len(page.encode()) < 1_550_000


@pytest.mark.parametrize("name", ["slopes-age", "circle-age"])
def test_a_png_looks_as_matplotlib_itself_would_draw_it(model, name):
    chart, usual = model_figures(model.stored)[name], io.BytesIO()
    with rc_context(SETTINGS), warnings.catch_warnings(action="ignore"):
        chart.draw(figure := Figure())
        figure.savefig(usual, format="png", dpi=300)
    ours, theirs = (Image.open(file).convert("RGB") for file in (io.BytesIO(chart.render("png")), usual))
    assert ours.info["dpi"] == pytest.approx((300, 300), abs=0.01)
    # Over squares as large as a letter, since kerning and hinting move letters a little.
    ours, theirs = (np.array(image.resize((60, 50), Image.Resampling.BOX), int) for image in (ours, theirs))
    assert np.abs(ours - theirs).max() < 40
    assert ours.sum() == pytest.approx(theirs.sum(), rel=0.002)


def test_pairs_of_communities_show_their_own_tests(model):
    matrix, _, nodes = drawn(model_figures(model.stored)["pairs-age"])
    tests = model.get("/tests").json()["covariates"][0]
    printed = [text.get_text() for text in matrix.texts if text.get_text().startswith("p = ")]
    assert sorted(printed) == sorted(f"p = {pair['p']:.3f}" for pair in tests["pairs"])
    outlined = np.count_nonzero(matrix.collections[0].get_linewidths())
    assert outlined == sum(pair["p"] <= 0.05 for pair in tests["pairs"]) > 0
    assert [text.get_text() for text in nodes.texts] == [shorten(own["node"], 24) for own in tests["nodes"]]


def test_estimates_are_those_of_the_edge_table(model):
    (axes,) = drawn(model_figures(model.stored)["estimates-age"])
    listed = model.stored.edge_table().where("age").take(slice(2)).columns
    intervals, dots = axes.collections
    assert np.array(intervals.get_segments())[:2, :, 0] == pytest.approx(
        np.c_[listed["lower"], listed["upper"]]
    )
    assert np.array(dots.get_offsets())[:2, 0] == pytest.approx(listed["estimate"])


def test_bands_are_the_models_own(adaptive):
    charts, predictor = model_figures(adaptive.stored), adaptive.stored.predictor
    observed, step = adaptive.stored.observed(0), adaptive.stored.effect_scale(0)
    lower, upper = predictor.predict_interval(observed.design[:1], None, observed.edges[:1])
    joint = np.array(predictor.effect_bands(0, observed.edges[:1])) * step
    for name, bounds in ("curves-age", [lower, upper]), ("effect-curves-age", joint):
        outline = drawn(charts[name])[0].collections[0].get_paths()[0].vertices[:, 1]
        assert np.unique(outline) == pytest.approx(np.unique(bounds))
    assert "pointwise 95%" in charts["curves-age"].caption
    assert "joint 95%" in charts["effect-curves-age"].caption


def test_an_interactions_shape_is_what_the_model_predicts(adaptive):
    panels = drawn(model_figures(adaptive.stored)["response-age-sex"])
    assert panels[0].get_title("left").startswith(f"{LABELS[2]} – {LABELS[3]}")
    for sex, line in zip("FM", panels[0].lines, strict=True):
        ends = [{"age": age, "sex": sex} for age in (AGES.min(), AGES.max())]
        expected = adaptive.predict(*ends, edges=[LABELS[2:4]]).mean(axis=1)[:, 0]
        assert line.get_ydata()[[0, -1]] == pytest.approx(expected, abs=1e-6)
