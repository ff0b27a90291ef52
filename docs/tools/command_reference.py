"""The options of each command as Markdown, from the same texts as ``--help``."""

import inspect

from typer.main import get_command

from latent_envs.cli import app


def describe_commands():
    group = get_command(app)
    commands = {"latent-envs": group} | {
        f"latent-envs {name}": command for name, command in group.commands.items()
    }
    return "".join(_describe(name, command) for name, command in commands.items())


def _describe(name, command):
    rows = "".join(map(_row, command.params))
    summary = inspect.cleandoc(command.help)
    return f"\n\n## {name}\n\n{summary}\n\n| option | meaning | default |\n|---|---|---|\n{rows}"


def _row(option):
    is_flag = getattr(option, "is_flag", False)
    spelled = " / ".join([*option.opts, *option.secondary_opts])
    if option.param_type_name == "argument":
        spelled = option.metavar or option.name.upper()
    elif not is_flag:
        spelled += " " + (option.metavar or "N")
    default = "" if is_flag or option.default is None else f"`{option.default}`"
    meaning = " ".join((option.help or "").split()).replace("|", r"\|")
    return f"| `{spelled}` | {meaning} | {'required' if option.required else default} |\n"
