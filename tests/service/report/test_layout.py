import numpy as np
import pytest

from service.dataset.events import Event
from service.dataset.nodes import NodeTable
from service.report.layout import NodeLayout
from service.report.timeline import Timeline
from service.report.wording import number, p_value, slugs


def layout_of(communities=(1, 1, 2, 2), **attributes):
    return NodeLayout.of(NodeTable(labels=list("abcd"), attributes=attributes), communities)


@pytest.mark.parametrize(
    ("attributes", "space", "sides"),
    [
        ({"x": [-40, 40, None, 0], "y": [0, 0, 1, 30], "z": [5, 5, 5, 5]}, "brain", "LRMM"),
        ({"x": [40, 140, 60, 120], "y": [90, 80, 170, 30], "z": [50, 50, 70, 90]}, "plane", None),
        ({"x": [-1, 1, 0, 0], "y": [0, 0, 1, -1], "z": [0, 0, 0, 0]}, "plane", None),
        ({"lat": [37.7, 37.8, 37.7, 37.9], "lon": [-122, -122.1, -122.2, -122]}, "map", None),
        ({"x": ["a", "b", "c", "d"], "y": [1, 2, 3, 4], "hemisphere": ["R", "L", None, "L"]}, None, "RLML"),
        ({"hemisphere": ["L"] * 4}, None, None),
    ],
)
def test_only_brain_coordinates_get_a_brain_and_hemispheres(attributes, space, sides):
    layout = layout_of(**attributes)
    assert (layout.positions and layout.positions.space) == space
    assert (layout.sides and "".join(side[0] for side in layout.sides)) == sides


def test_the_hemispheres_mirror_each_other_on_the_circle():
    angles, _ = layout_of(hemisphere=list("LRLR"), lobe=["Temporal", "Temporal", "Frontal", "Frontal"]).ring
    x, y = np.cos(angles), np.sin(angles)
    assert (x[::2] < 0).all()
    assert x[1::2] == pytest.approx(-x[::2])
    assert y[1::2] == pytest.approx(y[::2])


def test_communities_are_in_the_order_of_their_numbers():
    layout = layout_of([10.0, 2.0, None, 2.0])
    assert layout.members == {"2": ["b", "d"], "10": ["a"], "Unassigned": ["c"]}
    assert layout.order.tolist() == [1, 3, 0, 2]


def test_moments_fall_in_the_longest_event_of_each_kind():
    rows = [(0, 4, "rest"), (10, 20, "rest"), (70, 20, "film"), (500, 90, "after the run")]
    events = [Event(onset=onset, duration=duration, trial_type=kind) for onset, duration, kind in rows]
    timeline = Timeline(np.linspace(0, 1, 11), np.linspace(0, 100, 11), events)
    assert [moment.title for moment in timeline.moments()] == ["20 s (rest)", "50 s", "80 s (film)"]
    assert [moment.title for moment in Timeline(np.array([0.0, 1.0])).moments()] == ["t = 0.00", "t = 1.00"]


def test_numbers_are_short_and_never_round_into_significance():
    assert [p_value(p) for p in (0.05, 0.0504, 1 / 1001, 1e-5)] == ["0.050", "0.05040", "0.001", "1.0e−05"]
    assert [number(value) for value in (0, -0.012345, 1234.5)] == ["0", "−0.0123", "1,234"]


def test_figure_names_are_distinct_and_safe_in_a_url():
    assert slugs(["Age (y)", "age/y", "年齢", "3"]) == ["age-y", "age-y-2", "3", "3-4"]
