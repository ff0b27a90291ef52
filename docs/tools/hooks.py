"""What MkDocs does for this manual beyond its settings."""

import inspect
import re
import sys
import tempfile
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File
from pymdownx.slugs import slugify

sys.path.insert(0, str(Path(__file__).parent))
from command_reference import describe_commands
from public_names import own_methods, public_names

ROOT = Path(__file__).parents[2]
LINK_TO_CODE = re.compile(r"\]\(\.\./([\w/-]+\.py)\)")
EQUATION = re.compile(r"^```math\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
_installed = tempfile.TemporaryDirectory()


@event_priority(100)
def on_config(config):
    """Show mkdocstrings the package as a wheel lays it out, and make anchors as GitHub does."""
    package = Path(_installed.name, "latent_envs")
    if not package.exists():
        for folder, place in (("latent_envs", ""), ("wrappers", "wrappers"), ("agents", "agents")):
            for source in (ROOT / folder).rglob("*.py"):
                target = package / place / source.relative_to(ROOT / folder)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(source.read_bytes())
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_installed.name]
    config.mdx_configs["toc"]["slugify"] = slugify(case="lower")


def on_files(files, config):
    """Give a page to each script that the manual links to."""
    pages = files.documentation_pages()
    for path in {path for page in pages for path in LINK_TO_CODE.findall(page.content_string)}:
        text = f"# {path}\n\n````python\n{(ROOT / path).read_text(encoding='utf-8')}````\n"
        unsearched = "---\nsearch:\n  exclude: true\n---\n"
        files.append(File.generated(config, f"source/{path}.md", content=unsearched + text))


def on_page_markdown(markdown, page, **_):
    name = page.file.src_uri
    if name == "reference/commands.md":
        return markdown + describe_commands()
    if name.startswith("reference/"):
        return markdown + "".join(
            _entry(path, item) for where, path, item in public_names() if where == page.file.name
        )
    markdown = LINK_TO_CODE.sub(r"](source/\1.md)", markdown)
    # Browsers draw MathML by themselves.
    return EQUATION.sub(
        lambda found: f'<div class="equation">{convert(found[1], display="block")}</div>', markdown
    )


def _entry(path, item):
    members = []
    if inspect.isclass(item):
        shown = [name for name, value in vars(item).items() if isinstance(value, property)]
        described = [name for name in shown if name[0] != "_" and vars(item)[name].__doc__]
        members = [*described, *own_methods(item)]
    options = f"members: {members or False}, inherited_members: {members or False}"
    return f"\n\n::: {path}\n    options: {{{options}}}\n"
