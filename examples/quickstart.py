"""Solve a large system beside torch, and print each one's time and error."""

import argparse
import time

import torch

import hpscd_torch

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=1_000_000)
rows = parser.parse_args().rows

torch.manual_seed(0)
# Like real features, these share a few factors and are not centred.
A = torch.randn(rows, 5) @ torch.randn(5, 100) + torch.randn(rows, 100) + 2
b = A @ torch.randn(100) + 0.1 * torch.randn(rows)
# At a condition number of about 30, the normal equations in float64 are a sound reference.
wide = A.double()
exact = torch.linalg.solve(wide.T @ wide, wide.T @ b.double())

isa = hpscd_torch.info()["native_isa"]
print(f"{rows:,} x 100, float32, on", f"the extension ({isa})" if isa else "plain torch")
seconds = []
for name, solver in (
    ("torch.linalg.lstsq", torch.linalg.lstsq),
    ("hpscd_torch.lstsq", hpscd_torch.lstsq),
):
    start = time.perf_counter()
    x = solver(A, b, driver="gels").solution  # torch's fastest driver
    seconds.append(time.perf_counter() - start)
    print(f"{name:20}{seconds[-1]:8.3f} s   error {(x - exact).norm() / exact.norm():.1e}")
print(f"{seconds[0] / seconds[1]:.1f} times as fast")
