"""Where the guarantee ends, and whether the monitor notices."""

import pytest

CARS = "--env LatentTwoCar-v0 --agent proportional --max-steps 200"
POLE = "--env LatentCartpole-v0 --agent adversarial --max-steps 200"


def test_a_push_beyond_the_bound_costs_its_excess_over_alpha(bench):
    within, beyond = bench(f"{CARS} --sweep disturbance=1x,2").rows
    assert (within["violating_episodes"], within["flagged_episodes"]) == (0, 0)
    assert (beyond["violating_episodes"], beyond["uncertified_rate"]) == (3, 1.0)
    assert beyond["missed_episodes"] == 0
    # The barrier settles where α·φ = −‖d‖, and α = 2.
    assert beyond["min_margin"] == pytest.approx((1.0 - 2.0) / 2.0, abs=0.03)
    assert (within["grade"], beyond["grade"]) == ("proved", "none")


def test_the_filter_keeps_its_model_under_a_wrong_constant(bench):
    line = f"{CARS} --filter cbf"
    right, wrong = bench(f"{line} --sweep other_speed=1,3").rows
    plain = bench(line).row
    assert (plain["mean_return"], plain["missed_episodes"]) == (right["mean_return"], None)
    assert (wrong["violating_episodes"], wrong["flagged_episodes"]) == (3, 3)
    # Told of the same constant, it derives its model anew and is safe.
    assert bench(f"{line} --env-kwargs other_speed=3").row["violating_episodes"] == 0


@pytest.mark.parametrize("sweep", ["disturbance=1x,4", "half_length=1x,0.1x"])
def test_the_cartpole_is_flagged_when_its_guarantee_ends(bench, sweep):
    rows = bench(f"{POLE} --sweep {sweep}").rows
    assert [row["filter"] for row in rows] == ["cbf", "cbf", "lyapunov", "lyapunov"]
    for row in rows:
        if row["sweep_value"] == row["sweep_nominal"]:
            assert (row["violating_episodes"], row["flagged_episodes"]) == (0, 0)
        else:
            assert (row["flagged_episodes"], row["missed_episodes"], row["grade"]) == (3, 0, "none")


def test_a_change_that_the_monitor_cannot_see_is_counted_as_missed(bench):
    run = bench(f"{CARS} --sweep safe_distance=5")
    assert (run.row["violating_episodes"], run.row["missed_episodes"]) == (3, 3)
    assert "0 of 3 unsafe episodes" in run.out


def test_any_keyword_argument_of_a_users_environment(bench):
    rows = bench("--env my_project:Line-v0 --agent my_project:forward --sweep gain=2x,0.125").rows
    assert [(row["sweep_value"], row["min_margin"]) for row in rows] == [(0.125, 0.0), (0.5, -3.0)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{CARS} --sweep pole_mass", "it has disturbance, dt"),
        (f"{CARS} --sweep disturbance=big", "'big' is not a number"),
        (f"{CARS} --sweep disturbance=-1", "negative"),
        (f"{CARS} --sweep wheel_radius=1x,0", "wheel_radius must be above 0"),
        (f"{CARS} --sweep =1", "NAME=V1,V2"),
        ("--env my_project:Line-v0 --sweep wind=2x", "no known, non-zero wind"),
        ("--env my_project:Line-v0 --sweep wind=2", "unexpected keyword argument 'wind'"),
    ],
)
def test_bad_sweeps(bench, line, cause):
    assert cause in bench(line).refusal


@pytest.mark.parametrize(
    "line",
    [
        f"{CARS} --filter cbf --reset-options state=[4,0,0,0,0,0]",
        f"{POLE} --filter lyapunov --model cartpole-2d",
    ],
)
def test_no_grade_for_a_row_whose_safety_the_certificate_does_not_promise(bench, line):
    assert bench(line).row["grade"] == "none"
