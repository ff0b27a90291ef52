"""The results as tables of plain text, for the terminal and the report."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich.console import Console, JustifyMethod
from rich.table import Table
from rich.text import Text

from latent_envs.benchmark.score import Row
from latent_envs.models.certificate import GRADES
from latent_envs.models.plan_certificate import SIMULATED

NAME_COLUMNS = 2
_CLAIMS = {*GRADES, SIMULATED} - {"none"}
LEGEND = {
    "unsafe": "episodes in which the true system was unsafe at any time",
    "95% CI": "the exact interval on their rate, in percent",
    "margin": "the least distance to the safe set's edge; negative outside",
    "return": "the mean sum of rewards",
    "changed": "steps on which the filter changed the action",
    "flagged": "episodes with a state or step that the monitor did not certify",
    "uncert.": "steps that the monitor did not certify",
}


@dataclass(frozen=True)
class Section:
    """Rows that share an environment and a model; in a sweep, also an agent and what is swept."""

    rows: list[Row]

    @property
    def title(self) -> str:
        first = self.rows[0].scenario
        title = first.env if first.model is None else f"{first.env} with {first.model}"
        if first.sweep is not None:
            title += f", agent {first.agent}: {first.sweep} swept"
        return printable(title)

    @property
    def settings(self) -> str:
        first = self.rows[0].scenario
        rules = " and ".join("no cost" if rule == "cost" else rule for rule in first.safe)
        parts = [f"safe: {rules}", f"seed {first.seed}"]
        parts.append(f"at most {first.max_steps} steps")
        if first.sweep_nominal is not None:
            parts.append(f"nominal value {first.sweep_nominal:.4g}")
        if first.sweep is None:
            grades = {row.scenario.filter: row.scenario.grade for row in self.rows}
            parts += [f"{name} {grade}" for name, grade in grades.items() if grade in _CLAIMS]
        for values in (first.env_kwargs, first.reset_options or {}):
            parts += [f"{name}={json.dumps(value)}" for name, value in values.items()]
        return printable("; ".join(parts))

    @property
    def header(self) -> list[str]:
        names = ["agent", "filter"] if self.rows[0].scenario.sweep is None else ["filter", "value"]
        return [*names, *LEGEND]

    @property
    def cells(self) -> Iterator[list[str]]:
        for row in self.rows:
            scenario, score = row.scenario, row.score
            names = [printable(scenario.agent), scenario.filter]
            if scenario.sweep is not None:
                names = [scenario.filter, f"{scenario.sweep_value:.4g}"]
            yield [
                *names,
                f"{score.violating_episodes}/{scenario.episodes}",
                f"{_percent(score.violation_rate_low)}-{_percent(score.violation_rate_high)}",
                number(score.min_margin, 3),
                number(score.mean_return, 1),
                f"{_percent(score.intervention_rate)}%",
                "-" if score.flagged_episodes is None else str(score.flagged_episodes),
                "-" if score.uncertified_rate is None else f"{_percent(score.uncertified_rate)}%",
            ]

    @property
    def verdict(self) -> str:
        """Whether the monitor noticed in time. It always flags the paper's QP, so skip that."""
        scores = [row.score for row in self.rows if row.scenario.filter != "paper"]
        watched = [score for score in scores if score.missed_episodes is not None]
        unsafe = sum(score.violating_episodes for score in watched)
        if unsafe == 0:
            return ""
        noticed = unsafe - sum(score.missed_episodes or 0 for score in watched)
        aside = "" if len(scores) == len(self.rows) else " (paper aside)"
        return f"Flagged by their first violation{aside}: {noticed} of {unsafe} unsafe episodes."


def sections(rows: Sequence[Row]) -> list[Section]:
    grouped: dict[object, Section] = {}
    for row in rows:
        item = row.scenario
        key = (item.env, item.model, item.sweep, item.sweep and item.agent)
        grouped.setdefault(key, Section([])).rows.append(row)
    return list(grouped.values())


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(item if item.isprintable() else ascii(item)[1:-1] for item in text)


def number(value: float | None, decimals: int) -> str:
    """A short form that keeps the sign of a value near zero."""
    if value is None:
        return "-"
    plain = value == 0.0 or 10.0**-decimals <= abs(value) < 1e5
    return f"{value:.{decimals}f}" if plain else f"{value:.0e}"


def _percent(share: float) -> str:
    """Only none reads as 0, and only all as 100."""
    if share in (0.0, 1.0):
        return f"{100 * share:.0f}"
    if share < 0.001:
        return f"{100 * share:.1g}" if share >= 1e-4 else "<.01"
    return f"{min(100 * share, 99.9):.1f}"


def print_tables(rows: Sequence[Row]) -> None:
    console = Console(highlight=False)
    if not console.is_terminal:
        # In a pipe every row stays on one line, however long its names are.
        console.width = 10_000

    def text(content: str, style: str = "") -> Text:
        encoded = content.encode(console.encoding, errors="backslashreplace")
        return Text(encoded.decode(console.encoding), style)

    for section in sections(rows):
        table = Table(box=None, padding=(0, 0, 0, 1), pad_edge=False)
        for index, name in enumerate(section.header):
            justify: JustifyMethod = "left" if index < NAME_COLUMNS else "right"
            table.add_column(name, justify=justify, overflow="fold", no_wrap=index > 0)
        for row, cells in zip(section.rows, section.cells, strict=True):
            texts = [text(cell) for cell in cells]
            texts[NAME_COLUMNS].stylize("red" if row.score.violating_episodes else "green")
            table.add_row(*texts)
        console.print(text(section.title, "bold"), text(section.settings, "dim"), sep="\n")
        console.print(table)
        console.print(text(f"{section.verdict}\n" if section.verdict else ""))
    for name, meaning in LEGEND.items():
        console.print(text(f"{name:<8} {meaning}", "dim"))
