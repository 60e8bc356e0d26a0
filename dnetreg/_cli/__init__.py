"""The `dnetreg` command. Heavy imports stay inside the commands, so that help appears at once."""

import typer

from dnetreg._cli import server

app = typer.Typer(
    name="dnetreg",
    help="Dynamic network regression: how covariates change networks that vary over time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(server.serve)
app.command()(server.worker)


def main() -> None:
    app(prog_name="dnetreg")
