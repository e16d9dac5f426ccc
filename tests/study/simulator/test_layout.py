"""A case that runs by hand runs the same in a private folder, and none of the user's files is written."""

import os
import shutil
import sys

import pytest

from asem_cli import InputError
from asem_cli.study.problem.user_problem import read_problem
from asem_cli.study.simulator.templates import DeckTemplate

A = "variables: {a: {type: integer, bounds: [0, 6]}}\n"
DECK = A + "templates: d.in\n"
BOWL = "echo $(((a - 2) * (a - 2) + 1))"
FROM_DECK = f"a=$(cat d.in); {BOWL}"


@pytest.fixture
def case(here):
    """Return a function that solves case/p.yaml, and checks that no file in or beside the case changes."""

    def contents():
        paths = (
            path
            for path in here.path.rglob("*")
            if path.is_file() and not path.is_relative_to(here.path / "o")
        )
        return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in paths}

    def solve(text, *flags):
        here.write("case/p.yaml", text.replace("CASE", str(here.path / "case")))
        before = contents()
        printed = here.invoke("solve", "case/p.yaml", "--out", "o", *flags).stdout
        assert contents() == before
        assert ["a", "2"] in [line.split() for line in printed.splitlines()] and "failed" not in printed
        return printed

    here.write("case/d.in", "{{ a }}")
    return solve


@pytest.mark.parametrize(
    "keys",
    [
        "command: ./Allrun\nfiles: Allrun",
        "command: ./Allrun",
        "command: Allrun",
        "command: sh ./Allrun",
        "command: CASE/Allrun",
        "command: ./Allrun\nfiles: [.]",
        "command: sh -c 'CASE/Allrun | tail -1'",
        "command: cd CASE && ./Allrun\nshell: true",
    ],
)
def test_a_script_that_goes_to_its_own_folder_stays_in_the_copy(here, case, keys):
    here.script("case/Allrun", f'cd "${{0%/*}}"; date > log; {FROM_DECK}')
    here.write("case/log", "of a run by hand")
    case(DECK + keys)


@pytest.mark.parametrize("argument", ["-d out", "-d ./out/", "-d CASE/out", "-d ../case/out"])
def test_an_old_output_folder_is_neither_written_nor_read(here, case, argument):
    here.script("case/s.sh", f"{FROM_DECK} >> $2/sum.txt")
    here.write("case/out/sum.txt", "-5\n")
    case(
        DECK
        + f"command: ./s.sh {argument}\nminimize: f\nresults: {{f: {{file: out/sum.txt, match: '\\A\\S+'}}}}"
    )


def test_the_out_folder_may_lie_within_what_is_copied(here):
    here.write("d.in", "{{ a }}")
    here.script("s.sh", f"[ -e out -o -e .git ] && exit 1; {FROM_DECK}")
    here.write(".git/HEAD", "")
    for _ in range(2):
        result = here.solve(DECK + "command: ./s.sh\nfiles: [.]")
        assert (result["x"], result["nfail"]) == ({"a": 2}, 0)
    assert "7 of them from the journal" in result["stderr"]


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
@pytest.mark.parametrize(
    ("include", "files"), [("../shared", "../shared"), ("../shared", "[]"), ("shared", "../shared")]
)
def test_a_deck_includes_from_a_sibling_folder(here, case, include, files):
    here.write("shared/load.inc", "R1 n 0 1\n")
    lines = (
        f".include {include}/load.inc\nI1 0 n {{{{ (a - 2) ** 2 + 1 }}}}\n.control\nop\nprint "
        "v(n)\nquit\n.endc"
    )
    here.write("case/d.in", f"load\n{lines}\n.end\n")
    case(
        DECK
        + f"command: ngspice -b d.in\nfiles: {files}\nminimize: v\nresults: {{v: {{match: 'v.n. = (.+)'}}}}"
    )


