"""Every setting of the service. Each is also an environment variable, `DNETREG_<NAME>`."""

from pathlib import Path
from typing import Literal

from pydantic import Field, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from service.dataset.limits import Limits

MEBIBYTE = 2**20
DATABASE_NAME = "dnetreg.db"
DEFAULT_PORT = 8000


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="DNETREG_",
        env_nested_delimiter="__",
        env_ignore_empty=True,
        frozen=True,
        hide_input_in_errors=True,
    )

    data_dir: Path = Field(default=Path("dnetreg-data"), validate_default=True)
    host: str = "127.0.0.1"
    port: int = Field(default=DEFAULT_PORT, ge=0, le=65535)
    root_path: str = ""
    api_key: SecretStr | None = None

    database_url: SecretStr | None = None
    store_url: str | None = None
    s3_endpoint_url: str | None = None

    workers: int = Field(default=1, ge=0)
    spare_workers: int = Field(default=3, ge=0)
    threads: int | None = Field(default=None, ge=1)
    niceness: int = Field(default=10, ge=0, le=19)
    dask_address: str | None = None
    lease_seconds: float = Field(default=20, ge=1)
    max_attempts: int = Field(default=3, ge=1)
    max_job_memory_bytes: int | None = Field(default=None, gt=0)
    max_job_seconds: float | None = Field(default=None, gt=0)
    turn_seconds: float = Field(default=5, gt=0)
    shutdown_seconds: float = Field(default=5, ge=0)
    sweep_seconds: float = Field(default=60, gt=0)

    max_queued_jobs: int = Field(default=500, ge=1)
    max_project_bytes: int | None = Field(default=None, gt=0)
    min_level_size: int = Field(default=1, ge=1)
    max_response_bytes: int = Field(default=512 * MEBIBYTE, gt=0)
    model_cache_bytes: int = Field(default=1024 * MEBIBYTE, ge=0)
    report_cache_bytes: int = Field(default=1024 * MEBIBYTE, ge=0)
    limits: Limits = Field(default_factory=Limits)

    log_level: Literal["debug", "info", "warning", "error"] = "info"
    log_format: Literal["auto", "json", "text"] = "auto"

    @field_validator("data_dir")
    @classmethod
    def _absolute(cls, folder: Path) -> Path:
        return folder.expanduser().resolve()

    @field_validator("port", mode="before")
    @classmethod
    def _not_a_service_link(cls, port: object) -> object:
        """Kubernetes sets DNETREG_PORT=tcp://address:port in every pod beside a Service named dnetreg."""
        return DEFAULT_PORT if isinstance(port, str) and port.startswith("tcp://") else port

    @field_validator("log_level", "log_format", mode="before")
    @classmethod
    def _any_case(cls, word: object) -> object:
        return word.lower() if isinstance(word, str) else word

    @field_validator("root_path")
    @classmethod
    def _one_leading_slash(cls, path: str) -> str:
        return f"/{path.strip('/')}".rstrip("/")

    @field_validator("api_key")
    @classmethod
    def _fits_a_header(cls, key: SecretStr | None) -> SecretStr | None:
        if key is None:
            return None
        text = key.get_secret_value().strip()
        if not text or not all("!" <= character <= "~" for character in text):
            raise ValueError("must be printable ASCII without spaces, as it travels in a header")
        return SecretStr(text)

    @field_validator("store_url")
    @classmethod
    def _known_store(cls, url: str | None) -> str | None:
        if url and "://" in url and not url.startswith(("s3://", "file://")):
            raise ValueError("must be a folder, file:///folder or s3://bucket/prefix")
        return url

    @property
    def api_key_file(self) -> Path:
        return self.data_dir / "api-key"

    @property
    def database_file(self) -> Path:
        return self.data_dir / DATABASE_NAME

    @property
    def store_dir(self) -> Path:
        return self.data_dir / "store"

    @property
    def scratch_dir(self) -> Path:
        return self.data_dir / "scratch"

    @property
    def reports_dir(self) -> Path:
        return self.data_dir / "reports"
