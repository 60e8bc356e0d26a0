"""The fitted times as a reader knows them, and the few moments that figures show."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from model_core.arrays import Floats
from service.dataset.events import Event

MOST_MOMENTS = 3
_GRID = 120


class Moment(NamedTuple):
    time: float  # in [0, 1]
    title: str


@dataclass(frozen=True)
class Timeline:
    """With an `axis_name`, it is the range of a covariate instead."""

    times: Floats
    seconds: Floats | None = None
    events: Sequence[Event] = ()
    axis_name: str = ""

    @property
    def axis(self) -> Floats:
        return self.times if self.seconds is None else self.seconds

    @property
    def grid(self) -> Floats:
        """Times that are close enough for a smooth curve, and include the fitted ones."""
        return np.union1d(self.times, np.linspace(self.times[0], self.times[-1], _GRID))

    @property
    def label(self) -> str:
        time = "Time (0 = first network, 1 = last)" if self.seconds is None else "Time (s)"
        return self.axis_name or time

    @property
    def visible_events(self) -> list[Event]:
        """Events are given in seconds, so they can be placed only on a timeline that has them."""
        if self.seconds is None or len(self.seconds) == 1:
            return []
        first, last = self.seconds[0], self.seconds[-1]
        return [
            event for event in self.events if event.onset <= last and event.onset + event.duration >= first
        ]

    def name(self, time: float) -> str:
        if self.seconds is None:
            return f"t = {time:.2f}"
        second = float(np.interp(time, self.times, self.seconds))
        during = [e.trial_type for e in self.events if e.onset <= second <= e.onset + e.duration]
        return f"{round(second, 1):g} s" + (f" ({during[0]})" if during else "")

    def moments(self, chosen: Sequence[float] | None = None) -> list[Moment]:
        """The chosen times; else the middles of the longest events, one of a kind; else evenly spread."""
        times = self._default_times() if chosen is None else chosen
        return [Moment(float(time), self.name(time)) for time in times]

    def _default_times(self) -> list[float]:
        longest = {event.trial_type: event for event in sorted(self.visible_events, key=lambda e: e.duration)}
        events = sorted(longest.values(), key=lambda event: -event.duration)[:MOST_MOMENTS]
        wanted = [event.onset + event.duration / 2 for event in events]
        wanted += list(np.quantile(self.axis, [0.5, 0.15, 0.85]))
        nearest = dict.fromkeys(int(np.abs(self.axis - value).argmin()) for value in wanted)
        return [float(self.times[index]) for index in sorted(list(nearest)[:MOST_MOMENTS])]
