import pytest

from tests.support.jobs import result_of, upload_cohort
from tests.support.workloads import KINDS, digest, submit_long


@pytest.fixture(scope="session")
def undisturbed(server):
    """The digest of each kind of job's result, from local processes that nothing interrupts."""
    with server.client(server.new_key()) as http:
        dataset_id = upload_cohort(http)
        return {
            kind: digest(http, kind, result_of(http, submit_long(http, kind, dataset_id))) for kind in KINDS
        }
