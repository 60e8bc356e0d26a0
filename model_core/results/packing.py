"""A predictor as plain data to store, and back."""

from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from model_core.arrays import Array, Floats
from model_core.data.edges import Edges
from model_core.design.basis import SplineBasis, check_times
from model_core.design.scaling import Scaling
from model_core.errors import InputError
from model_core.families import get_family
from model_core.results.factors import Factors
from model_core.results.intervals import Bands
from model_core.results.layers import Layers
from model_core.results.predictor import Predictor


def pack_predictor(model: Predictor) -> tuple[dict[str, Any], dict[str, Array]]:
    """JSON-ready settings and named arrays, from which `unpack_predictor` rebuilds an identical predictor."""
    settings = {
        "family": model.family.name,
        "n_nodes": model.edges.n_nodes,
        "directed": model.edges.directed,
        "basis": asdict(model.basis),
        "dispersion": model.dispersion,
    }
    arrays: dict[str, Array] = {
        "times": model.times,
        "covariate_center": model.scaling.center,
        "covariate_scale": model.scaling.scale,
        "slope_index": model.slope_index,
        "slope_values": model.slope_values,
    }
    arrays |= {} if model.dense is None else model.dense.pack("dense")
    arrays |= {} if model.bands is None else model.bands.pack()
    if isinstance(model.baseline, Factors):
        return settings, arrays | {f"factor_{name}": part for name, part in vars(model.baseline).items()}
    return settings, arrays | {"baseline_tubes": model.baseline}


def unpack_predictor(settings: Mapping[str, Any], arrays: Mapping[str, Array]) -> Predictor:
    """It checks the parts against each other, since they may come from a file."""

    def finite(name: str) -> Array:
        values = np.ascontiguousarray(arrays[name])
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite")
        return values

    def floats(name: str) -> Floats:
        return finite(name).astype(float, copy=False)

    try:
        predictor = Predictor(
            get_family(settings["family"]),
            Edges(int(settings["n_nodes"]), bool(settings["directed"])),
            SplineBasis.unpack(settings["basis"]),
            check_times(floats("times")),
            Scaling(floats("covariate_center"), floats("covariate_scale")),
            floats("baseline_tubes")
            if "baseline_tubes" in arrays
            else Factors(*(floats(f"factor_{part.name}") for part in fields(Factors))),
            np.asarray(arrays["slope_index"], dtype=np.int64),
            floats("slope_values"),
            float(settings["dispersion"]),
        )
        _check_parts(predictor)
        shape = predictor.n_covariates, predictor.edges.count, predictor.basis.size
        dense = Layers.unpack("dense", finite, shape) if "dense_maps" in arrays else None
        bands = Bands.unpack(finite, shape) if "band_maps" in arrays else None
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"The stored model is damaged: {error!r}.") from None
    return replace(predictor, dense=dense, bands=bands)


def _check_parts(model: Predictor) -> None:
    n, p, size, count = model.edges.n_nodes, model.n_covariates, model.basis.size, len(model.slope_values)
    shapes: list[tuple[Array, tuple[int, ...]]] = [
        (model.scaling.center, (p,)),
        (model.scaling.scale, (p,)),
        (model.slope_index, (count, 2)),
        (model.slope_values, (count, size)),
    ]
    if isinstance(model.baseline, Factors):
        rank = model.baseline.rank
        expected = [(rank,), (n, rank), (n, rank), (size, rank)]
        shapes += zip(vars(model.baseline).values(), expected, strict=True)
    else:
        shapes.append((model.baseline, (model.edges.count, size)))
    if n < 2 or size < 1 or any(part.shape != shape for part, shape in shapes):
        raise ValueError("its arrays do not agree in shape")
    if np.any(model.slope_index < 0) or np.any(model.slope_index >= (p, model.edges.count)):
        raise ValueError("a slope belongs to no covariate or edge")
    if np.any(model.scaling.scale <= 0) or not 0 < model.dispersion < np.inf:
        raise ValueError("a scale is not positive")
    knots = np.r_[0.0, model.basis.interior_knots, 1.0]
    if not 0 <= model.basis.degree <= 3 or not np.all(np.diff(knots) >= 0):
        raise ValueError("its basis is not a spline on [0, 1]")
