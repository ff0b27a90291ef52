"""Rows as JSON and CSV, and the JSON file as the record from which a run resumes."""

import csv
import dataclasses
import io
import json
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from latent_envs.benchmark.scenario import Scenario
from latent_envs.benchmark.score import Row, Score
from latent_envs.errors import InvalidInputError

FORMAT_VERSION = 1
# A spreadsheet runs a cell that starts with one of these, or with their full-width forms.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def as_json(rows: Sequence[Row], *, complete: bool) -> str:
    results = [row.to_dict() for row in rows]
    header = {"format_version": FORMAT_VERSION, "version": version("latent-envs")}
    return json.dumps({**header, "complete": complete, "results": results}, indent=2) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    records = [row.to_dict() for row in rows]
    text = io.StringIO()
    # Quoting all text keeps a name in one cell where the list separator is a semicolon.
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(records[0])
    writer.writerows([_cell(value) for value in record.values()] for record in records)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list | tuple):
        return json.dumps(value)
    if isinstance(value, str) and (value[:1].isspace() or value.startswith(_FORMULA_STARTS)):
        return f"'{value}"
    return value


def is_unfinished(path: Path) -> bool:
    """Whether a file holds the rows of a run that was interrupted."""
    try:
        return json.loads(path.read_bytes())["complete"] is False
    except (OSError, ValueError, KeyError, TypeError):
        return False


def read_results(path: Path) -> tuple[str, list[Row]]:
    """The release that wrote a results file, and its rows."""
    try:
        content = json.loads(path.read_bytes())
        found = content["format_version"]
        if found <= FORMAT_VERSION:
            rows = [Row(_part(Scenario, item), _part(Score, item)) for item in content["results"]]
            return content["version"], rows
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InvalidInputError(
            f"cannot read {path}: it is damaged, or not a file of results "
            f"({type(error).__name__}: {error})"
        ) from error
    raise InvalidInputError(f"{path} has the newer format version {found}: upgrade latent-envs")


def read_finished(path: Path, scenarios: Sequence[Scenario]) -> list[Row]:
    """The rows in a results file, each of which must be one of these scenarios."""
    made_by, rows = read_results(path)
    # Another release may compute other numbers, which one table should not mix.
    if made_by != version("latent-envs"):
        raise InvalidInputError(f"cannot resume from {path}: latent-envs {made_by} wrote it")
    for row in rows:
        if row.scenario not in scenarios:
            differences = min((_differences(row.scenario, item) for item in scenarios), key=len)
            raise InvalidInputError(
                f"cannot resume from {path}: it holds a row from other settings "
                f"({'; '.join(differences)}). Repeat those settings, or write to another file."
            )
    return rows


def _part(kind: type[Any], record: dict[str, Any]) -> Any:
    return kind(**{field.name: record[field.name] for field in dataclasses.fields(kind)})


def _differences(old: Scenario, new: Scenario) -> list[str]:
    return [
        f"{name} was {value!r}, and is now {getattr(new, name)!r}"
        for name, value in vars(old).items()
        if value != getattr(new, name)
    ]
