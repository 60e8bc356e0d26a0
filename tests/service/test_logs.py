import json
import logging
import sys

import pytest

from service.logs import JsonFormatter, TextFormatter


@pytest.fixture
def record():
    try:
        float("".join(["sub-", "0042"]))
    except ValueError:
        details = {
            "msg": "job failed",
            "levelname": "WARNING",
            "path": "two\nlines",
            "exc_info": sys.exc_info(),
        }
    return logging.makeLogRecord(details)


def test_an_entry_has_its_fields_and_the_place_of_its_exception(record):
    entry = json.loads(JsonFormatter().format(record))
    assert (entry["level"], entry["message"], entry["path"]) == ("warning", "job failed", "two\nlines")
    assert entry["exception"] == "ValueError"
    assert entry["frames"][0].endswith("in record")


@pytest.mark.parametrize("formatter", [JsonFormatter(), TextFormatter()])
def test_an_entry_is_one_line_without_the_exception_message(record, formatter):
    line = formatter.format(record)
    assert "ValueError" in line
    assert "\n" not in line
    assert "sub-0042" not in line
