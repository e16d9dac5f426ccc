"""The statistics of a comparison have the values of the textbook, and keep their error rate."""

import json
import math
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from asem_cli.display import render
from asem_cli.display.latex_table import latex_floats
from asem_cli.display.table import Report, Table
from asem_cli.runner.reports import plots
from asem_cli.runner.reports.layouts import build_report
from asem_cli.runner.reports.plain import describe_best_configuration
from asem_cli.runner.reports.profiles import compute_profile_costs, expected_run_time
from asem_cli.runner.reports.scores import ExperimentScores
from asem_cli.runner.reports.significance import holm_p_values
from asem_cli.runner.reports.statistics import ExperimentStatistics
from asem_cli.runner.reports.targets import target_fractions
from asem_cli.runner.runs.run import RunRecord
from asem_cli.runner.store import ExperimentResults

DRAWN_START = {"range": [0.0, 1.0]}
FAILED = {"status": "failed", "f": math.nan, "violation": math.nan}


def run(solver, f, seed=0, label="p", **fields):
    fixed = {"id": "", "problem": "p", "n": 1, "m": 0, "options": {}, "parameters": {}, "message": ""}
    usual = {"start": None, "budget": 50, "ne": 50, "status": "budget", "minimum": 0, "violation": 0}
    usual["curve"] = [(1, 0, 1e3), (10, 0, f)] if math.isfinite(f) else []
    return RunRecord(solver=solver, f=f, seed=seed, label=label, **fixed | usual | fields)


def runs(solver, values, label="p", **fields):
    return [run(solver, f, seed, label, **fields) for seed, f in enumerate(values)]


def score(records, layout="profiles"):
    return ExperimentScores(ExperimentResults("", layout, 0.01, [], len(records), records))


def compare(records):
    (pair,) = ExperimentStatistics(score(records)).comparisons
    return pair


def printed(records, layout="profiles"):
    return " ".join(render.to_text(build_report(score(records, layout))).split())


def clear_lead(n_problems, n_runs, solvers="ab", **fields):
    return [
        record
        for problem in range(n_problems)
        for place, solver in enumerate(solvers, 1)
        for record in runs(solver, 100.0 * place + np.arange(n_runs), f"p{problem}", **fields)
    ]


def test_independent_runs_get_the_rank_sum_test_and_paired_runs_the_sign_test():
    ours, theirs = [1, 3, 5, 7, 9, 11, 13], [2, 4, 6, 8, 10, 12, 14]
    test = compare(runs("a", ours) + runs("b", theirs)).by_problem[0]
    assert (test.test, test.effect_size, test.outcome) == ("Mann–Whitney", pytest.approx(28 / 49), 0)
    assert test.p_value == pytest.approx(stats.mannwhitneyu(ours, theirs).pvalue)
    test = compare(runs("b", theirs, start=DRAWN_START) + runs("a", ours, start=DRAWN_START)).overall
    assert (test.test, test.effect_size, test.p_value, test.outcome) == ("sign", -1, 2 / 2**7, -1)
    instances = [
        run(solver, f, label=f"p i{instance}", options={"instance": instance})
        for solver, values in (("a", ours), ("b", theirs))
        for instance, f in enumerate(values)
    ]
    assert compare(instances).wins_ties_losses == [1, 0, 0]


def test_over_the_problems_each_problem_is_one_observation():
    records = []
    for problem, n_won in enumerate([20, 19, 18, 17, 16, 15, 9]):
        ours = [1] * n_won + [3] * (20 - n_won)
        for solver, values in (("a", ours), ("b", [2] * 20)):
            records += runs(solver, values, f"p{problem}", start=DRAWN_START)
    test = compare(records).overall
    # The one loss has the lowest rank, and two of the 128 patterns of signs are as extreme on its side.
    assert (test.sample_size, test.p_value, test.direction) == (7, pytest.approx(4 / 128), 1)
    assert test.effect_size == pytest.approx((27 - 1) / 28)


def test_single_runs_on_many_problems_get_the_exact_p_value():
    records = [
        run(solver, f, label=str(problem))
        for problem in range(60)
        for solver, f in (("a", 1 if problem < 38 else 3), ("b", 2))
    ]
    # The normal approximation would give 0.04, and a win.
    assert compare(records).overall.p_value == pytest.approx(2 * stats.binom.cdf(22, 60, 0.5))
    assert compare(records).overall.outcome == 0


def test_holms_adjustment():
    assert holm_p_values(np.array([0.03, 0.01, 0.04, 0.6])) == pytest.approx([0.09, 0.04, 0.09, 0.6])


