import base64
import csv
import io
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib import colormaps
from PIL import Image

from tests.service.report.cohorts import AGES, LABELS, SCRIPT, SITES, SUBJECT_IDS
from tests.service.report.reading import assert_predicts_as_the_api, choose

PAIRS = [(LABELS[0], LABELS[1]), (LABELS[1], LABELS[0]), (LABELS[6], LABELS[4]), (LABELS[2], LABELS[7])]


def picture(page):
    encoded = page.get_attribute("#matrix", "href").partition(",")[2]
    return np.array(Image.open(io.BytesIO(base64.b64decode(encoded))))


def saved(page, control):
    with page.expect_download() as download:
        page.click(control)
    return download.value.suggested_filename, download.value.path().read_bytes()


def column(page, heading):
    headings = page.locator("#edges th").all_text_contents()
    return page.locator(
        f"#edges tbody tr:visible td:nth-child({headings.index(heading) + 1})"
    ).all_inner_texts()


def test_the_page_predicts_what_the_api_does(page, model):
    for time, age, site in [(0, 9.5, SITES[0]), (7, 15.25, "west"), (15, 30, "south")]:
        assert_predicts_as_the_api(page, model, {"age": age, "site": site}, time, PAIRS)
    assert "age is outside the fitted range" in page.inner_text("#caution")
    page.fill("[data-covariate=age]", "")
    assert "Enter a number for age" in page.inner_text("#caution")


def test_the_slider_and_the_covariates_redraw_the_picture(page, model):
    order = [LABELS.index(label) for label in page.locator("#source option").all_text_contents()]
    top = float(page.locator("g[data-view=mean] text").all_text_contents()[-2])
    pictures = []
    for time, age in [(0, 9), (15, 9), (15, 15)]:
        choose(page, time, {"age": age, "site": "west"})
        mu = model.predict({"age": age, "site": "west"})[0, time][np.ix_(order, order)]
        difference = picture(page).astype(int) - colormaps["viridis"](mu / top, bytes=True)
        assert np.abs(difference[~np.eye(len(order), dtype=bool)]).max() <= 8
        pictures.append(picture(page).tobytes())
    assert len(set(pictures)) == 3
    assert page.inner_text("#time-name") == "30 s"


def test_the_difference_is_drawn_on_the_selected_edges_alone(page, model):
    order = [LABELS.index(label) for label in page.locator("#source option").all_text_contents()]
    page.select_option("#view", "difference")
    selected = np.any(model.get("/tensors").json()["selected"], axis=0)[np.ix_(order, order)]
    assert np.array_equal(picture(page)[..., 3] > 0, selected)

    side = page.locator("#matrix").bounding_box()["width"] / len(order)
    page.click("#matrix", position={"x": 5.5 * side, "y": 2.5 * side})
    assert [page.input_value(end) for end in ("#source", "#target")] == [LABELS[order[2]], LABELS[order[5]]]


def test_the_findings_come_first_and_the_methods_have_the_settings(page, model):
    assert page.get_attribute("section", "id") == "findings"
    assert "not a significance test" in page.inner_text("#reading")
    assert page.locator("#warnings li").all_inner_texts() == model.summary["warnings"]

    methods = page.inner_text("#methods")
    for fact in ("5 B-splines", f"rank {model.summary['rank']} ", "99 draws", "10.1214/24-AOAS1942"):
        assert fact in methods
    assert f"λ = {model.summary['penalty']:g} " in methods


def test_every_figure_is_shown_and_can_be_saved(page, model):
    names = {figure["name"] for figure in model.get("/figures").json()["items"]}
    assert names >= {
        "baseline",
        "tuning",
        "curves-age",
        "test-site",
        "pairs-age",
        "circle-age",
        "brain-site-west",
    }
    shown = page.eval_on_selector_all("figure img", "all => all.filter(image => image.naturalWidth).length")
    assert shown == len(names)

    assert saved(page, "#figure-slopes-age [data-format=svg]") == (
        "slopes-age.svg",
        model.get("/figures/slopes-age").content,
    )
    assert (
        "Edge probability" in ElementTree.fromstring(saved(page, "#explorer [data-format=svg]")[1]).itertext()
    )
    for figure in ("#figure-baseline", "#explorer"):
        name, content = saved(page, f"{figure} [data-format=png]")
        image = Image.open(io.BytesIO(content))
        assert (name[-4:], image.format, image.width) == (".png", "PNG", 2880)
        coloured = np.ptp(np.array(image.convert("RGB")), axis=2) > 30
        assert coloured.mean() > 0.2


@pytest.mark.parametrize("heading", ["Estimate", "Family-wise p"])
def test_the_table_sorts_by_value(page, heading):
    def values():
        return [float(cell.replace("−", "-")) for cell in column(page, heading)]

    before = values()
    page.click(f"#edges th:has-text('{heading}')")
    assert values() == sorted(before)
    page.click(f"#edges th:has-text('{heading}')")
    assert values() == sorted(before, reverse=True) != sorted(before)


def test_labels_stay_text_in_the_page_and_its_csv(page):
    assert page.locator("img:not([alt]), u, option b, td *").count() == 0
    assert page.locator("script").count() == 2
    assert sorted(page.locator("#source option").all_text_contents()) == sorted(LABELS)

    page.fill("#edge-filter", "=sum( </SCRIPT>")
    assert column(page, "Node") == [SCRIPT] * 3

    rows = list(csv.DictReader(io.StringIO(saved(page, "#edges a[download]")[1].decode("utf-8-sig"))))
    assert len(rows) == page.locator("#edges tbody tr").count()
    assert {row["source"] for row in rows} == {"'=SUM(A1)", LABELS[0], *LABELS[2:-1]}


def test_nothing_of_a_single_subject_is_in_the_file(model):
    text = model.report.read_text(encoding="utf-8")
    assert not [subject for subject in SUBJECT_IDS if subject in text]
    # The fitted range is stated, so its two ends are there.
    assert {age for age in AGES if f"{age:.4f}" in text} <= {AGES.min(), AGES.max()}
