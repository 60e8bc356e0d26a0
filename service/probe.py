"""A container's health check: `python -m service.probe` exits with 0 if the server beside it is ready."""

import os
import sys
from http.client import HTTPConnection, HTTPException


def is_ready() -> bool:
    # The settings are not loaded, as that takes most of a second. See them for a port that is no number.
    port = os.environ.get("DNETREG_PORT", "")
    # Unlike urllib, this ignores HTTP_PROXY.
    connection = HTTPConnection("127.0.0.1", int(port) if port.isdigit() else 8000, timeout=4)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False


if __name__ == "__main__":
    sys.exit(not is_ready())
