"""The manual's snippets, the examples and the benchmarks all run."""

import json
import os
import pathlib
import re
import runpy
import socket
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What each example's output must show.
EXAMPLES = {
    "quickstart": r"hpscd_torch.lstsq.*error \S+e-0[78]",
    "few_shot": r"after: +(8[5-9]|9\d)\.",
    "warm_start_classifier": r"warm start .*accuracy (8[5-9]|9\d)\.",
    "warm_start_regressor": r"warm start .*RMSE [56]\d\.",
    "three_starts": r"solved head .*loss \S+e-0[4-9]",
    "select_features": r"chance: bmi, s5",
    "lasso_path": r"lasso=\S+ keeps .*bmi",
    "online_head": r"after the change: +(8[5-9]|9\d)\.",
    "memory_mapped": r"error \S+e-0[6-9]",
}
ELSEWHERE = [
    "ddp_warm_start",
    "probe_then_fine_tune",
    "prune_and_refit",
    "scipy_texts",
    "sparse_language_model",
]


def run_snippets(*pages):
    names = {}
    for page in pages:
        for snippet in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.S):
            exec(snippet, names)
    return names


def test_the_readme_snippets_run():
    names = run_snippets("README.md")
    assert names["found"].converged and names["report"].loss_after < names["report"].loss_before
    assert sorted(names["chosen"].indices.tolist()) == [3, 7]


def test_the_manuals_snippets_follow_on_from_the_readme():
    names = run_snippets(
        "README.md",
        "docs/accuracy.md",
        "docs/selection.md",
        "docs/regression.md",
        "docs/training.md",
    )
    assert {3, 7} <= set(names["chosen"].indices.tolist())
    assert names["found"].rank == 2 and abs(names["predicted"] - names["price"]).max() < 5


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", target.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_no_example_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {*EXAMPLES, *ELSEWHERE}


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.slow
def test_example(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(sys, "argv", [name, *["--rows=50000"] * (name == "quickstart")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert re.search(EXAMPLES[name], capsys.readouterr().out)


@pytest.mark.slow
def test_the_torchrun_example():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    script = ROOT / "examples" / "ddp_warm_start.py"
    done = subprocess.run(
        [*launcher, *address, script], env=env, capture_output=True, text=True, timeout=200
    )
    assert re.search(r"warm start on 900 samples.* 9\d\.", done.stdout), done.stderr
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
def test_the_benchmark_command(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "tradeoff", "--scale=0.02", f"--out={tmp_path}"]
    subprocess.run(command, cwd=ROOT, check=True, capture_output=True)
    machine, *rows = map(json.loads, (tmp_path / "tradeoff.jsonl").read_text().splitlines())
    assert machine["torch"] and min(row["error"] for row in rows) < 1e-6
    assert (tmp_path / "tradeoff.png").stat().st_size


@pytest.mark.slow
def test_the_check_of_answers_that_a_gpu_runs_first(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "answers", "--scale=0.02", f"--out={tmp_path}"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("right=True") == 42, done.stdout + done.stderr
