"""Reading a page, and working its predicted network, as a reader would."""

import pytest
from matplotlib import rc_context
from matplotlib.figure import Figure

from service.report.plots.style import SETTINGS


def figures(page):
    return set(page.eval_on_selector_all("figure:has(img)", "all => all.map(figure => figure.dataset.name)"))


def words(page, selector):
    return " ".join(page.inner_text(selector).split())


def rows(page, selector):
    return page.eval_on_selector_all(
        f"{selector} tr:has(td)", "all => all.map(row => [...row.cells].map(cell => cell.textContent.trim()))"
    )


def figure_in(cell):
    return float(cell.replace("−", "-").replace(",", ""))


def drawn(chart):
    with rc_context(SETTINGS):
        chart.draw(figure := Figure())
    return figure.axes


def choose(page, time, subject):
    if page.is_visible("#time"):
        page.fill("#time", str(time))
    for name, value in subject.items():
        control = page.locator(f"[data-covariate={name}]")
        if isinstance(value, str):
            control.select_option(label=value)
        else:
            control.fill(str(value))


def shown_mean(page, source, target):
    page.select_option("#source", label=source)
    page.select_option("#target", label=target)
    return float(page.get_attribute("#mu", "data-exact"))


def assert_predicts_as_the_api(page, model, subject, time, pairs):
    choose(page, time, subject)
    expected = model.predict(subject, edges=pairs)[0, time]
    # The page carries slopes in single precision.
    assert [shown_mean(page, *pair) for pair in pairs] == pytest.approx(expected, rel=1e-5, abs=1e-6)
