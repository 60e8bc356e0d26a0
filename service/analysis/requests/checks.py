"""All that can be refused of a fit before it is queued. Nothing here reads the networks."""

from service.analysis.requests.bodies import FitRequest
from service.analysis.requests.methods import check_options
from service.analysis.requests.sample import Sample, resolve_sample
from service.analysis.requests.values import refusing
from service.analysis.results.communities import requested_communities
from service.dataset.stored import StoredCohort


@refusing()
def check_fit(request: FitRequest, cohort: StoredCohort, min_level_size: int = 1) -> Sample:
    check_options(request)
    requested_communities(request.communities, cohort.nodes)
    sample = resolve_sample(request, cohort)
    sample.refuse_small_groups(min_level_size)
    return sample
