"""How large a head's weights may be, if the layers under it are to train.

A head W multiplies each step of those layers, and each rounding, by up to its spectral norm. If a
unit step in their parameters moves the features by s in a usual direction and by S in the worst,
the loss gets a curvature of about `(S |W|)²` in them, which bounds SGD's rate. S is far larger
under a convolution with few channels. Adam moves all P parameters by its rate at once, and so the
outputs by up to `s |W| √P` times that. The limits below keep both safe at usual rates. They were
set on random networks, with several activations and depths, under Adam and momentum.
"""

import contextlib
import functools
import math
import statistics

import torch
from torch import Tensor, nn

from ..._matrix import Group
from ..._support.devices import plain_arithmetic, to_double
from ..._support.randomness import Stream, private_rng
from ..fitting.reservoir import thinned
from ..fitting.tuning import LEAST_NORM
from ..reading.affine import Affine
from ..reading.batches import Batch
from ..reading.capture import same_randomness
from ..reading.layer import affine_layers
from .head import Head
from .verification import Witness

# Limits on `|W|`, `S |W|` and `s |W| √P`. The key tells whether the outputs are logits. Those of a
# regression are in units of the targets' deviation.
_LIMITS = {True: (7.0, 14.0, 4500.0), False: (5.0, 13.0, 600.0)}
# S counts only up to here, unless s is larger. A still smaller head fits far worse, and over batch
# norms it hardly lowers the curvature.
_MOST_HEEDED = 7.0
# Trained layers are tuned at lower rates, and the more so the larger they are.
_LEEWAY, _PARAMETERS_FOR_LEEWAY, _TRAINED_NORM = (2, 128), 100_000, 4
# A random matrix with unit rows has a 2-norm of `1 + √(rows / columns)`. Training raises it.
_TRAINED, _BLOCK, _FEWEST_LINES, _LAYERS = 1.15, 256, 16, 16
# The step that the features are moved by, which half precision resolves. Its signs repeat.
_STEP, _PERIOD = 1e-3, 65_521
_EXAMPLES, _ROWS, _DRAWS = 8, 256, 6


def norm_limit(head: Head, witnesses: list[Witness], has_logits: bool, group: Group) -> float:
    """Return the largest safe spectral norm, given this rank's sample batches. Collective."""
    layers = [
        Affine(layer)
        for layer in affine_layers(head.model).values()
        if layer is not head.affine.layer and layer.weight.requires_grad
    ]
    layers = [affine for affine in layers if affine.channels]
    with group.together():
        own = [_sensitivity(head, layers, witness.batch) for witness in witnesses[:1]]
    found = [pair for part in group.exchange(own) for pair in part if math.isfinite(sum(pair))]
    usual, worst = (max(statistics.fmean(values), 1e-30) for values in zip(*found or [(0, 0)]))
    count = sum(affine.layer.weight.numel() for affine in layers)
    norm, for_sgd, for_adam = _LIMITS[has_logits]
    room = min(
        for_sgd / min(worst, max(usual, _MOST_HEEDED)),
        for_adam / (math.sqrt(max(1, count)) * usual),
    )
    if group.agreed(_are_trained(layers)):
        leeway = min(max(count / _PARAMETERS_FOR_LEEWAY, _LEEWAY[0]), _LEEWAY[1])
        norm, room = _TRAINED_NORM * norm, leeway * room
    # In whole half octaves, so that another sample of the same data seldom changes the fit.
    room = 2 ** (round(2 * math.log2(max(room, LEAST_NORM))) / 2)
    inputs = head.affine.row_length(head.affine.channels or 1)
    return min(norm, room) * (1 + math.sqrt(head.affine.outputs / inputs))


def _sensitivity(head: Head, layers: list[Affine], batch: Batch) -> tuple[float, float]:
    """Return s and S, from steps of random signs in the parameters, which hooks stand in for.

    Each feature's change is then a draw whose covariance over the examples is the tangent kernel.
    So the changes' 2-norm shows that kernel's largest eigenvalue, with no backward pass.
    The steps' changes overlap as far as they keep to few directions among the features.
    """
    if not layers:
        return 0.0, 0.0
    batch = batch.few(_EXAMPLES) or batch
    drawn = private_rng(Stream.SENSITIVITY).choice([-_STEP, _STEP], _PERIOD).astype("f4")
    signs = torch.from_numpy(drawn).to(layers[0].layer.weight.device)

    def features() -> Tensor:
        with same_randomness(head.model):
            found, dims, *_ = head.examples(batch)
        rows = found.reshape(-1, found.shape[-dims:].numel())
        return to_double(rows[thinned(len(rows), _ROWS, rows.device)])

    def step(
        draw: int, place: int, _: nn.Module, args: tuple[Tensor, ...], output: Tensor
    ) -> Tensor:
        if not (args and isinstance(output, Tensor)) or output.is_nested:
            return output
        affine, shape = layers[place], layers[place].layer.weight.shape
        steps = (
            signs.roll(997 * place + 10_007 * draw)
            .repeat(shape.numel() // _PERIOD + 2)
            .to(output.dtype)
        )
        weight, bias = steps[: shape.numel()].view(shape), steps[-affine.outputs :]
        return output + affine.compute(args[0], (weight, bias if affine.has_bias else None))

    before, moves = features(), []
    for draw in range(_DRAWS):
        with contextlib.ExitStack() as hooks:
            for place, affine in enumerate(layers):
                hook = functools.partial(step, draw, place)
                hooks.enter_context(affine.layer.register_forward_hook(hook))
            moves.append((features() - before).nan_to_num(0, 0, 0) / _STEP)  # Padding may be NaN.
    with plain_arithmetic(before.device):
        changes = torch.stack(moves).cpu()
        examples = torch.linalg.eigh((changes @ changes.mT).sum(0)).eigenvectors[:, -1]
        V = examples @ changes / math.sqrt(len(examples))
        overlaps = V @ V.T
        total = float(overlaps.diagonal().mean())
        squares = float(overlaps.fill_diagonal_(0).square().sum()) / (_DRAWS * (_DRAWS - 1))
    usual = math.sqrt(total / V.shape[1])
    return usual, max(usual, math.sqrt(squares / total)) if total else 0.0


def _are_trained(layers: list[Affine]) -> bool:
    """Tell whether most layers' weights have more structure than a random draw. Collective."""
    wide = [
        a for a in layers if min(a.outputs, a.layer.weight.numel() // a.outputs) >= _FEWEST_LINES
    ]
    ratios = []
    for affine in wide[:: max(1, len(wide) // _LAYERS)]:
        W = nn.functional.normalize(
            to_double(affine.read()[0][:_BLOCK, :_BLOCK].mT).nan_to_num(0, 0, 0)
        )
        ratios.append(float(torch.linalg.matrix_norm(W, 2)) / (1 + math.sqrt(len(W) / W.shape[1])))
    return statistics.median(ratios or [0]) > _TRAINED
