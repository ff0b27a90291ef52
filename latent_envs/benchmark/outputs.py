"""The files that a run writes, checked before it starts."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from latent_envs.benchmark.results import as_csv, as_json, is_unfinished, read_finished
from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.score import Row
from latent_envs.errors import InvalidInputError
from latent_envs.extras import require
from latent_envs.files import require_writable, write_atomically


@dataclass(frozen=True)
class Outputs:
    json: Path | None = None
    csv: Path | None = None
    report: Path | None = None

    @property
    def _files(self) -> list[Path]:
        """The outputs that are not pipes or devices."""
        given = (path for path in (self.json, self.csv, self.report) if path is not None)
        return [path for path in given if not (path.is_char_device() or path.is_fifo())]

    @property
    def checkpoint(self) -> Path | None:
        """Where finished rows are kept: the JSON file, or else a file beside another output."""
        first = next(iter(self._files), None)
        if first is None or first is self.json:
            return first
        return first.with_name(f"{first.name}.rows.json")

    def check(self, inputs: Iterable[str], *, resume: bool) -> None:
        taken = {Path(name).resolve() for name in inputs if os.path.isfile(name)}
        for path in self._files:
            if require_writable(path).resolve() in taken:
                raise InvalidInputError(f"cannot write {path}: another option names that file too")
            taken.add(path.resolve())
        if resume and self.checkpoint is None:
            raise InvalidInputError("--resume needs the run's --json, --csv or --report file")
        if self.report is not None:
            require("matplotlib", "plot")

    def finished_rows(self, scenarios: Sequence[Scenario]) -> list[Row]:
        path = self.checkpoint
        return read_finished(path, scenarios) if path is not None and path.exists() else []

    def set_aside_unfinished(self) -> Path | None:
        """Move an interrupted run's rows out of the way of a new run, and say where to."""
        path = self.checkpoint
        if path is None or not is_unfinished(path):
            return None
        return path.replace(path.with_name(f"{path.name}.bak"))

    def keep(self, rows: Sequence[Row]) -> None:
        if self.checkpoint is not None:
            write_atomically(self.checkpoint, as_json(rows, complete=False))

    def write(self, rows: Sequence[Row]) -> None:
        if self.json is not None:
            write_atomically(self.json, as_json(rows, complete=True))
        if self.csv is not None:
            write_atomically(self.csv, as_csv(rows).encode(errors="backslashreplace"))
        if self.report is not None:
            from latent_envs.benchmark.report import as_html

            write_atomically(self.report, as_html(rows))
        if self.checkpoint is not None and self.checkpoint is not self.json:
            self.checkpoint.unlink(missing_ok=True)
