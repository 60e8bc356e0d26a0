"""How much one upload may ask of the server."""

from pydantic import BaseModel, ConfigDict, PositiveInt

from service.errors import TooLargeError

MIB = 2**20
GIB = 2**30


class Limits(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    max_upload_bytes: PositiveInt = 64 * GIB
    max_unpacked_bytes: PositiveInt = 256 * GIB
    max_expansion: PositiveInt = 500
    max_members: PositiveInt = 200_000
    max_table_bytes: PositiveInt = 64 * MIB
    max_reader_bytes: PositiveInt = 8 * GIB
    max_reader_seconds: PositiveInt = 60
    max_subjects: PositiveInt = 100_000
    max_nodes: PositiveInt = 2_000
    max_times: PositiveInt = 20_000
    max_covariates: PositiveInt = 2_000
    max_subject_cells: PositiveInt = 250_000_000
    max_cells: PositiveInt = 10**12

    def check(self, limit: str, amount: int, what: str, field: str = "data") -> None:
        """Refuse an `amount` past the named limit. `what` has a `{}` for the amount."""
        allowed = getattr(self, limit)
        if amount > allowed:
            before, _, after = what.rpartition("{}")
            raise TooLargeError(
                f"{before}{amount:,}{after}; the limit is {allowed:,}.",
                field=field,
                remedy=f"Send less, or ask the operator to raise the limit {limit}.",
            )

    def check_unpacked(self, name: str, unpacked: int, packed: int, field: str = "data") -> None:
        self.check("max_unpacked_bytes", unpacked, f"{name} unpacks to at least {{}} bytes", field)
        if unpacked > GIB:  # Small sparse arrays do compress this well, and cost little.
            self.check("max_expansion", unpacked // max(packed, 1), f"{name} expands {{}} times", field)

    def check_cohort(self, subjects: int, times: int, nodes: int) -> None:
        self.check("max_subjects", subjects, "The data have {} subjects")
        self.check("max_times", times, "The data have {} times")
        self.check("max_nodes", nodes, "The data have {} nodes")

    def check_networks(self, subjects: int, times: int, nodes: int) -> None:
        self.check_cohort(subjects, times, nodes)
        self.check("max_subject_cells", times * nodes**2, "One subject's networks have {} cells")
        self.check("max_cells", subjects * times * nodes**2, "The networks have {} cells")
