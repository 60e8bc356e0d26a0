"""Writes openapi.json beside this file. Run it after changing a route or a schema."""

import json
from pathlib import Path

from service.api.app import create_app
from service.settings import Settings
from service.storage.facade import Storage

if __name__ == "__main__":
    settings = Settings(root_path="")
    document = create_app(settings, Storage(settings)).openapi()
    text = json.dumps(document, indent=2, ensure_ascii=False)
    Path(__file__).with_name("openapi.json").write_text(f"{text}\n", encoding="utf-8")
