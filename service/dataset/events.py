"""What happened during the run, for shading plots."""

from pydantic import BaseModel


class Event(BaseModel):
    """In seconds from the start of the first volume."""

    onset: float
    duration: float
    trial_type: str
