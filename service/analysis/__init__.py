"""From a stored dataset to a stored result. Nothing here knows of SQL or HTTP."""
