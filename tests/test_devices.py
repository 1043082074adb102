import pathlib
import subprocess
import sys

import pytest
import torch
import torch.utils.backend_registration as registration


@pytest.mark.skipif(
    not hasattr(registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
@pytest.mark.skipif(torch.accelerator.is_available(), reason="the other tests use the real device")
@pytest.mark.slow
@pytest.mark.parametrize("like", ["mps", "cuda"])
def test_every_public_function_on_a_stand_in_device(like):
    script = pathlib.Path(__file__).with_name("stand_in.py")
    done = subprocess.run([sys.executable, script, like], capture_output=True, text=True)
    assert done.returncode == 0 and done.stdout.count("passed") == 7, done.stdout + done.stderr
