"""A folder that one system began goes on under the other. .ci/try-windows makes this file do both halves."""

import sys
from pathlib import Path

from asem_cli import solve

PROBLEM = """
variables: {a: {type: integer, bounds: [0, 9]}, b: {choices: [é, b]}}
command: '{python} tools/run.py'
templates: decks/a.txt
results: {f: {file: decks/f.txt, match: '(.+)'}}
minimize: f
"""


def _solved(folder, budget):
    (folder / "p.yaml").write_text(f"{PROBLEM}max_evaluations: {budget}", encoding="utf-8")
    return solve(folder / "p.yaml", out=folder / "out")


def begin(folder):
    script = (
        "a = int(open('decks/a.txt').read().split()[0])\nprint(abs(a - 7), file=open('decks/f.txt', 'w'))"
    )
    for name, text in {"tools/run.py": script, "decks/a.txt": "{{ a }} {{ b == 'b' }}"}.items():
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text(text, encoding="utf-8")
    assert _solved(folder, 2).nfail == 0


def resume(folder):
    before = (folder / "out/journal.jsonl").read_bytes()
    result = _solved(folder, 3)
    after = (folder / "out/journal.jsonl").read_bytes()
    assert (result.nfev, result.nfail, after.count(b"\n")) == (3, 0, 3) and after.startswith(before)


def test_a_folder_goes_on(tmp_path):
    if Path("begun/linux").is_dir():
        begin(Path("begun/windows"))
        resume(Path("begun/linux"))
    else:
        begin(tmp_path)
        resume(tmp_path)


if __name__ == "__main__":
    {"begin": begin, "resume": resume}[sys.argv[1]](Path(sys.argv[2]))
