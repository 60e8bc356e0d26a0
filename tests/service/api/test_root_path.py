"""The service and its docs under a path prefix, behind a proxy."""

import httpx
import pytest

from tests.service.api.proxy import reverse_proxy
from tests.service.api.support import PREFIX, predict, problem
from tests.support.browser import chromium
from tests.support.jobs import cohort_files
from tests.support.waiting import PATIENCE


@pytest.mark.parametrize("strips", [True, False], ids=["prefix stripped", "prefix passed on"])
def test_routes_and_links_keep_the_prefix(twin, lab, strips):
    with (
        reverse_proxy(twin.url, PREFIX, strips) as url,
        httpx.Client(base_url=url, headers=lab.http.headers, timeout=PATIENCE, trust_env=False) as http,
    ):
        assert predict(http, lab.alias).json() == predict(lab.http, lab.model).json()
        accepted = http.post("/v1/datasets", files=cohort_files())
        job = http.get(httpx.URL(url).join(accepted.headers["location"]))
        assert job.json()["id"] == accepted.json()["id"]
        assert http.get("/openapi.json").json()["servers"] == [{"url": PREFIX}]
        assert http.get("/docs/assets/swagger-ui.css").status_code == 200
        assert http.get("/").headers["location"] == f"{PREFIX}/docs"
        assert problem(http.get("/v2/models/absent"), 404)["error"]


def test_the_docs_work_in_a_browser_with_no_other_host(twin, lab):
    with reverse_proxy(twin.url, PREFIX) as url, chromium() as browser:
        page, requests, errors = browser.new_page(), [], []
        page.set_default_timeout(1000 * PATIENCE)
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto(f"{url}/docs")
        page.get_by_role("button", name="Authorize", exact=True).click()
        page.locator(".modal-ux input").fill(lab.key)
        page.get_by_role("button", name="Apply credentials").click()
        page.locator(".close-modal").click()
        operation = page.locator("#operations-datasets-upload_dataset")
        operation.locator(".opblock-summary-control").click()
        operation.get_by_role("button", name="Try it out").click()
        file = {"name": "chosen.npy", "mimeType": "application/octet-stream", "buffer": b"x"}
        operation.locator("input[type=file]").first.set_input_files(file)
        with page.expect_response(f"{url}/v1/datasets") as answer:
            operation.get_by_role("button", name="Execute").click()
        assert answer.value.status == 202, answer.value.text()
        assert answer.value.json()["request"]["files"] == {"data": "chosen.npy"}
    assert errors == []
    assert [address for address in requests if not address.startswith((url, "data:"))] == []
