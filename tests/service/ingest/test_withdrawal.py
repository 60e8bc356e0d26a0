import numpy as np
import pytest

from service.dataset.options import NetworkOptions
from service.errors import InvalidInputError
from tests.service.ingest.lab import IDS, npz, per_subject, random_networks, random_series, values

TABLE = "participant_id,age,site,file\nsub-01,9,north,sub-01.npy\nsub-02,8,south,sub-02.npy\nsub-03,7,north,x"


def test_the_result_is_the_upload_without_them(lab):
    series, settings = random_series(), {"covariates": TABLE, "window": 10, "tr": 2}
    series[1:, 4] = series[2, :, 1] = np.nan
    smaller = lab.withdraw(lab.upload(per_subject(series), **settings), "sub-02")
    fresh = lab.upload(per_subject(series[::2], ids=IDS[::2]), **settings)

    differing = {"notices", "reading", "ids", "n_withdrawn"}
    assert smaller.summary.model_dump(exclude=differing) == fresh.summary.model_dump(exclude=differing)
    rebuilt, expected = (lab.rebuild(each, NetworkOptions(window=20)).summary for each in (smaller, fresh))
    assert (rebuilt.content_hash, rebuilt.n_withdrawn) == (expected.content_hash, 1)
    assert lab.withdraw(smaller, "sub-01").summary.n_withdrawn == 2


@pytest.mark.parametrize("scale", [1, 300, 0.37])
def test_uploaded_networks_stay_as_they_are_and_no_id_is_left(lab, scale):
    networks = random_networks(directed=True) * float(scale)
    networks[:, 1, 0, 1] = np.nan
    cohort = lab.upload(npz(networks=networks, subject_ids=IDS), covariates="participant_id,age\nsub-03,7")
    smaller = lab.withdraw(cohort, "sub-01")

    np.testing.assert_equal(values(smaller), values(cohort)[1:])
    assert b"sub-01" in b"".join(cohort.stream_zip())
    assert b"sub-01" not in b"".join(smaller.stream_zip())
    assert "sub-02" in smaller.summary.warnings[0]


@pytest.mark.parametrize("name", ["sub-02", "sub-02_ses-1"])
def test_every_scan_of_a_person_goes(lab, name):
    files = {
        f"{subject}_ses-{session}.npy": random_series()[session] for subject in IDS for session in (0, 1)
    }
    cohort = lab.upload(files | {"sub-02_ses-3.npy": b""}, repeated=True, skip_unreadable=True)
    summary = lab.withdraw(cohort, name).summary

    assert (summary.n_subjects, summary.n_individuals, summary.n_withdrawn) == (4, 2, 1)
    assert "sub-02" not in summary.model_dump_json()


@pytest.mark.parametrize(
    ("names", "words"), [(["2"], "Did you mean sub-02"), (IDS, "No subject would be left")]
)
def test_refusals(lab, names, words):
    with pytest.raises(InvalidInputError, match=words):
        lab.withdraw(lab.upload(per_subject(random_series())), *names)
