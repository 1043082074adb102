"""The systems that are solved, and their solutions."""

import torch


def mixed(m, n, condition):
    """Gaussian columns, rotated so that no scaling undoes their condition number."""
    sizes = condition ** -torch.linspace(0, 1, n)
    return torch.randn(m, n) @ (sizes[:, None] * torch.linalg.qr(torch.randn(n, n)).Q)


def hidden_layer(m, n):
    return torch.relu(torch.randn(m, 48) @ torch.randn(48, n) / 7 + 0.2)


def with_targets(X, k=1):
    """X, targets with 1% noise, and the solution to well beyond X's precision."""
    Y = X @ torch.randn(X.shape[-1], k, dtype=X.dtype)
    Y += 0.01 * Y.std() * torch.randn_like(Y)
    A, tall = X.double(), X.shape[-2] >= X.shape[-1]
    L = torch.linalg.cholesky(A.mT @ A if tall else A @ A.mT)
    x = torch.zeros(*X.shape[:-2], X.shape[-1], k, dtype=torch.float64)
    for _ in range(3):
        e = Y - A @ x
        x += torch.cholesky_solve(A.mT @ e, L) if tall else A.mT @ torch.cholesky_solve(e, L)
    return X, Y, x


def cases(scale):
    """Name to a function that builds the system. `scale` multiplies the long side."""

    def long(size):
        return int(size * scale)

    return {
        "1M x 100": lambda: with_targets(torch.randn(long(1e6), 100)),
        "100k x 1000": lambda: with_targets(torch.randn(long(1e5), 1000)),
        "100 x 500k": lambda: with_targets(torch.randn(100, long(5e5))),
        "1M x 37, 3 targets": lambda: with_targets(torch.randn(long(1e6), 37), 3),
        "80k x 613, uncentred": lambda: with_targets(torch.rand(long(8e4), 613)),
        "500k x 100, cond 1e4": lambda: with_targets(mixed(long(5e5), 100, 1e4)),
        "30k x 1024 ReLU, 10 targets": lambda: with_targets(
            hidden_layer(max(2048, long(3e4)), 1024), 10
        ),
        "5M x 4": lambda: with_targets(torch.randn(long(5e6), 4)),
        "100k of 12 x 3": lambda: with_targets(torch.randn(long(1e5), 12, 3)),
        "1500 x 1500": lambda: with_targets(torch.randn(1500, 1500)),
        "10k x 100": lambda: with_targets(torch.randn(10_000, 100)),
        "200 x 20": lambda: with_targets(torch.randn(200, 20)),
    }
