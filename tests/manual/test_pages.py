"""Every example in the README, the manual and the docstrings runs, and prints what it shows."""

import doctest
import importlib
import re
import runpy
import shlex
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from commands import run_command

import latent_envs
from latent_envs.families.recovery.family import RecoveryFamily
from latent_envs.learning import training

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r'^```(\w+)(?: title="(.*?)")?\n(.*?)^```', re.DOTALL | re.MULTILINE)
# These follow a command's own options, and so replace them.
BUDGETS = {
    "bench": "--episodes 1 --max-steps 5 --jobs 1",
    "certify": "--episodes 19 --horizon 10 --samples 200 --seconds 0.1",
    "rl": "--steps 64 --n-envs 2",
    "train": "--env-steps 8000 --no-prove",
}
PAPER = "--steps 8 --lyapunov-steps 8 --lyapunov-hidden 8 --settling-steps 8 --runs 200"
PAPER += " --samples 1000"


def text_of(page):
    return page.read_text(encoding="utf-8")


def has_examples(page):
    blocks = BLOCK.findall(text_of(page))
    return any(kind == "python" or "latent-envs " in code for kind, _, code in blocks)


@pytest.fixture(scope="module")
def users_files(tmp_path_factory):
    """The files that the manual supposes its reader to have."""
    import minari
    from minari.data_collector import EpisodeBuffer
    from stable_baselines3 import PPO

    folder = tmp_path_factory.mktemp("home")
    (folder / "my_agents.py").write_text("def policy(observation):\n    return [0.0]\n")
    latent_envs.load_model("cartpole-3d").save(folder / "my-model.safetensors")
    PPO("MlpPolicy", "LatentCartpole-v0").save(folder / "ppo.zip")
    envs = gym.make_vec("LatentCartpole-v0", 40)
    actions = np.random.default_rng(0).uniform(-3, 3, (25, 40, 1)).astype(np.float32)
    states = np.array([envs.reset(seed=0)[0], *(envs.step(action)[0] for action in actions)])
    np.savez(folder / "rollout.npz", states=states, actions=actions)
    runs = list(zip(states.swapaxes(0, 1), actions.swapaxes(0, 1), strict=True))
    rows = [np.c_[[run] * 25, x[:-1], u] for run, (x, u) in enumerate(runs)]
    header = {"header": "episode,x0,x1,x2,x3,u0", "comments": ""}
    np.savetxt(folder / "cartpole.csv", np.vstack(rows), delimiter=",", **header)
    flags = {"rewards": [0.0] * 25, "terminations": [False] * 25, "truncations": [False] * 25}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MINARI_DATASETS_PATH", str(folder / ".minari" / "datasets"))
        minari.create_dataset_from_buffers(
            "cartpole/random-v0",
            [EpisodeBuffer(observations=x, actions=u, **flags) for x, u in runs],
            env="LatentCartpole-v0",
        )
    return folder


@pytest.fixture
def project(users_files, tmp_path, monkeypatch):
    """A folder of the reader's, in which a long training gets a small budget."""
    shutil.copytree(users_files, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    train = RecoveryFamily.train
    monkeypatch.setattr(
        RecoveryFamily, "train", lambda self, problem: train(self, replace(problem, effort=0.001))
    )
    # No robot learns to stand on so small a budget.
    monkeypatch.setattr("latent_envs.families.recovery.learning.trial._MOST_UNSAFE", 1.0)
    yield
    for script in tmp_path.glob("*.py"):
        sys.modules.pop(script.stem, None)


def two_stages_of(train):
    def shortened(*words, **named):
        stages = []

        def report(line):
            if len(stages) == 2:
                raise KeyboardInterrupt
            stages.append(line)

        return train(*words, **named | {"report": report})

    return shortened


def run_line(words, later, capsys):
    """Run one command on its budget. ``later`` is the code that follows it on the page."""
    words = [re.sub(r"(ppo-attacker=)\d+", r"\g<1>16", word) for word in words]
    command = next(word for word in words if word in (*BUDGETS, "plot"))
    is_paper, allowed = command == "train" and "paper" in words, {0}
    with pytest.MonkeyPatch.context() as patch:
        # Other tests take each kind of training to its end, so one whose file is not used stops.
        if command == "train" and words[words.index("--out") + 1] not in later:
            patch.setattr(training, "train", two_stages_of(training.train))
            allowed.add(130)
        code = run_command(*words, *(PAPER if is_paper else BUDGETS.get(command, "")).split())
    printed = "".join(capsys.readouterr())
    # So small a budget leaves a proof open, and the paper's networks with no certificate.
    if is_paper or (command == "certify" and "UNKNOWN" in printed):
        allowed.add(1)
    assert code in allowed, f"{shlex.join(words)}\n{printed}"
    for checkpoint in Path().glob("*.checkpoint"):
        checkpoint.unlink()


def run_shell(block, later, capsys):
    lines = block.replace("\\\n", " ").splitlines()
    for at, line in enumerate(lines):
        program, *words = shlex.split(line, comments=True) or [""]
        if program == "python" and words[0].startswith("measurements/"):
            assert (ROOT / words[0]).is_file()
        elif program == "latent-envs":
            run_line(words, re.sub(r"--out \S+", "", " ".join([*lines[at + 1 :], later])), capsys)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning:minari")
@pytest.mark.parametrize("page", [*filter(has_examples, PAGES)], ids=lambda page: page.stem)
def test_the_examples_on_a_page_run(page, project, capsys):
    names, blocks = {}, BLOCK.findall(text_of(page))
    for at, (kind, title, code) in enumerate(blocks):
        if title == "output":
            assert capsys.readouterr().out == code
        elif title:
            Path(title).write_text(code, encoding="utf-8")
            importlib.invalidate_caches()
            # A script that prints nothing is a module, which a later one imports.
            if kind == "python" and "print(" in code:
                runpy.run_path(title, run_name="__main__")
        elif kind == "python":
            exec(code, names)
        elif kind == "sh":
            run_shell(code, " ".join(block[2] for block in blocks[at + 1 :]), capsys)


def modules_with_examples():
    for folder in ("latent_envs", "wrappers", "agents"):
        for file in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in text_of(file):
                name = ".".join(file.relative_to(ROOT).with_suffix("").parts)
                yield "latent_envs." + name.removeprefix("latent_envs.").removesuffix(".__init__")


@pytest.mark.slow
@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_in_docstrings_run(name):
    module = importlib.import_module(name)
    # An example must import what it uses, as a reader has to.
    tests = doctest.DocTestFinder().find(module, globs={})
    results = [doctest.DocTestRunner().run(test) for test in tests]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


def test_every_link_in_the_readme_leads_somewhere():
    """``make docs`` checks those of the manual."""
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(PAGES[0])):
        path = ROOT / (target or "README.md")
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(path), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings}
