"""One self-contained HTML page. It is built as a tree, so that every name stays text."""

import base64
import io
import itertools
import math
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any
from xml.etree.ElementTree import Element, SubElement, tostring

import matplotlib
from matplotlib.figure import Figure

from latent_envs.benchmark import charts
from latent_envs.benchmark.episodes import episode_seeds, replay
from latent_envs.benchmark.score import Row, finite
from latent_envs.benchmark.table import LEGEND, NAME_COLUMNS, Section, number, printable, sections

_TITLE = "Safety benchmark"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin: 2.5rem 0 0 } h3 { margin: 1.5rem 0 0 } p { margin: .3rem 0 .8rem }
.note, dd { color: #555 } .scroll { overflow-x: auto } img { width: 100%; margin-top: .5rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: right; white-space: nowrap;
         border-bottom: 1px solid #e2e2e2 }
th { border-bottom-color: #1a1a1a } .name { text-align: left }
td:first-child { white-space: normal; min-width: 7rem }
.unsafe { color: #b23c00; font-weight: 600 } .safe { color: #00694d; font-weight: 600 }
dl { display: grid; grid-template-columns: max-content 1fr; gap: 0 1rem; font-size: .9rem }
dt { font-weight: 600 } dd { margin: 0 }
"""
_DRAWING: dict[Any, Any] = {
    # Dollar signs in a name are not mathematics, and the browser has more fonts than we do.
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "latent-envs",
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def as_html(rows: Sequence[Row]) -> str:
    page = Element("html", lang="en")
    head = SubElement(page, "head")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy"}, content=_POLICY)
    _add(head, "title", _TITLE)
    _add(head, "style", _STYLE)
    body = SubElement(page, "body")
    _add(body, "h1", _TITLE)
    total = sum(row.scenario.episodes for row in rows)
    _add(body, "p", f"{total:,} episodes, run by latent-envs {version('latent-envs')}.")
    legend = SubElement(body, "dl")
    for name, meaning in LEGEND.items():
        _add(legend, "dt", name)
        _add(legend, "dd", meaning)
    with matplotlib.rc_context(_DRAWING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        for section in sections(rows):
            _add_section(body, section)
        for env in dict.fromkeys(row.scenario.env for row in rows):
            _add_worst_episodes(body, [row for row in rows if row.scenario.env == env])
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _add(parent: Element, tag: str, text: str, style: str = "") -> None:
    SubElement(parent, tag, {"class": style} if style else {}).text = text


def _add_figure(parent: Element, figure: Figure, description: str) -> None:
    drawing = io.BytesIO()
    figure.savefig(drawing, format="svg", metadata={"Date": None})
    data = base64.b64encode(drawing.getvalue()).decode()
    SubElement(parent, "img", src=f"data:image/svg+xml;base64,{data}", alt=description)


def _add_section(body: Element, section: Section) -> None:
    _add(body, "h2", section.title)
    _add(body, "p", section.settings, "note")
    table = SubElement(SubElement(body, "div", {"class": "scroll"}), "table")
    line = SubElement(table, "tr")
    for index, name in enumerate(section.header):
        _add(line, "th", name, "name" if index < NAME_COLUMNS else "")
    for row, cells in zip(section.rows, section.cells, strict=True):
        line = SubElement(table, "tr")
        styles = ["name"] * NAME_COLUMNS + ["unsafe" if row.score.violating_episodes else "safe"]
        for cell, style in itertools.zip_longest(cells, styles, fillvalue=""):
            _add(line, "td", cell, style)
    if section.verdict:
        _add(body, "p", section.verdict, "note")
    draw = charts.comparison if section.rows[0].scenario.sweep is None else charts.sweep
    _add_figure(body, draw(section.rows), f"Unsafe episodes in {section.title}")


def _badness(row: Row) -> tuple[bool, float, int]:
    score = row.score
    margin = math.inf if score.min_margin is None else score.min_margin
    return score.violating_episodes == 0, margin, -score.violating_steps


def _add_worst_episodes(body: Element, rows: Sequence[Row]) -> None:
    """The worst of all, and the worst where a certificate applied, which is the one to check."""
    worst = min(rows, key=_badness)
    _add(body, "h2", f"The worst episode in {printable(worst.scenario.env)}")
    _add_episode(body, worst)
    covered = [row for row in rows if row.scenario.grade not in (None, "none")]
    if covered and worst not in covered:
        _add(body, "h3", "The worst one behind a filter with a certificate")
        _add_episode(body, min(covered, key=_badness))


def _add_episode(body: Element, row: Row) -> None:
    scenario, index = row.scenario, row.score.worst_episode
    episode, moments, state_names = replay(scenario, index)
    facts = f"{episode.unsafe_steps} of {episode.steps} steps were unsafe"
    if episode.margin is not None:
        facts += f", and the least margin was {number(episode.margin, 3)}"
    seed, _ = episode_seeds(scenario.seed, index)
    name = f"{printable(str(scenario))}, episode {index} (reset seed {seed})"
    _add(body, "p", f"{name}: {facts}.", "note")
    if finite(episode.total_reward) != row.score.worst_return:
        warning = (
            "This replay differs from the episode that was scored: the agent or the environment "
            "depends on something that the seed does not fix."
        )
        _add(body, "p", warning, "unsafe")
    _add_figure(body, charts.episode(moments, state_names), name)