@pytest.mark.parametrize("start", [None, DRAWN_START])
def test_ten_seeds_win_on_24_problems_however_many_solvers_there_are(start):
    statistics = ExperimentStatistics(score(clear_lead(24, 10, "abcd", start=start)))
    assert [pair.wins_ties_losses for pair in statistics.comparisons] == [[24, 0, 0]] * 6
    assert not any("Too few" in note for note in statistics.notes())


@pytest.mark.parametrize(
    ("n_problems", "start", "needed"),
    [(1, None, 4), (6, None, 6), (8, None, 6), (1, DRAWN_START, 6), (26, DRAWN_START, 11)],
)
def test_the_report_says_how_many_runs_a_win_takes(n_problems, start, needed):
    too_few, enough = (clear_lead(n_problems, size, start=start) for size in (needed - 1, needed))
    assert compare(too_few).wins_ties_losses == [0, n_problems, 0]
    assert f"A win takes at least {needed} runs" in printed(too_few)
    assert compare(enough).wins_ties_losses == [n_problems, 0, 0] and "Too few runs" not in printed(enough)


def test_single_runs_win_over_six_problems_but_not_over_five():
    assert compare(clear_lead(6, 1)).overall.outcome == 1
    assert compare(clear_lead(5, 1)).overall.outcome == 0
    assert "over the problems: that takes at least 6" in printed(clear_lead(5, 1))


@pytest.mark.parametrize(
    ("n_problems", "n_runs", "start"), [(6, 10, None), (6, 10, DRAWN_START), (20, 1, None)]
)
def test_two_copies_of_a_solver_differ_in_no_more_than_one_comparison_in_twenty(n_problems, n_runs, start):
    rng = np.random.default_rng(0)

    def copies_differ():
        # Rounding makes ties, and the lowest values reach the target.
        records = [
            record
            for solver in "ab"
            for problem in range(n_problems)
            for record in runs(solver, rng.exponential(5, n_runs).round(), f"p{problem}", start=start)
        ]
        pair = compare(records)
        return any(test.outcome for test in (pair.overall, *pair.by_problem))

    assert np.mean([copies_differ() for _ in range(300)]) <= 0.05


@pytest.mark.parametrize(
    "values", [range(1, 13), [1, 1, 1, 2, 2, 3, 3, 3, 3, 4, 5, 5]], ids=["distinct", "tied"]
)
def test_no_more_than_one_in_twenty_of_all_ways_to_deal_the_same_runs_gives_a_win(values):
    def is_decided(ours):
        theirs = [f for index, f in enumerate(values) if index not in ours]
        return compare(runs("a", [values[index] for index in ours]) + runs("b", theirs)).overall.outcome != 0

    assert 0.01 < np.mean(list(map(is_decided, combinations(range(12), 6)))) <= 0.05


@pytest.mark.parametrize("n_runs", [1, 10, 30])
def test_identical_runs_on_one_problem_are_one_tie(n_runs):
    pair = compare(runs("a", [1] * n_runs) + runs("b", [1] * n_runs))
    assert (pair.wins_ties_losses, pair.overall.p_value, pair.overall.effect_size) == ([0, 1, 0], 1, 0)


def test_infeasible_runs_and_those_that_left_nothing_rank_last():
    records = [
        run("failed", **FAILED),
        run("far outside", 0, violation=2, curve=[]),
        run("outside", 0.5, violation=1, curve=[]),
        run("poor", 900),
        run("fair", 3),
        run("slow", 0, curve=[(40, 0, 0)]),
        run("fast", 0.005),
    ]
    rows = ExperimentStatistics(score(records)).rank_rows()
    assert [row["mean_rank"] for row in rows] == [7, 6, 5, 4, 3, 2, 1]
    assert [row["feasible_share"] for row in rows] == [0, 0, 0, 1, 1, 1, 1]


def test_mean_ranks_and_friedmans_test():
    values = np.random.default_rng(0).integers(1, 5, (9, 3)) + np.arange(3)
    records = [run("abc"[solver], f, label=f"p{problem}") for (problem, solver), f in np.ndenumerate(values)]
    ranks = ExperimentStatistics(score(records)).ranks
    assert list(ranks.by_configuration.values()) == pytest.approx(stats.rankdata(values, axis=1).mean(axis=0))
    assert ranks.friedman.p_value == pytest.approx(stats.friedmanchisquare(*values.T).pvalue)
    assert ExperimentStatistics(score(clear_lead(4, 2, "abc"))).ranks.friedman.kendall_w == pytest.approx(1)
    tied = [run(solver, 1, label=label) for solver in "abc" for label in "pq"]
    assert ExperimentStatistics(score(tied)).ranks.friedman.p_value == 1


