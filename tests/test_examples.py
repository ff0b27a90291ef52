import re
import runpy
from pathlib import Path

ROOT = Path(__file__).parents[1]


def output_of(name, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    return capsys.readouterr().out


def numbers_of(name, capsys):
    return [float(line.split(": ")[1]) for line in output_of(name, capsys).splitlines()]


def test_filter_any_policy(capsys):
    without, filtered = numbers_of("filter_any_policy", capsys)
    assert without > filtered == 0


def test_without_an_environment(capsys):
    assert re.match(r"flee: passed.*\nram: corrected", output_of("without_an_environment", capsys))


def test_own_barrier(capsys):
    without, filtered = numbers_of("own_barrier", capsys)
    assert without > 0.005 >= filtered > 0.0049


def test_sontag(capsys):
    assert abs(numbers_of("sontag", capsys)[0]) < 1e-3
