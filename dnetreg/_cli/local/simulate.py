"""`dnetreg simulate`: a cohort with known effects, to try things on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from typer import BadParameter, Option

from dnetreg import ConflictError
from dnetreg._cli.command import Output
from dnetreg._cli.flags import Family, given
from model_core.wording import counted


@dataclass(frozen=True)
class Truth:
    rank: Annotated[int | None, Option(metavar="N", help="The baseline's rank. [2]")] = None
    sparsity: Annotated[float | None, Option(metavar="SHARE", help="Of edges that age acts on. [0.02]")] = (
        None
    )
    effect: Annotated[float | None, Option(metavar="X", help="The slopes' size, for one SD of age. [2]")] = (
        None
    )
    tubes: Annotated[
        Literal["constant", "random"] | None, Option(help="Whether the slopes vary over time. [random]")
    ] = None
    family: Annotated[Family | None, Option(help="The edges' distribution. [bernoulli]")] = None
    directed: Annotated[bool | None, Option("--directed", help="Give the edges a direction.")] = None


def simulate(
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write.")] = Path("cohort"),
    series: Annotated[bool, Option("--series", help="Write regional time series, not networks.")] = False,
    subjects: Annotated[int, Option(metavar="N", min=2, help="The number of subjects.")] = 100,
    nodes: Annotated[
        int, Option(metavar="N", min=2, help="68 are named as the Desikan-Killiany atlas.")
    ] = 68,
    times: Annotated[
        int | None, Option(metavar="N", min=1, help="Networks [40], or volumes [200], of each subject.")
    ] = None,
    seed: Annotated[int, Option(metavar="N", min=0, help="The same seed gives the same cohort.")] = 0,
    *,
    truth: Truth,
    output: Output,
) -> None:
    """Write a simulated cohort, to try things on.

    It writes participants.tsv, truth.npz, and networks.npz, drawn from the model. Age acts on a few edges,
    and sex on none.

    With --series it writes a study at three sites as a folder of time series. Patients also have weaker
    coupling in one community, which site and motion hide unless they are adjusted for. The folder new/ has
    20 more subjects to predict and evaluate; the last of them has an injury.

    \b
    Examples:
      dnetreg simulate --series --out cohort
      dnetreg simulate --subjects 50 --nodes 20 --family poisson --directed --out counts
    """
    from dnetreg._cli.local import cohorts

    design = given(**vars(truth))
    if series and design:
        raise BadParameter(f"--{min(design)} is for networks only.", param_hint="--series")
    data, write = (
        (cohorts.SERIES, cohorts.write_series) if series else (cohorts.NETWORKS, cohorts.write_networks)
    )
    files = [out / name for name in (data, cohorts.PARTICIPANTS, cohorts.TRUTH)]
    files += [out / cohorts.NEW] if series else []
    if not (out / cohorts.TRUTH).exists() and (taken := [file for file in files if file.exists()]):
        raise ConflictError(f"{taken[0]} exists, and is not a simulation's.", remedy="Choose another --out.")
    n_edges = len(write(out, subjects, nodes, **given(n_times=times, seed=seed), **design))
    summary = f"Simulated {subjects:,} subjects and {nodes:,} nodes; age acts on {counted(n_edges, 'edge')}"
    summary += ", and diagnosis on one community" if series else ""
    output.result({"files": files, "n_true_edges": n_edges}, "\n  ".join([summary, *map(str, files)]))
