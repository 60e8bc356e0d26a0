"""Where the server is, and which key opens it."""

import os
from pathlib import Path
from urllib.parse import urlsplit

from dnetreg._errors import AccessError, InvalidInputError
from dnetreg._files import StrPath


def find_url(url: str | None) -> str:
    # For a Service named dnetreg, Kubernetes sets this variable to tcp://HOST:PORT.
    port = os.environ.get("DNETREG_PORT", "")
    local = f"http://127.0.0.1:{port if port and '://' not in port else 8000}"
    url = (url or os.environ.get("DNETREG_URL") or local).strip()
    if not _is_web_address(url):
        raise InvalidInputError(
            f"{url!r} is not a server's address.",
            remedy="Write it as http://127.0.0.1:8000 or https://host/path.",
        )
    return url.rstrip("/")


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def is_loopback(url: str) -> bool:
    return urlsplit(url).hostname in ("localhost", "127.0.0.1", "::1")


def find_key(api_key: str | None, url: str, data_dir: StrPath | None) -> str:
    key = (api_key or os.environ.get("DNETREG_API_KEY") or _key_on_file(url, data_dir)).strip()
    if not (key and key.isascii() and key.isprintable()):
        raise AccessError("The API key is not one line of ASCII text.", remedy="Copy it again.")
    return key


def _key_on_file(url: str, data_dir: StrPath | None) -> str:
    """The local server's key goes to another host only when its folder is named in the call."""
    if data_dir is None and not is_loopback(url):
        raise AccessError(f"There is no API key for {url}.", remedy="Set DNETREG_API_KEY.")
    file = Path(data_dir or os.environ.get("DNETREG_DATA_DIR") or "dnetreg-data").expanduser() / "api-key"
    try:
        return file.read_text(errors="replace")
    except OSError as error:
        raise AccessError(
            f"There is no API key: {file} cannot be read ({error.strerror}).",
            remedy="Start `dnetreg serve` in this folder, or set DNETREG_DATA_DIR or DNETREG_API_KEY.",
        ) from None
