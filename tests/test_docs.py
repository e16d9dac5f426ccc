"""Every example in the docs runs, and their links lead somewhere."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```(?:{language})\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def examples(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(blocks(page, language), 1)
    ]


def commands(page):
    return re.findall(r"(?m)^(?:\$ )?asem (.*)", "\n".join(blocks(page, "sh|console")))


def skip_without_simulator(text):
    for program, words in {
        "ngspice": "ngspice|amplifier|ringing|tradeoff",
        "ccx": "ccx|truss",
        "gmsh": "bracket",
    }.items():
        if re.search(words, text) and not shutil.which(program):
            pytest.skip(f"needs {program}")


@pytest.fixture
def checkout(here):
    shutil.copytree(ROOT / "configs", "configs")
    (here.path / "results").symlink_to(ROOT / "results")
    return here


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [
                re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
            ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_link_from_a_name_leads_to_its_definition(page):
    for name, path in re.findall(r"\[`(\w+)`\]\(([^)]+\.py)\)", page.read_text(encoding="utf-8")):
        source = (page.parent / path).read_text(encoding="utf-8")
        assert re.search(rf"(?m)^ *(def|class) {name}\b|^{name} =", source), name


@pytest.mark.parametrize("code", examples("python"))
def test_python_examples_print_what_they_say(checkout, code, capsys):
    for function, name in {"search": "my_solver.py", "bowls": "my_suite.py"}.items():
        if f"def {function}(" in code:
            assert code == checkout.read(f"configs/examples/{name}")
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()
    assert set(re.findall(r"print\(.*\)  # (.*)", code)) <= set(printed)


@pytest.mark.parametrize("text", examples("yaml"))
def test_yaml_examples_run(checkout, text):
    skip_without_simulator(text)
    path = checkout.write("configs/examples/example.yaml", text)
    if "problems:" in text:
        assert "Best: " in checkout.invoke("run", path).stdout
    elif "known:" in text:
        assert len(checkout.invoke("suggest", path).stdout.splitlines()) == 2
    else:
        assert "Objective: " in checkout.invoke("solve", path, "--try").stdout


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
def test_commands_run_in_turn(checkout, page):
    skip_without_simulator(str(commands(page)))
    # Two functions show that the comparison runs, in a twelfth of the time.
    name = "configs/examples/my_solver.yaml"
    checkout.write(name, checkout.read(name).replace("instance:", "function: [1, 8], instance:"))
    # test_examples.py solves these to the end.
    for path in (checkout.path / "configs/examples").rglob("*.yaml"):
        if "variables:\n" in (text := path.read_text()):
            stop = "max_evaluations: 8" if "maximize" in text else "max_evaluations: 200\ntarget: 1e9"
            loosened = re.sub(r"max_evaluations: .*|(?<=>= ).*", "", text).replace(">= ", ">= 0")
            path.write_text(f"{loosened}\n{stop}\n")
    # `make test-release` runs these two whole, so the smallest table stands for them here.
    shorter = {
        ("run", "configs/table3.yaml"): ("run", "configs/table4.yaml"),
        ("check",): ("check", "table4"),
    }
    for command in commands(page):
        arguments = tuple(shlex.split(command, comments=True))
        assert checkout.invoke(*shorter.get(arguments, arguments)).stdout
