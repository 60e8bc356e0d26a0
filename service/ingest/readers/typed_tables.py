"""Stata, SPSS and Parquet tables, as the cells that a CSV export would hold."""

from typing import Any

import numpy as np
import pandas as pd

from model_core.design.cells import as_text
from service.dataset.notices import listing
from service.ingest.readers.collector import Collector
from service.ingest.tables.formats import typed_format
from service.ingest.upload import Part

ValueLabels = dict[str, dict[Any, str]]


def read(part: Part, collector: Collector) -> None:
    with part.path.open("rb") as file:
        form = typed_format(file.read(16))
    frame, labels = {"stata": _stata, "spss": _spss, "parquet": _parquet}[form or ""](part, collector)
    _check_size(part, frame.size, collector)
    columns, labelled = [], []
    for name, column in frame.items():
        present, words = column.dropna(), labels.get(str(name), {})
        # A few labels on a measurement, such as 99 for "refused", do not make it a factor.
        if len(present) and all(value in words for value in present.unique()):
            column = column.map(words)
            labelled.append(name)
        columns.append([as_text(name), *map(_cell, column.array)])
    collector.contents.tables["table"] = [list(row) for row in zip(*columns, strict=True)]
    if labelled:
        collector.contents.notices.append(
            f"In {part.name}, value labels stand for the codes of {listing(labelled)}."
        )


def _check_size(part: Part, cells: int, collector: Collector) -> None:
    collector.limits.check("max_table_bytes", 2 * cells, f"{part.name} holds at least {{}} bytes of cells")


def _cell(value: Any) -> str:
    if pd.isna(value) is True:
        return ""
    if isinstance(value, np.floating):  # Single precision 9.1 is 9.1, not 9.100000381.
        return as_text(float(str(value)))
    if isinstance(value, pd.Timestamp):
        return str(value).removesuffix(" 00:00:00")
    return as_text(value.item() if isinstance(value, np.generic) else value)


def _stata(part: Part, collector: Collector) -> tuple[pd.DataFrame, ValueLabels]:
    with pd.io.stata.StataReader(part.path, convert_categoricals=False) as reader:
        frame, sets = reader.read(), reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        return frame, {name: sets.get(own, {}) for name, own in zip(frame, reader._lbllist, strict=True)}


def _spss(part: Part, collector: Collector) -> tuple[pd.DataFrame, ValueLabels]:
    import pyreadstat

    frame, about = pyreadstat.read_sav(part.path)
    return frame, {name: dict(labels) for name, labels in about.variable_value_labels.items()}


def _parquet(part: Part, collector: Collector) -> tuple[pd.DataFrame, ValueLabels]:
    from pyarrow import parquet

    with parquet.ParquetFile(part.path) as file:
        _check_size(part, file.metadata.num_rows * file.metadata.num_columns, collector)
        frame = file.read(use_threads=False).to_pandas(use_threads=False, integer_object_nulls=True)
    names = [name for name in frame.index.names if name is not None]
    if set(names) - set(frame.columns) or not (names or pd.api.types.is_integer_dtype(frame.index)):
        frame = frame.reset_index(names=names or [""])
    return frame, {}
