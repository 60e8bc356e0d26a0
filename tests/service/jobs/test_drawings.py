"""Figures drawn in another process, of the model that release 0.1.0 stored."""

import asyncio
import json
import os
from contextlib import closing

import psutil
import pytest

from service.errors import NotFoundError, ServiceError
from service.files import files_under
from service.jobs.drawings import Drawings
from service.settings import Settings
from service.storage.backup import restore
from service.storage.facade import Storage
from tests.support.release_store import RELEASES
from tests.support.servers import is_gone

PROJECT = "default"


def test_a_figure_is_drawn_once_at_low_priority_and_kept_while_its_model_is(tmp_path, monkeypatch):
    settings, drawn, run = Settings(data_dir=tmp_path, niceness=1), [], Drawings._run
    restore(settings, RELEASES / "0.1.0" / "backup.zip")
    monkeypatch.setattr(Drawings, "_run", lambda self, task: drawn.append(task) or run(self, task))
    before = set(psutil.Process().children())

    def get(part, askers=1, project=PROJECT, **options):
        async def together():
            asking = [drawings.get(project, "model", "released", part, **options) for _ in range(askers)]
            return set(await asyncio.gather(*asking))

        (content,) = asyncio.run(together())
        return content

    with Storage.open(settings) as storage:
        with closing(Drawings(storage)) as drawings:
            name = json.loads(get("figures"))[0]["name"]
            figure = get("figure", askers=4, name=name, format="svg")
            assert (b"<svg" in figure, len(drawn)) == (True, 2)
            (process,) = set(psutil.Process().children()) - before
            assert process.nice() == min(psutil.Process().nice() + 1, 19)
            with pytest.raises(ServiceError, match="no figure named") as refusal:
                get("figure", name="nothing")
            assert refusal.value.status == 404
            for file in files_under(settings.reports_dir):
                file.write_bytes(file.read_bytes()[:-1])
            assert b"</svg>" in get("figure", name=name, format="svg")[-8:]
            assert len(drawn) == 4
        assert is_gone(process)

        with closing(Drawings(storage)) as drawings:  # as after a restart
            assert get("figure", name=name, format="svg").startswith(figure[:50])
            assert len(drawn) == 4
            with pytest.raises(NotFoundError):
                get("figure", project="other", name=name, format="svg")

        model_id = storage.models.resolve(PROJECT, "released")
        storage.aliases.delete(PROJECT, "released")
        with Storage(
            Settings(data_dir=tmp_path / "other", database_url=f"sqlite:///{settings.database_file}")
        ) as other:
            other.models.delete(PROJECT, model_id)
        assert storage.kept.items() == [model_id]
        storage.sweep()
        assert storage.kept.items() == []


def test_the_drawings_used_last_are_kept_within_the_limit(tmp_path):
    kept = Storage(Settings(data_dir=tmp_path, report_cache_bytes=250)).kept
    for age, key in enumerate("abc"):
        kept.put("model", key, bytes(100))
        os.utime(tmp_path / "reports" / "model" / key, (age, age))
        kept.get("model", "a")
    assert [kept.get("model", key) is not None for key in "abc"] == [True, False, True]
