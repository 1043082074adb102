"""Shortcuts for small `lstsq` calls, whose time goes into Python and dispatch, not arithmetic.

They take tensors and not a `Problem`, since building one would cost as much as torch's whole call.
They accept only real matrices whose rank is beyond doubt, and leave the rest to the plan's routes.
B may lack its last dimension, and the solution then does too.
"""

from .gap import by_clear_gap
from .inverse import by_inverse
from .qr import by_quick_qr
from .shortcut import Quick, Shortcut, prepare
from .tiny import by_tiny_inverse, by_tiny_inverses

SHORTCUTS = {
    "tiny-inverse": by_tiny_inverse,
    "tiny-inverses": by_tiny_inverses,
    "inverse": by_inverse,
    "qr": by_quick_qr,
    "gap": by_clear_gap,
}

__all__ = ["SHORTCUTS", "Quick", "Shortcut", "prepare"]
