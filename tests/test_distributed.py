"""Real gloo processes on loopback. The checks themselves are in `ranks.py`."""

import os
import pathlib
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def launch(size, folder, *extra):
    script = pathlib.Path(__file__).with_name("ranks.py")
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen(
            [sys.executable, script, str(rank), str(size), folder / "store", *extra],
            env=env,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        for rank in range(size)
    ]
    try:
        return [rank.communicate(timeout=240)[0] for rank in ranks]
    finally:
        for rank in ranks:
            rank.kill()


@pytest.mark.parametrize("size", [2, 3])
def test_sharded_solves_warm_starts_and_faults(size, tmp_path):
    outputs = launch(size, tmp_path)
    assert all(output.endswith("passed\n") for output in outputs), "\n".join(outputs)


def test_a_rank_that_dies_gives_the_others_an_error(tmp_path):
    outputs = launch(3, tmp_path, "die")
    assert all(output.endswith("passed\n") for output in outputs[:2]), "\n".join(outputs)