@pytest.mark.parametrize("kept", [{}, {"ne": 0, "curve": []}], ids=["with its count", "without"])
def test_a_failed_run_counts_in_every_measure(kept):
    failure = run("raises", 5, 1).model_copy(update=FAILED | {"ne": kept.get("ne", 50)})
    records = [*runs("ends", [0, 5]), run("raises", 0), failure]
    scores = score(records)
    assert [expected_run_time(scores, each)[0] for each in scores.runs_by_configuration.values()] == [60, 60]
    assert "A tie: ends and raises each solved 1 of 2 with 60" in describe_best_configuration(scores)
    assert "raises 1/2 (50%) 1/2 (50%) 50 50–50 100" in printed(records, "plain")


def test_a_run_that_fails_after_the_target_has_reached_it_in_every_measure():
    scores = score([run("ends", 0), run("raises", 0, status="failed")])
    assert list(map(scores.evaluations_to_target, scores.results.records)) == [10, 10]
    assert (compute_profile_costs(scores).evaluations == 10).all()
    rows = ExperimentStatistics(scores).rank_rows()
    assert [(row["mean_rank"], row["feasible_share"], row["failed_runs"]) for row in rows] == [
        (1.5, 1, 0),
        (1.5, 1, 1),
    ]


def test_runs_are_compared_at_one_budget_and_a_problem_counts_once():
    records = runs("a", range(91, 96), budget=20) + runs("a", range(1, 6)) + runs("b", range(11, 16))
    assert compare(records).wins_ties_losses == [1, 0, 0] and "leaves out 5 runs" in printed(records)
    records = clear_lead(1, 5) + clear_lead(1, 5, "ba", budget=99)
    assert compare(records).wins_ties_losses == [0, 0, 1]
    assert len(compute_profile_costs(score(records)).dimensions) == 5


def test_estimates_are_paired_by_seed_and_their_verdict_follows_the_test():
    def verdict(n_problems, n_runs):
        return describe_best_configuration(score(clear_lead(n_problems, n_runs, "ba", answer="own")))

    assert compare(clear_lead(1, 6, answer="own")).overall.p_value == 2 / 2**6
    assert verdict(1, 6).startswith("Best: b") and verdict(1, 5).startswith("A tie: b")
    assert verdict(2, 9).startswith("A tie: b") and "at least 6 problems" in verdict(2, 9)


def test_a_run_that_is_repeated_over_seeds_counts_once():
    records = runs("a", [0] * 10) + runs("b", [2] * 10)
    test = compare(records).overall
    assert (test.sample_size, test.p_value, test.outcome) == (1, 1, 0)
    assert expected_run_time(score(records), records[:10]) == (10, None)
    assert "2 solvers ranked the same for every seed" in printed(records)
    assert [row[2] for row in build_report(score(records, "targets")).tables[0].rows] == ["–", "–"]


def test_a_repeated_run_meets_a_sample_in_the_sign_test():
    # The rank-sum test would give 0.02, though one such sample in nine is as far from its own median.
    test = compare(runs("a", [2.5] * 10) + runs("b", range(1, 11))).overall
    assert (test.p_value, test.outcome) == (pytest.approx(112 / 1024), 0)


def test_runs_that_tie_in_rank_are_deterministic_whatever_follows_the_target():
    def restarts(solver, to_target, **fields):
        ends = enumerate(np.linspace(1e-4, 1e-3, 6))
        return [run(solver, f, seed, curve=[(to_target, 0, 0.005), (40, 0, f)], **fields) for seed, f in ends]

    (test,) = compare(restarts("a", 6) + runs("b", range(1, 7))).by_problem
    assert (test.test, test.p_value) == ("sign", 2 / 2**6)
    assert compare(restarts("a", 6) + restarts("b", 7)).overall.sample_size == 1
    drawn = restarts("a", 6, start=DRAWN_START) + restarts("b", 7, start=DRAWN_START)
    assert compare(drawn).wins_ties_losses == [1, 0, 0]


def test_a_sample_that_is_too_small_for_any_win_is_no_tie():
    def outcomes(records):
        statistics = ExperimentStatistics(score(records))
        shown = [row[-1] for table in statistics.tables()[1:] for row in table.rows]
        assert shown == [row["outcome"] for row in statistics.comparison_rows()]
        return shown

    assert outcomes(clear_lead(2, 3)) == ["too few"] * 3
    level = runs("a", range(1, 10), "q") + runs("b", range(1, 10), "q")
    assert outcomes(clear_lead(1, 9) + level) == ["too few", "win", "tie"]


