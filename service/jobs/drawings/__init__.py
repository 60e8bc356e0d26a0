"""Reports and figures, drawn outside the server's process and then kept."""

from service.jobs.drawings.pool import MEDIA_TYPES, Drawings

__all__ = ["MEDIA_TYPES", "Drawings"]
