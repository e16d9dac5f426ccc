"""A real Dask scheduler and two workers on loopback."""

import json
import subprocess
import sys

import pytest

MODEL = """
    import os, time
    from helper import CENTRE

    def f(x, n):
        if "BEGUN" in os.environ:
            open(os.environ["BEGUN"], "w").close()
            while os.path.exists(os.environ["HOLD"]):
                time.sleep(0.02)
        return (x - CENTRE) ** 2 + (n - float(open("data.txt").read())) ** 2
    """


@pytest.fixture
def cluster(here):
    processes = []

    def dask(*arguments, **environment):
        command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
        command += ["--dashboard-address", "127.0.0.1:0"]
        settings = [f"{name}={value}" for name, value in environment.items()]
        processes.append(subprocess.Popen(["env", *settings, *command], stderr=subprocess.DEVNULL))

    try:
        dask("scheduler", "--port", "0", "--scheduler-file", "scheduler.json")
        here.wait_for(lambda: here.lines("scheduler.json")[-1:] == ["}"])
        address = json.loads(here.read("scheduler.json"))["address"]
        for index in (1, 2):
            marks = {"BEGUN": here.path / f"begun-{index}", "HOLD": here.path / "hold"}
            dask("worker", address, "--nthreads", "1", "--no-nanny", OPENBLAS_NUM_THREADS=1, **marks)
        yield address, processes
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_rows_match_local_ones_though_a_worker_is_killed_and_no_disk_is_shared(here, cluster):
    address, (_, first_worker, _) = cluster
    here.write("mine/model.py", MODEL)
    here.write("mine/helper.py", "CENTRE = 1.5")
    here.write("mine/data.txt", "4")
    here.write(
        "mine/p.yaml", "variables: {x: {}, n: {type: integer}}\nobjective: model.py:f\nfiles: data.txt"
    )
    here.write("c.yaml", "problems: [fc, mine/p.yaml]\nsolvers: [asem, asem-plus]\nseeds: 0..5")
    here.invoke("run", "c.yaml", "--out", "local")
    here.write("hold", "")
    process = here.start("run", "c.yaml", "--out", "remote", "--scheduler", address)
    here.wait_for(lambda: len(list(here.path.glob("begun-*"))) == 2)
    first_worker.kill()
    (here.path / "mine").rename("out of the workers' sight")
    (here.path / "hold").unlink()
    here.finish(process)
    assert here.read("remote/records.jsonl") == here.read("local/records.jsonl")


def test_a_lost_scheduler_ends_the_command_cleanly(here, cluster):
    address, (scheduler, *_) = cluster
    here.write("model.py", MODEL.replace("from helper import CENTRE", ""))
    here.write("p.yaml", "variables: {x: {}, n: {}}\nobjective: model.py:f")
    here.write("hold", "")
    process = here.start("sweep", "--problem", "p.yaml", "--scheduler", address)
    here.wait_for(lambda: list(here.path.glob("begun-*")))
    scheduler.kill()
    assert "was lost" in here.finish(process, status=1).stderr
