"""The CONN toolbox's files: denoised series (`ROI_*.mat`) and first-level results (`resultsROI_*.mat`)."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.dataset.notices import WARNING, bad_data, listing
from service.ingest.readers.collector import Collector
from service.ingest.readers.contents import Contents

NOT_REGIONS = re.compile(
    r"(gr[ae]y matter|white matter|csf|realignment|scrubbing|effect of .*|qc_.*)", re.IGNORECASE
)


def recognise(file: str, collector: Collector) -> None:
    _join_regions(file, collector)
    _square_results(file, collector)


def _join_regions(file: str, collector: Collector) -> None:
    """CONN keeps a cell for each region, and its confounds among them."""
    contents = collector.contents
    cells, names = contents.cells.get("data", []), contents.texts.get("names", [])
    regions = [
        (name, cell)
        for name, cell in zip(names, cells, strict=False)
        if not NOT_REGIONS.fullmatch(name) and cell.size
    ]
    if len(cells) != len(names) or 2 * sum(cell.is_vector for _, cell in regions) <= len(regions):
        return
    series = np.column_stack([cell.load()[:, 0] for _, cell in regions])  # The first component is the mean.
    array = collector.store(series[_condition_volumes(file, contents, len(series))])
    array.roles, array.labels = {0: "time", 1: "node"}, {1: [name for name, _ in regions]}
    contents.format, contents.arrays, contents.cells, contents.texts = "CONN", {"data": array}, {}, {}
    if dropped := [name for name in names if name not in array.labels[1]]:
        contents.notices.append(f"These CONN entries are not regions, and were dropped: {listing(dropped)}.")


def _condition_volumes(file: str, contents: Contents, volumes: int) -> NDArray[Any]:
    """Each condition's file has every volume of every session; the first weights mark its own."""
    weights = next(iter(contents.cells.get("conditionweights", [])), contents.arrays.get("conditionweights"))
    if weights is None or not weights.size:
        return np.arange(volumes)
    if weights.size != volumes:
        raise bad_data(
            f"{file} has {volumes} volumes, but {weights.size} condition weights.",
            "Send the file as CONN wrote it, or save it without conditionweights.",
        )
    kept = np.flatnonzero(weights.load().ravel() > 0)
    if not kept.size:
        raise bad_data(
            f"{file} has no volume in its condition: all its conditionweights are 0.",
            "Leave this subject out, or choose another condition with the option select.",
        )
    if len(kept) < volumes:
        contents.notices.append(
            "Only the volumes of CONN's condition were read: those with a weight above 0."
        )
    sessions = contents.arrays.get("data_sessions")
    several = sessions and sessions.size == volumes and np.ptp(sessions.load().ravel()[kept]) > 0
    if several or (np.diff(kept) > 1).any():
        contents.notices.append(
            f"{WARNING}The blocks or sessions of CONN's condition were joined end to end, so some windows "
            "span a break in time."
        )
    return kept


def _square_results(file: str, collector: Collector) -> None:
    """`Z` is sources by targets, perhaps by subjects. The targets are the sources and any other regions."""
    contents = collector.contents
    array, sources, targets = contents.arrays.get("Z"), *map(contents.texts.get, ("names", "names2"))
    if not (array and sources and targets) or array.shape[:2] != (len(sources), len(targets)):
        return
    if sources != targets:
        if len(sources) < 2 or not set(sources) <= set(targets):
            raise bad_data(
                f"{file} has CONN's results from the sources {listing(sources, 3)} to the targets "
                f"{listing(targets, 3)}, which do not make a network.",
                "Run CONN's first-level analysis with all the regions as sources.",
            )
        array = collector.store(array.load()[:, [targets.index(name) for name in sources]])
        if others := [name for name in targets if name not in sources]:
            contents.notices.append(
                f"These CONN targets are not sources, and were dropped: {listing(others)}."
            )
    array.roles, array.labels = {0: "node", 1: "node"}, {0: sources}
    contents.format, contents.arrays["Z"] = "CONN", array
