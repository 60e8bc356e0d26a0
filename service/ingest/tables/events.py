"""A BIDS events table."""

from model_core.design.cells import is_missing, parse_number
from service.dataset.events import Event
from service.dataset.notices import bad_data, listing
from service.ingest.tables.table import Table


def read_events(table: Table) -> list[Event]:
    onset, duration = table.find("onset"), table.find("duration")
    kind = table.find("trial_type", "condition", "event", "type")
    if onset is None or duration is None:
        raise bad_data(
            f"{table.name} has the columns {listing(table.columns)}.",
            "An events table needs onset and duration in seconds, and may have trial_type.",
        )
    events = []
    for row in table.rows:
        start = parse_number(row[onset])
        length = 0.0 if is_missing(row[duration]) else parse_number(row[duration])
        if start is None or length is None or length < 0:
            raise bad_data(
                f"{table.name} has an event with onset {row[onset]!r} and duration {row[duration]!r}.",
                "Give both in seconds; a duration cannot be negative.",
            )
        label = "event" if kind is None or is_missing(row[kind]) else row[kind]
        events.append(Event(onset=start, duration=length, trial_type=label))
    return sorted(events, key=lambda event: event.onset)
