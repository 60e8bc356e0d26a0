"""Options that several commands share, and how they become the service's."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, BadParameter, Option

from dnetreg import Client
from dnetreg._cli.command import Output
from dnetreg._errors import InvalidInputError
from dnetreg._packing import existing
from dnetreg._values import Json

Family = Literal["bernoulli", "gaussian", "poisson"]
ImageFormat = Literal["png", "svg"]
Figures = Literal["png", "svg", "none"]
Data = Annotated[
    Path, Argument(metavar="DATA", help="A folder of per-subject files, or one file or archive.")
]
DataDir = Annotated[
    Path | None, Option(metavar="DIR", help="The server's folder. [DNETREG_DATA_DIR, else ./dnetreg-data]")
]
SubjectIds = Annotated[list[str], Argument(metavar="SUBJECT...", help="The subjects' ids.")]
NoWait = Annotated[bool, Option("--no-wait", help="Print the job and leave it running.")]
Overrides = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Any other option of the API, as text or JSON. Repeatable."),
]


def given(**flags: Any) -> Json:
    return {name: value for name, value in flags.items() if value is not None}


def split(text: str | None) -> list[str]:
    return [word.strip() for word in (text or "").split(",") if word.strip()]


def numbers(text: str | None, flag: str) -> list[float] | None:
    try:
        return [float(word) for word in split(text)] or None
    except ValueError:
        raise BadParameter(f"{text!r} is not a list of numbers, such as 0,0.5,1.", param_hint=flag) from None


def parse_overrides(entries: list[str] | None) -> Json:
    pairs = (_pair(entry, "--set") for entry in entries or [])
    return {name.replace("-", "_"): _json_or_text(value) for name, value in pairs}


def parse_subset(entries: list[str] | None, flag: str) -> Json | None:
    return {name: split(values) for name, values in (_pair(entry, flag) for entry in entries or [])} or None


def _pair(entry: str, flag: str) -> tuple[str, str]:
    name, equals, value = entry.partition("=")
    if not (name.strip() and equals):
        raise BadParameter(f"{entry!r} is not of the form NAME=VALUE.", param_hint=flag)
    return name.strip(), value


def _json_or_text(text: str | None) -> Any:
    try:
        return text and json.loads(text)
    except ValueError:
        return text


def _one_or_grid(text: str | None, flag: str) -> float | list[float] | None:
    grid = numbers(text, flag)
    return grid[0] if grid and len(grid) == 1 else grid


@dataclass(frozen=True)
class Connection:
    url: Annotated[
        str | None,
        Option("--url", metavar="URL", help="The server. [DNETREG_URL, else http://127.0.0.1:8000]"),
    ] = None
    data_dir: Annotated[
        Path | None,
        Option(metavar="DIR", help="A local server's folder, for its key. [DNETREG_API_KEY comes first]"),
    ] = None

    def client(self, output: Output) -> Client:
        return Client(self.url, data_dir=self.data_dir, progress=not output.quiet)


@dataclass(frozen=True)
class Tables:
    covariates: Annotated[
        Path | None, Option(metavar="FILE", help="The participants table: CSV, TSV, Excel, SPSS and more.")
    ] = None
    nodes: Annotated[Path | None, Option(metavar="FILE", help="A table of the nodes' names and places.")] = (
        None
    )
    events: Annotated[Path | None, Option(metavar="FILE", help="A table of task events, in seconds.")] = None
    censor: Annotated[Path | None, Option(metavar="PATH", help="Masks of the volumes to leave out.")] = None

    def options(self) -> Json:
        return given(**vars(self))


@dataclass(frozen=True)
class Reading:
    select: Annotated[
        str | None,
        Option(metavar="TEXT", help="Read only the files whose path has this text, such as run-1."),
    ] = None
    repeated: Annotated[
        bool, Option("--repeated", help="Keep each of a subject's sessions or runs as a row.")
    ] = False
    skip_unreadable: Annotated[
        bool,
        Option("--skip-unreadable", help="Leave out subjects whose files cannot be read, and name them."),
    ] = False
    lengths: Annotated[
        Literal["truncate", "mask"] | None,
        Option(help="For runs of different lengths: cut them, or leave the ends missing."),
    ] = None
    variable: Annotated[
        str | None, Option(metavar="NAME", help="The array to read, where a file holds several.")
    ] = None
    edge_order: Annotated[
        str | None, Option(metavar="ORDER", help="For networks that are stored as vectors: the edges' order.")
    ] = None
    id_column: Annotated[str | None, Option(metavar="NAME", help="The table's column of subject ids.")] = None
    categorical: Annotated[
        str | None, Option(metavar="NAMES", help="Numeric columns that are codes, such as a site number.")
    ] = None
    missing_values: Annotated[
        str | None, Option(metavar="A,B", help="More marks for a missing covariate, such as -9999.")
    ] = None

    def options(self) -> Json:
        lists = {"categorical": split(self.categorical), "missing_values": split(self.missing_values)}
        return {name: value for name, value in (vars(self) | lists).items() if value}


@dataclass(frozen=True)
class Windows:
    window: Annotated[str | None, Option(metavar="N|whole", help="Volumes in a window. [30]")] = None
    step: Annotated[int | None, Option(metavar="N", help="Volumes from one window to the next. [5]")] = None
    threshold: Annotated[
        str | None,
        Option(metavar="R|none", help="An edge is a correlation above this; none keeps weights. [0.5]"),
    ] = None
    density: Annotated[
        float | None, Option(metavar="SHARE", help="Keep this share of the strongest edges instead.")
    ] = None
    tr: Annotated[float | None, Option(metavar="SECONDS", help="The time between volumes.")] = None

    def options(self) -> Json:
        words = {"window": _json_or_text(self.window), "threshold": _json_or_text(self.threshold)}
        return given(**vars(self) | words)


@dataclass(frozen=True)
class Sample:
    subset: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUES", help="Keep these subjects, as in site=A,B. Repeatable."),
    ] = None
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out subjects that lack a covariate in use.")
    ] = False

    def options(self) -> Json:
        return given(subset=parse_subset(self.subset, "--subset"), drop_missing=self.drop_missing or None)


@dataclass(frozen=True)
class Design:
    use: Annotated[
        str | None,
        Option(
            metavar="TERMS", help="The covariates to test, such as age,sex. Also a*b, a:b, a^2, spline(a)."
        ),
    ] = None
    adjust: Annotated[
        str | None, Option(metavar="TERMS", help="Covariates to adjust for without testing, such as site.")
    ] = None
    reference: Annotated[
        list[str] | None,
        Option(metavar="NAME=LEVEL", help="The level that others are compared with. Repeatable. [the first]"),
    ] = None
    method: Annotated[
        Literal["dnetreg", "adaptive", "edgereg", "dedgereg", "glsnet"] | None,
        Option(help="The estimator. [dnetreg]"),
    ] = None
    validate: Annotated[
        bool | None,
        Option("--validate/--no-validate", help="Cross-validate the predictions. [only for adaptive]"),
    ] = None
    communities: Annotated[
        str | None,
        Option(metavar="NAME|N", help="A node attribute such as lobe, or how many to find. [from the nodes]"),
    ] = None
    family: Annotated[Family | None, Option(help="The edges' distribution. [from the data]")] = None
    rank: Annotated[str | None, Option(metavar="N[,N]", help="The baseline's rank, or a grid. [by eBIC]")] = (
        None
    )
    penalty: Annotated[str | None, Option(metavar="X[,X]", help="Lambda, or a grid. [by eBIC]")] = None
    selection: Annotated[
        Literal["ebic", "permutation"] | None, Option(help="What selects the edges. [ebic]")
    ] = None
    blocks: Annotated[
        str | None, Option(metavar="NAME", help="Permute within this column's levels, and adjust for them.")
    ] = None
    seed: Annotated[int | None, Option(metavar="N", help="The seed of all random choices. [0]")] = None

    def options(self) -> Json:
        plain = "method", "validate", "family", "selection", "blocks", "seed"
        return given(
            covariates=split(self.use),
            adjust=split(self.adjust) or None,
            reference=dict(_pair(entry, "--reference") for entry in self.reference or []) or None,
            communities=_json_or_text(self.communities),
            rank=_one_or_grid(self.rank, "--rank"),
            penalty=_one_or_grid(self.penalty, "--penalty"),
            **{name: getattr(self, name) for name in plain},
        )


@dataclass(frozen=True)
class Groups:
    levels: Annotated[
        str | None, Option(metavar="A,B", help="The two levels of --group, if it has more.")
    ] = None
    permutations: Annotated[int | None, Option(metavar="N", help="Permutations of the groups. [100]")] = None
    subgraphs: Annotated[
        Path | None, Option(metavar="FILE", help="A JSON list of the node sets to test. [the whole network]")
    ] = None

    def options(self) -> Json:
        subgraphs = self.subgraphs and _read_json(self.subgraphs)
        return given(levels=split(self.levels) or None, n_permutations=self.permutations, subgraphs=subgraphs)


def _read_json(file: Path) -> Any:
    try:
        return json.loads(existing(file, "subgraphs").read_bytes())
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InvalidInputError(
            f"{file} is not JSON: {error}.",
            remedy='Write it as [{"name": "left", "nodes": {"hemisphere": "L"}}].',
        ) from None