def test_decks_and_outputs_may_lie_beside_the_case(here, case):
    here.write("shared/a.inc", "{{ a }}")
    here.write("runs/f", "0")
    here.script("tools/run", f'cd "$(dirname "$0")/.."; a=$(cat shared/a.inc); {BOWL} > runs/f')
    text = "templates: ../shared/a.inc\ncommand: ../tools/run\nminimize: f\n"
    case(A + text + "results: {f: {file: ../runs/f, match: '.+'}}")


def test_a_script_finds_what_lies_beside_it(here, case):
    here.write("case/bin/helper.py", "def bowl(a, centre): return (a - centre) ** 2")
    here.write("case/bin/centre_2.txt", "2")
    here.write(
        "case/bin/sim.py",
        """
        import pathlib, helper
        centre = (pathlib.Path(__file__).parent / f"centre_{1 + 1}.txt").read_text()
        print(helper.bowl(int(open("d.in").read()), int(centre)))
        """,
    )
    case(DECK + f"command: '{sys.executable} -S bin/sim.py'")


def test_links_in_the_case_lead_into_the_copy(here, case):
    here.write("elsewhere/notes", "mine")
    (here.path / "case/current.in").symlink_to(here.path / "case/d.in")
    (here.path / "case/scratch").symlink_to("../elsewhere")
    (here.path / "case/scratch/again").symlink_to(".")
    here.script("case/s.sh", f"echo x > scratch/notes || exit; a=$(cat current.in); {BOWL}")
    case(DECK + "command: ./s.sh\nfiles: [.]")


def test_large_inputs_are_linked_but_never_a_folder_that_is_written(here, case):
    here.write("case/mesh/nodes", "1")
    here.write("case/run/big", "1")
    are_linked = '[ -n "$(find mesh -type f -links 2)" -a -L run/big ]'
    here.script("case/s.sh", f"{are_linked} || exit 1; {FROM_DECK} > run/f")
    case(DECK + "command: ./s.sh\nlinks: [mesh, run]\nminimize: f\nresults: {f: {file: run/f, match: '.+'}}")


def test_copies_keep_their_times_and_the_program_knows_where_it_is(here, case):
    os.utime(here.write("case/old", ""), (10**9, 10**9))
    here.write("case/s.awk", 'BEGIN { if (system("test $(stat -c %Y old) = 1000000000")) exit 1 }')
    here.write("case/f.awk", 'BEGIN { getline a < (ENVIRON["PWD"] "/d.in"); print (a - 2) ^ 2 }')
    case(DECK + "command: awk -f s.awk -f f.awk")


def test_private_evaluations_with_no_deck_share_no_files(here, case):
    here.script("case/s.sh", f"echo $1 > in.txt; sleep 0.05; a=$(cat in.txt); {BOWL}")
    case(A + "command: ./s.sh {a}\nprivate: true", "--jobs", 2)


def test_no_two_running_evaluations_have_one_workers_number(here):
    here.script("s.sh", f"mkdir busy-$2 || exit; echo $2 >> seen; sleep 0.05; rmdir busy-$2; a=$1; {BOWL}")
    result = here.solve(A + "command: ./s.sh {a} {worker}", "--jobs", 2)
    assert result["nfail"] == 0 and set(here.lines("seen")) == {"0", "1"}
    assert here.solve("variables: {worker: {values: [7]}}\ncommand: echo {worker}", "--fresh")["fun"] == 7


@pytest.mark.parametrize(
    ("command", "operator"),
    [
        ("./s.sh < d.in", "<"),
        ("true && ./s.sh <d.in", "&&"),
        ("AIM=2 ./s.sh<d.in", "AIM="),
        ("cat d.in|./s.sh", "|"),
    ],
)
def test_operators_need_the_shell(here, case, command, operator):
    here.script("case/s.sh", "read a; echo $(((a - ${AIM:-2}) * (a - 2)))")
    with pytest.raises(InputError, match=f"line 3, command: .?{operator} needs a shell; add `shell: true`"):
        read_problem(here.write("case/p.yaml", f"{DECK}command: {command}"))
    case(f"{DECK}command: {command}\nshell: true")