def test_the_note_on_the_gap_counts_the_cases_with_no_feasible_start():
    known = [run("a", 1, label="feasible", start_value=1e3), run("a", 1, infeasible_start_value=-5)]
    assert "first feasible" not in printed(known)
    never_feasible = run("a", 1, label="never", violation=1, curve=[])
    assert "In 3 of the cases the start is infeasible" in printed(
        [*known, never_feasible, *runs("a", [1, 2, 3], "infeasible")]
    )


def test_values_that_differ_by_round_off_tie():
    values = np.arange(3.0, 13.0)
    records = runs("a", values, start=DRAWN_START) + runs("b", np.nextafter(values, 99), start=DRAWN_START)
    assert compare(records).overall.effect_size == 0


def test_more_runs_never_turn_a_clear_win_into_a_tie():
    assert [compare(clear_lead(6, n_runs)).overall.outcome for n_runs in range(1, 9)] == [1] * 8


@pytest.mark.parametrize("violation", [0.005, 3])
def test_a_penalised_value_below_the_minimum_is_a_miss_in_every_measure(violation):
    curve = [(1, 0, 1e3), (5, 0, 0), (10, 0, -0.03)]
    penalised = run("asem", -0.08, violation=violation, curve=curve, parameters={"penalty": 1.0})
    scores = score([penalised, run("exact", 0)])
    solved = np.isfinite(compute_profile_costs(scores).evaluations[:, 0])
    assert solved.T.tolist() == [[violation < 1, violation < 1, False, False], [True] * 4]
    # Of the targets, 16 lie at least 0.08 above the minimum.
    assert target_fractions([penalised], 7) == pytest.approx(16 / 51 * (violation < 1))
    assert ExperimentStatistics(scores).ranks.by_configuration == {"asem": 2, "exact": 1}
    table = build_report(score(scores.results.records, "plain")).tables[0]
    assert {row for row, _ in table.best} == {1}


def test_under_noise_a_share_at_a_budget_does_not_depend_on_what_follows():
    curve = [(1, 0, 1e3), (2, 0, math.inf), (10, 0, 0)]
    records = [run("keeps", 0, curve=curve), run("loses", 500, curve=[*curve, (40, 0, 500)], noisy=True)]
    assert target_fractions(records, np.array([5, 20, 50])).tolist() == [[0, 1, 1], [0, 1, 0]]
    rows = build_report(score(records)).tables[1].rows
    assert [row[2] for row in rows] == ["1.00"] * 5 + ["0.00"]
    assert "noise-free value" in printed(records)


def test_a_noisy_run_that_ends_worse_than_its_start_is_not_called_infeasible():
    text = printed([run("a", 2e3, noisy=True, start_value=1e3)])
    assert "ended worse than the start" in text and "No solver ended at a feasible" not in text


def test_where_none_is_solved_the_ranks_give_the_verdict_and_no_zero_is_bold():
    scores = score(clear_lead(1, 10, "ba"))
    assert "No configuration solved any problem. Best: b" in describe_best_configuration(scores)
    ranks = ExperimentStatistics(scores).tables()[0]
    assert ranks.header.index("reached the target") not in {column for _, column in ranks.best}


def test_the_median_of_an_even_number_of_runs_lies_between_two():
    records = runs("a", [1, 2, 4, 9], maximize=True, minimum=-10)
    assert build_report(score(records, "plain")).tables[0].rows[0][3] == "3"
    assert "of the optimum" in printed(records, "plain")


def draw_first_panel(plot):
    axes = Figure().add_subplot()
    plot.panels[0].draw(axes)
    return axes


def test_the_plots_show_the_best_configurations_up_to_the_smallest_budget():
    records = [
        run(
            f"s{number}",
            30 - number,
            label=str(budget),
            budget=budget,
            curve=[(1, 0, 1e3), (budget, 0, 30 - number)],
        )
        for number in range(25)
        for budget in (20, 50)
    ]
    scores = score(records)
    plot = plots.data_profiles(scores, compute_profile_costs(scores))
    axes = draw_first_panel(plot)
    assert set(plot.styles) == {f"s{number}" for number in range(5, 25)}
    assert (axes.get_xlim()[1], axes.lines[0].get_ydata()[-1]) == (10, 0.5)


def test_a_convergence_panel_names_the_maximum_and_a_solver_that_is_never_feasible():
    records = [run("a", -1, maximize=True), run("b", 0, maximize=True, violation=1, curve=[])]
    axes = draw_first_panel(plots.convergence(score(records)))
    assert (axes.get_ylabel(), axes.texts[0].get_text()) == ("maximum − best f", "no feasible median run: b")


