"""Listing, showing and deleting what a server keeps."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from dnetreg import Client
from dnetreg._cli.command import Output
from dnetreg._cli.describe import describe, describe_holders, table
from dnetreg._cli.flags import Connection, SubjectIds
from dnetreg._client.items import Item

Commands = dict[str, Callable[..., None]]
Id = Annotated[str, Argument(metavar="ID")]
OutFile = Annotated[Path, Option(metavar="FILE", help="The file to write.")]
Limit = Annotated[int | None, Option(metavar="N", min=1, help="Only the newest N. [all]")]
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]


def _print_list(items: Sequence[Item], fields: str, output: Output) -> None:
    names = ["id", *fields.split()]
    rows = (
        [*(_shown(item, name) for name in names), item.created_at[:16].replace("T", " ")] for item in items
    )
    output.result({"items": [item.info for item in items]}, table([*names, "created (utc)"], rows))


def _shown(item: Item, name: str) -> object:
    if name == "progress" and item.info.get("queue_position"):
        return f"number {item.queue_position:,} in line"
    return f"{item.progress:.0%}" if name == "progress" else item.info[name]


def _lister(find: Callable[..., Sequence[Item]], fields: str) -> Callable[..., None]:
    def list_items(limit: Limit = None, *, connection: Connection, output: Output) -> None:
        """List them, newest first. This is the default."""
        with connection.client(output) as client:
            _print_list(find(client, limit=limit), fields, output)

    return list_items


def _show_and_delete(find: Callable[[Client, str], Item]) -> Commands:
    def show(id: Id, *, connection: Connection, output: Output) -> None:
        """Describe one. With --json, all that the server knows of it."""
        with connection.client(output) as client:
            item = find(client, id)
        output.result(item.info, describe(item))

    def delete(id: Id, *, connection: Connection, output: Output) -> None:
        """Delete one, for good."""
        with connection.client(output) as client:
            item = find(client, id)
            item.delete()
        output.result({"deleted": item.id}, f"Deleted {item.id}")

    return {"show": show, "delete": delete}


def list_jobs(
    status: Annotated[Status | None, Option(help="Only those in this state.")] = None,
    limit: Limit = None,
    *,
    connection: Connection,
    output: Output,
) -> None:
    """List them, newest first. This is the default."""
    with connection.client(output) as client:
        _print_list(client.jobs(status, limit=limit), "kind status progress result_id", output)


def wait_for_job(id: Id, *, connection: Connection, output: Output) -> None:
    """Wait for one and describe its result. Ctrl-C ends only the waiting."""
    with connection.client(output) as client:
        result = client.job(id).result()
    output.result(result.info, describe(result))


def cancel_job(id: Id, *, connection: Connection, output: Output) -> None:
    """Stop one."""
    with connection.client(output) as client:
        job = client.job(id).cancel()
    output.result(job.info, describe(job))


def download_dataset(
    id: Id,
    out: OutFile,
    zarr_format: Annotated[Literal["2", "3"], Option(help="R and MATLAB read version 2.")] = "3",
    *,
    connection: Connection,
    output: Output,
) -> None:
    """Save one as zipped Zarr."""
    with connection.client(output) as client:
        file = client.dataset(id).download(out, zarr_format=2 if zarr_format == "2" else 3)
    output.result({"file": file}, f"Wrote {file}")


def list_holders(id: Id, subjects: SubjectIds, *, connection: Connection, output: Output) -> None:
    """List all that draws on some of its subjects."""
    with connection.client(output) as client:
        holders = client.dataset(id).holders(subjects)
    output.result({"items": holders}, describe_holders(holders))


def export_model(id: Id, out: OutFile, *, connection: Connection, output: Output) -> None:
    """Save one as an .npz file."""
    with connection.client(output) as client:
        file = client.model(id).export(out)
    output.result({"file": file}, f"Wrote {file}")


def import_model(
    file: Annotated[Path, Argument(metavar="FILE")], *, connection: Connection, output: Output
) -> None:
    """Add an exported model."""
    with connection.client(output) as client:
        model = client.import_model(file)
    output.result(model.info, describe(model))


def list_aliases(*, connection: Connection, output: Output) -> None:
    """List them. This is the default."""
    with connection.client(output) as client:
        aliases = client.aliases()
    items = [{"name": name, "model_id": model} for name, model in aliases.items()]
    output.result({"items": items}, table(("name", "model_id"), aliases.items()))


def set_alias(
    name: Annotated[str, Argument(metavar="NAME")],
    model: Annotated[str, Argument(metavar="MODEL")],
    *,
    connection: Connection,
    output: Output,
) -> None:
    """Make or move one."""
    with connection.client(output) as client:
        model_id = client.model(model).id
        client.set_alias(name, model_id)
    output.result({"name": name, "model_id": model_id}, f"{name} is {model_id}")


def delete_alias(
    name: Annotated[str, Argument(metavar="NAME")], *, connection: Connection, output: Output
) -> None:
    """Delete one. Its model stays."""
    with connection.client(output) as client:
        client.delete_alias(name)
    output.result({"deleted": name}, f"Deleted {name}")


def _help(summary: str, *examples: str) -> str:
    return "\n  dnetreg ".join([f"{summary}\n\n\b\nExamples:", *examples])


_DATASETS: Commands = {
    "list": _lister(Client.datasets, "n_subjects n_times n_nodes family"),
    **_show_and_delete(Client.dataset),
    "download": download_dataset,
    "holders": list_holders,
}
_MODELS: Commands = {
    "list": _lister(Client.models, "method columns rank n_selected"),
    **_show_and_delete(Client.model),
    "export": export_model,
    "import": import_model,
}
_COMPARISONS: Commands = {
    "list": _lister(Client.comparisons, "group columns n_permutations"),
    **_show_and_delete(Client.comparison),
}
_EVALUATIONS: Commands = {
    "list": _lister(Client.evaluations, "model_id dataset_id n_subjects"),
    **_show_and_delete(Client.evaluation),
}
_JOBS: Commands = {
    "list": list_jobs,
    **_show_and_delete(Client.job),
    "wait": wait_for_job,
    "cancel": cancel_job,
}
_ALIASES: Commands = {"list": list_aliases, "set": set_alias, "delete": delete_alias}

GROUPS = (
    (
        "datasets",
        _help("List, show, download and delete datasets.", "datasets", "datasets show ID"),
        _DATASETS,
    ),
    (
        "models",
        _help("List, show, export, import and delete models.", "models", "models export ID --out model.npz"),
        _MODELS,
    ),
    (
        "comparisons",
        _help("List, show and delete the results of permute.", "comparisons", "comparisons show ID"),
        _COMPARISONS,
    ),
    (
        "evaluations",
        _help("List, show and delete the results of evaluate.", "evaluations", "evaluations show ID"),
        _EVALUATIONS,
    ),
    ("jobs", _help("List, follow and cancel jobs.", "jobs --status running", "jobs cancel ID"), _JOBS),
    ("aliases", _help("Give models names that can move.", "aliases", "aliases set current MODEL"), _ALIASES),
)
