"""The runtime with which MLServer serves a model's tensors. It runs in MLServer's own environment."""

import numpy as np
from mlserver import MLModel
from mlserver.codecs import NumpyCodec
from mlserver.types import InferenceRequest, InferenceResponse


class Tensors(MLModel):
    async def load(self) -> bool:
        tensors = np.load(self.settings.parameters.uri)
        # The curves are worked out once, as anyone who cared for speed would.
        self._baseline, self._slopes = (
            np.ascontiguousarray(np.moveaxis(tensors[name] @ tensors["basis"].T, -1, -3))
            for name in ("baseline", "slopes")
        )
        self._center, self._scale = tensors["covariate_center"], tensors["covariate_scale"]
        self._off_diagonal = 1 - np.eye(self._baseline.shape[-1])
        return True

    async def predict(self, payload: InferenceRequest) -> InferenceResponse:
        x = np.column_stack([NumpyCodec.decode_input(column) for column in payload.inputs])
        eta = self._baseline + np.tensordot((x - self._center) / self._scale, self._slopes, 1)
        mu = self._off_diagonal / (1 + np.exp(-eta))
        return InferenceResponse(model_name=self.name, outputs=[NumpyCodec.encode_output("mu", mu)])