def test_a_latex_table_carries_the_legend_of_its_own_marks():
    table = Table("", ["count"], [["† 3"]])
    legend = Report("", [table], ["† marks a misprint.", "≠ marks a miss.", "Other."]).legend(table)
    assert legend == "† marks a misprint." and "marks a misprint." in latex_floats([table], "", "", legend)


@pytest.mark.parametrize(
    ("budgets", "columns"),
    [([50], [5, 10, 25]), ([900, 41], [5, 10, 20]), ([1], [0.5]), ([None], [5, 10, 25, 100])],
)
def test_a_data_profile_ends_at_the_smallest_budget(budgets, columns):
    records = [run("a", 1, label=str(budget), budget=budget) for budget in budgets]
    rows = build_report(score(records)).tables[1].rows
    assert [row[1] for row in rows] == [f"{column} (n + 1)" for column in columns]


def test_the_report_of_a_grid_grows_as_the_grid_does():
    def size(n_configurations):
        return len(printed(clear_lead(2, 2, [f"s{number:03}" for number in range(n_configurations)])))

    assert size(128) < 2.1 * size(64)


def test_the_best_of_each_measure_is_marked():
    records = [*runs("slow", [0, 5]), *runs("good", [0, 0]), *runs("quits", [7, 7], ne=11)]

    def best(table):
        return {(table.rows[row][0], table.header[column]) for row, column in table.best}

    _, _, run_times, ranks, *_ = build_report(score(records)).tables
    assert best(run_times) == {("p", "good")}
    assert {name for name, heading in best(ranks) if heading != "share feasible"} == {"good"}
    totals = build_report(score(records, "plain")).tables[1]
    assert best(totals) == {("good", "solved"), ("good", "median evaluations")}


def test_the_exports_hold_the_figures(here):
    here.write("m.py", "def f(x): return x * x")
    here.write("p.yaml", "variables: {x: {bounds: [-5, 5], start: 3}}\nobjective: m.py:f\nminimum: 0")
    here.write(
        "s.py",
        """
        def near(fun, x0, *, seed, **_): fun(x0 * 0 + 1 + seed / 10)
        def far(fun, x0, *, seed, **_): fun(x0 * 0 + 2 + seed / 10)
        """,
    )
    config = "table: profiles\nproblems: p.yaml\nsolvers: [s.py:near, s.py:far]\nseeds: 0..9\n"
    here.invoke("run", here.write("e.yaml", config + "max_evaluations: 9"), "--out", "out")
    exported = json.loads(here.invoke("report", "out", "--format", "json").stdout)
    (on_problem,) = exported["comparisons"]
    assert (on_problem["effect_size"], on_problem["outcome"]) == (1, "win")
    assert on_problem["holm_p_value"] == pytest.approx(2 / math.comb(20, 10))
    assert float(here.rows("out/comparisons.csv")[0]["p_value"]) == on_problem["p_value"]
    assert [row["mean_rank"] for row in exported["ranks"]] == [1, 2]
    assert [row["mean_rank"] for row in here.rows("out/ranks.csv")] == ["1.0", "2.0"]
    assert "table-3.tex: Expected run time" in here.invoke("report", "out", "--format", "latex").stderr
    legends = {1: "in fewer evaluations", 2: "all variables", 3: "no run reached", 5: "biserial", 6: "A dash"}
    assert all(words in here.read(f"out/table-{index}.tex") for index, words in legends.items())


def test_copies_of_a_real_solver_with_other_random_streams_tie(here):
    here.write(
        "s.py",
        """
        import numpy as np

        def search(fun, x0, *, seed, max_evaluations, stream=0, **_):
            for x in np.random.default_rng([seed, int(stream)]).uniform(-5, 5, (max_evaluations, len(x0))):
                fun(x)
        """,
    )
    config = "table: profiles\nproblems: {name: bbob, variables: 2, function: [1, 8]}\nsolvers: s.py:search\n"
    config += f"grid: {{stream: {list(range(10))}}}\nseeds: 0..9\nmax_evaluations: 10"
    here.invoke("run", here.write("e.yaml", config), "--out", "out")
    tests = here.rows("out/comparisons.csv")
    assert len(tests) == 45 * 3 and len({test["effect_size"] for test in tests}) > 10
    decided = {(test["solver"], test["against"]) for test in tests if test["outcome"] in ("win", "loss")}
    assert len(decided) <= 45 / 20