def test_quoted_operators_and_formats_need_no_shell(here):
    assert here.solve(A + "command: awk 'BEGIN {{ print (2 < 3) + {a:>2d}; }}' x=\\;")["fun"] == 1


@pytest.mark.parametrize("form", ["{v}", '"{v}"', "'{v}'", '"$(printf %s {v})"', "\"$(printf %s '{v}')\""])
def test_a_value_stays_text_in_the_shell(here, form):
    value = "a  b'; touch x; \"$(touch y)` * \\"
    quoted = value.replace("'", "''")
    text = f"variables: {{v: {{choices: ['{quoted}']}}}}\nshell: true\ncommand: |\n"
    here.solve(text + f"  printf %s {form} > seen; echo ${{NOT_SET}} 1")
    assert here.read("seen") == value and not list(here.path.glob("[xy]"))


def test_an_output_that_an_evaluation_did_not_append_is_not_the_earlier_one(here):
    here.script("s.sh", "if [ $1 = 0 ]; then echo crashed; else echo f = $1; fi >> log")
    text = "variables: {a: {values: [0, 1], start: 1}}\ncommand: ./s.sh {a}\nminimize: f\n"
    result = here.solve(text + "results: {f: {file: log, match: 'f = (.+)'}}")
    assert (result["x"], result["nfail"]) == ({"a": 1}, 1)


def test_evaluations_that_all_give_one_value_are_pointed_out(here):
    here.write("d.in", "{{ a }}")
    assert "All evaluations gave the same value" in here.solve(DECK + "command: echo 5", status=1)["message"]
    assert "same value" not in here.solve(DECK + "command: cat d.in", "--fresh")["message"]


@pytest.mark.parametrize(
    ("text", "rendered"),
    [
        ("{% if r > 1 %}{% set n = 40 %}{% else %}{% set n = 20 %}{% endif %}{{ n }}", "40"),
        ("a\r\n{% if r > 1\r\n and r < 3 %}b\n{% endif %}{{ r\r\n}}\r\n", "a\r\nb\n2\r\n"),
        ("{# a\nnote #}${#list} {{ r }} {#open", "${#list} 2 {#open"),
        ('x {#include "loads"\n}{{ r }}\n#{ y #}', 'x {#include "loads"\n}2\n#{ y #}'),
    ],
)
def test_what_a_deck_renders(tmp_path, text, rendered):
    (tmp_path / "d").write_bytes(text.encode())
    deck = DeckTemplate(tmp_path / "d", "d", ["r"])
    assert deck.render({"r": 2}) == rendered.encode()


def test_a_program_that_is_given_a_jobs_name_finds_its_deck(here, case):
    here.write("case/job.inp", "2")
    reader = "import sys; print((int(sys.argv[2]) - int(open(sys.argv[1] + chr(46) + 'inp').read())) ** 2)"
    here.write("case/solver.py", reader)
    case(A + "private: true\ncommand: '{python} -S solver.py job {a}'")


def test_a_step_that_fails_leaves_no_evaluation_with_the_output_of_a_run_by_hand(here):
    here.write("mesh", "-9")
    here.script("s.sh", "[ $1 = 0 ] || echo $1 > mesh; cat mesh")
    result = here.solve(A + "command: ./s.sh {a}\nprivate: true")
    assert result["x"] == {"a": 1} and "read mesh, which it had not written" in str(result["failures"])


def test_a_comment_that_may_be_the_decks_own_text_is_refused(tmp_path):
    (tmp_path / "d").write_text("{{ r }}\nx {#load 5\n}\n#{ y #}")
    with pytest.raises(InputError, match="d, lines 2 to 4: "):
        DeckTemplate(tmp_path / "d", "d", ["r"])
