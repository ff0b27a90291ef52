"""Safe sets on keys of info, and on observations that are not vectors."""

import math

import numpy as np
import pytest

from latent_envs.errors import InvalidInputError
from latent_envs.tasks.safety import Safety, implies

STILL = np.zeros(2)


def test_words_and_dictionaries_give_the_same_bounds():
    words = Safety.parse(["x_velocity::3.2", "1:-1:1"])
    assert words == Safety.parse({1: (-1, 1), "x_velocity": (None, 3.2)})
    assert words.info_bounds == (("x_velocity", -math.inf, 3.2),)
    assert words.bounds == ((1, -1.0, 1.0),)
    assert Safety.from_stored(words.to_stored()) == words
    assert Safety.parse(words.words) == words
    assert "info_bounds" not in Safety.parse("cost").to_stored()


@pytest.mark.parametrize(
    ("value", "unsafe"),
    [
        (2.0, False),
        (2.0001, True),
        (np.float32(3), True),
        ([0, 1], False),
        (np.array([0.0, 2.5]), True),
        (math.nan, True),
        ([0.0, math.nan], True),
        (-math.inf, True),
    ],
)
def test_every_number_under_a_key_is_bounded(value, unsafe):
    assert Safety.parse({"speed": (None, 2)}).violated(STILL, False, {"speed": value}) is unsafe


def test_a_key_that_is_missing_or_holds_no_number_is_an_error():
    safety = Safety.parse("sped::2")
    with pytest.raises(InvalidInputError, match=r"sped.*\['speed'\]"):
        safety.violated(STILL, False, {"speed": 1.0})
    with pytest.raises(InvalidInputError, match="real numbers"):
        safety.violated(STILL, False, {"sped": "fast"})


@pytest.mark.parametrize("rule", ["speed:2:1", ":0:1", "0.5:0:1", "speed:fast:"])
def test_bad_bounds_are_refused(rule):
    with pytest.raises(InvalidInputError):
        Safety.parse(rule)


def test_a_bound_on_a_key_is_implied_only_by_a_tighter_one_on_that_key():
    def stored(rule):
        return Safety.parse(rule).to_stored()

    assert implies(stored("speed::2"), stored("speed::3"))
    for other in ("speed::4", "height::2", "0::2", "cost"):
        assert not implies(stored(other), stored("speed::3"))


def test_dictionary_observations():
    safety = Safety.parse(lambda seen: seen["x"][0] < 1)
    assert not safety.excludes({"x": STILL, "mode": 1})
    assert safety.excludes({"x": STILL + 1, "mode": 1})
    assert safety.excludes({"x": STILL, "more": {"y": np.array([np.nan])}})
    with pytest.raises(InvalidInputError, match="predicate"):
        Safety.parse("0:0:1").excludes({"x": STILL})


def test_excess_adds_up_what_is_beyond_each_bound():
    safety = Safety.parse(["0:1:", "speed::2", "cost"])
    assert safety.excess(STILL, {"speed": 2.5, "margin": -0.25}) == 1.75
