"""CIFTI-2 parcellated series (`.ptseries.nii`), which carry their own labels and TR."""

import numpy as np
from nibabel.cifti2.cifti2 import Cifti2Image
from nibabel.cifti2.cifti2_axes import ParcelsAxis, SeriesAxis
from nibabel.fileholders import FileHolder

from model_core.design.cells import as_text
from service.dataset.notices import bad_data
from service.ingest.readers.collector import Collector
from service.ingest.upload import Part


def read(part: Part, collector: Collector) -> None:
    with part.path.open("rb") as file:
        files = {"image": FileHolder(fileobj=file)}
        image = Cifti2Image.from_file_map(files, mmap=False)  # type: ignore[no-untyped-call]
        collector.check_declared(image.shape, 8)
        axes = {type(axis): axis for axis in map(image.header.get_axis, range(image.ndim))}
        if image.ndim != 2 or axes.keys() != {SeriesAxis, ParcelsAxis}:
            raise bad_data(
                f"{part.name} is a CIFTI file, but not a series for each parcel.",
                "Make a .ptseries.nii file with wb_command -cifti-parcellate.",
            )
        values = np.asarray(image.dataobj)
    array = collector.store(values if next(iter(axes)) is SeriesAxis else values.T)
    array.roles = {0: "time", 1: "node"}
    array.labels = {1: [as_text(str(name)) for name in axes[ParcelsAxis].name]}
    collector.contents.format = "CIFTI"
    collector.contents.arrays["series"] = array
    if axes[SeriesAxis].unit == "SECOND" and 0 < axes[SeriesAxis].step < np.inf:
        collector.contents.tr = float(axes[SeriesAxis].step)
