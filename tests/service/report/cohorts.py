"""Cohorts with a planted effect, and their results on a real server."""

import io
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import httpx
import numpy as np
import pandas as pd

from service.analysis.results.model import import_model
from tests.support.jobs import result_of

SCRIPT = "</script><script>alert(1)</script>"
LABELS = [SCRIPT, "=SUM(A1)", "$x_1$ & $\\y$", "_海馬", '"><img src=x>', "{{ 7 * 7 }}", "g", "h"]
SITES = ["<b>north</b>", "south", "west"]
AGES = np.random.default_rng(0).uniform(8, 16, 60).round(4)
SUBJECT_IDS = [f"sub-{number:04}x" for number in range(len(AGES))]
SEXES = np.array(["F", "M"])[np.arange(len(AGES)) % 2]
BRAIN = {
    "hemisphere": ["R", "L"] * 4,
    "lobe": ["Frontal"] * 4 + ["<i>Temporal</i>"] * 4,
    "x": [30, -30, 45, -45, 55, -55, 35, -35],
    "y": [50, 50, 10, 10, -20, -20, -70, -70],
    "z": [10, 10, 40, 40, -10, -10, 0, 0],
}
EVENTS = "onset,duration,trial_type\n2,6,<u>faces</u>\n18,8,shapes\n"


def networks(family="bernoulli", directed=False, n_times=16):
    """Age raises edge (0, 1) more as time passes, and (2, 3) in males only. The west lowers (4, 6)."""
    age = ((AGES - 12) / 2.3)[:, None]
    sides = np.repeat([1.0, -1.0], 4)
    course = np.linspace(0.2, 1.4, n_times)[:, None, None]
    eta = np.repeat([course * np.outer(sides, sides)], len(AGES), axis=0)
    eta[:, :, 0, 1] += age * np.linspace(2.5, 0.5, n_times)[::-1]
    eta[:, :, 2, 3] += 3 * age * (SEXES == "M")[:, None]
    eta[:, :, 4, 6] -= 3 * ((np.arange(len(AGES)) % 3 == 2) - 1 / 3)[:, None]
    random = np.random.default_rng(1)
    values = {
        "bernoulli": lambda: random.logistic(size=eta.shape) < eta,
        "gaussian": lambda: random.normal(eta, 0.3),
        "poisson": lambda: random.poisson(np.exp(eta / 2)),
    }[family]().astype(np.float32)
    return values if directed else np.triu(values, 1) + np.triu(values, 1).swapaxes(2, 3)


def upload(http, values, labels=LABELS, attributes=None, events=None, **options):
    count, data = len(values), io.BytesIO()
    np.savez(data, networks=values, subject_ids=SUBJECT_IDS[:count], node_labels=labels)
    table = pd.DataFrame({"participant_id": SUBJECT_IDS, "age": AGES, "sex": SEXES, "site": SITES * 20})
    files = {"data": ("cohort.npz", data.getvalue()), "covariates": ("table.csv", _csv(table[:count]))}
    if attributes:
        files["nodes"] = "nodes.csv", _csv(pd.DataFrame({"label": labels, **attributes}))
    if events:
        files["events"] = "events.csv", events.encode()
    return result_of(http, http.post("/v1/datasets", files=files, data={"options": json.dumps(options)}))


def _csv(table):
    return table.to_csv(index=False).encode()


@dataclass
class Result:
    """A model or a permutation result, as a user reaches it."""

    http: httpx.Client
    path: str
    folder: Path

    def get(self, route="", **params):
        response = self.http.get(self.path + route, params=params)
        assert response.status_code == 200, response.text
        return response

    def predict(self, *subjects, **request):
        response = self.http.post(f"{self.path}/predict", json={"subjects": subjects, **request})
        assert response.status_code == 200, response.text
        return np.array(response.json()["mu"])

    @cached_property
    def summary(self):
        return self.get().json()

    @cached_property
    def stored(self):
        return import_model(self.get("/export").content)

    @cached_property
    def report(self):
        file = self.folder / f"{self.path.rpartition('/')[2]}.html"
        file.write_bytes(self.get("/report").content)
        return file
