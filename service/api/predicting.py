"""Making a prediction within the size limit, for /v1 and /v2 alike."""

import asyncio
import math
from collections.abc import Callable

from starlette.responses import Response

from service.analysis.requests.bodies import PredictRequest
from service.analysis.results.model import Prediction, StoredModel
from service.api.context import Resources
from service.api.encodings import JSON_BYTES_A_NUMBER

# Up to these sizes a prediction takes less time than its hand-over to a thread would cost the others.
_INLINE_CELLS = 2**19
_INLINE_AXIS = 1000


async def answer_prediction(
    resources: Resources,
    model: StoredModel,
    request: PredictRequest,
    encode: Callable[[Prediction], Response],
    *,
    binary: bool,
) -> Response:
    shape = model.prediction_shape(request)
    cells = math.prod(shape) * (3 if request.interval else 1)
    remedy = "Ask for fewer subjects, times or edges at once" + ("" if binary else ", or for a binary answer")
    resources.check_response_size(cells * (8 if binary else JSON_BYTES_A_NUMBER), remedy)
    if cells <= _INLINE_CELLS and max(shape) <= _INLINE_AXIS:
        # A prediction flushes the processor's cache, so the other waiting requests are parsed before it.
        await asyncio.sleep(0)
        return encode(model.predict(request, short=True))
    # The short form's bytes are written on the event loop, where a large answer would hold up the others.
    return await resources.compute(lambda: encode(model.predict(request, short=not binary)))
