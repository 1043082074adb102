"""The active-set method that defines the result, for any conditioning.

It extends Lawson and Hanson's (1974): step to the minimum over the free coefficients, stop where
one reaches a bound or a kink, and free those whose slope is positive. Several may go or come at
once, and the targets go side by side.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ..._numerics.error_model import ENTERS, VIOLATES
from ..._numerics.scaling import reciprocal
from .systems import EPS, RAY, System, norms
from .terms import Terms

# Shares of a blocked step that are tried with its coefficients clipped.
_SHARES = (1.0, 0.5, 0.2, 0.05)
# So many minima in a row that are no lower can only be rounding.
_MOST_STALLS = 20
_FEWEST_ENTERING = 8


def rounding(b: Tensor, a: Tensor) -> Tensor:
    """Return that of each target's residual, as a column."""
    return EPS * (norms(b) + norms(a))


def violations(system: System, b: Tensor, terms: Terms, a: Tensor) -> tuple[Tensor, Tensor]:
    """Return each coefficient's slope over what rounding explains, and the residual norms."""
    e = b - system.multiply(a)
    left, slopes = norms(e), torch.maximum(*terms.slopes(a, system.dots(e)))
    # A column that depends on others up to its own rounding has a slope of that size.
    allowed = VIOLATES * rounding(b, a) + system.null_level * left * a.shape[1] ** 0.5
    if terms.total is not None:
        # The total's price comes from the free columns' slopes.
        lever = terms.shares * reciprocal(norms(terms.shares * terms.is_free(a)))
        allowed = allowed * (1 + lever)
        slopes = slopes.masked_fill(terms.misses_total(a, VIOLATES), math.inf)
    allowed = allowed + VIOLATES * EPS * (terms.kink + terms.ridge * a.abs())
    return slopes / allowed.clamp(min=1e-300), left[:, 0]


@dataclass
class _State:
    """Each has a row for every unfinished target."""

    place: Tensor
    b: Tensor
    a: Tensor
    free: Tensor
    side: Tensor  # of zero, on which a free coefficient moves
    entered: Tensor  # since the last minimum
    refused: Tensor  # that entered alone, and came to nothing
    lowest: Tensor  # the objective at the best minimum
    stalls: Tensor


def finish(system: System, b: Tensor, terms: Terms, a: Tensor) -> tuple[Tensor, Tensor]:
    """Return the solutions from these feasible points, and their free columns' conditions."""
    none, lowest = torch.zeros_like(a, dtype=torch.bool), b.new_full((len(a),), math.inf)
    places, stalls = torch.arange(len(a), device=a.device), b.new_zeros(len(a))
    state = _State(places, b, a, terms.is_free(a), a.sign(), none, none, lowest, stalls)
    found, conditions = a.clone(), torch.ones_like(lowest)
    for turn in range(20 * a.shape[1] + 100):  # Only rounding could make it cycle for so long.
        step, e, condition = system.newton(state.b, terms, state.a, state.free, state.side)
        is_off = terms.misses_total(state.a, ENTERS)[:, 0] & (turn == 0)
        # A step that also makes up for a start beside the total does not end at a minimum.
        is_blocked = _advance(system, terms, state, step) | is_off
        is_going = is_blocked | _enter(system, terms, state, e, ~is_blocked)
        found[state.place], conditions[state.place] = state.a, condition
        if system.is_spent or not is_going.any():
            break
        if not is_going.all():
            state = _State(*(getattr(state, field.name)[is_going] for field in fields(state)))
            terms = terms.of_targets(is_going)
    return found, conditions


def _objective(terms: Terms, a: Tensor, e: Tensor) -> Tensor:
    return norms(e)[:, 0].square() / 2 + terms.cost(a)


def _advance(system: System, terms: Terms, state: _State, step: Tensor) -> Tensor:
    """Take the step as far as it is feasible, and return which targets were blocked."""
    a, free, (low, high) = state.a, state.free, terms.segments(state.side)
    # A ridge damps what rounding does to a step.
    margin = ENTERS * (rounding(state.b, a) / (1 + terms.ridge)).maximum(EPS * a.abs())
    if terms.total is not None:  # This undoes what rounding has added to the total.
        shares = terms.shares * free
        is_ray = norms(step) > RAY / 2
        lack = terms.lack(a + step * ~is_ray)
        step = step + lack * shares * reciprocal(norms(shares).square())
        margin = margin.minimum(ENTERS * terms.rounding_of_total(a) / terms.shares)
    # A coefficient that only rounding keeps from the end of its segment is at that end.
    is_low = a + step <= low + margin
    blocked, ends = free & (is_low | (a + step >= high - margin)), low.where(is_low, high)
    reach = ((ends - a) / step).nan_to_num(0).clamp(0, 1).where(blocked, 1)
    share = reach.amin(1, keepdim=True)
    leaves = blocked & (reach == share)
    state.a = ends.where(leaves, (a + share * step).clamp(low, high).where(free, a))
    is_blocked = blocked.any(1)
    if terms.total is None and is_blocked.any():
        best = _objective(terms, state.a, state.b - system.multiply(state.a))
        for further in _SHARES:
            trial = (a + further * step).clamp(low, high).where(free, a)
            objective = _objective(terms, trial, state.b - system.multiply(trial))
            is_better = (is_blocked & (objective < best))[:, None] & (further > share)
            state.a, best = trial.where(is_better, state.a), objective.where(is_better[:, 0], best)
            leaves = (blocked & (trial == ends)).where(is_better, leaves)
    state.free = free & ~leaves
    return is_blocked


def _enter(system: System, terms: Terms, state: _State, e: Tensor, is_minimum: Tensor) -> Tensor:
    """Free the coefficients whose slope is positive, and return which targets had any."""
    if not is_minimum.any():
        return is_minimum
    a, free, at_minimum = state.a, state.free, is_minimum[:, None]
    objective = _objective(terms, a, e)
    is_lower = is_minimum & (objective < state.lowest)
    state.lowest = objective.where(is_lower, state.lowest)
    # Columns that entered together may have blocked each other, so they next come one by one.
    failed = state.entered & ~free & at_minimum & (state.stalls > 0)[:, None]
    state.refused = (state.refused | failed) & ~is_lower[:, None]
    state.stalls = (state.stalls + is_minimum) * ~is_lower

    up, down = terms.slopes(a, system.dots(e))
    slopes, left = up.maximum(down), norms(e)
    noise = ENTERS * EPS * (left + terms.kink + terms.ridge * a.abs())
    is_exact = left + terms.cost(a)[:, None] <= ENTERS * rounding(state.b, a) * system.lightness
    is_open = at_minimum & ~is_exact & (state.stalls < _MOST_STALLS)[:, None]
    wanted = is_open & ~free & ~state.refused & (slopes > noise)
    count = free.sum(1, keepdim=True)
    room = count.clamp(min=_FEWEST_ENTERING)
    room = room.where(terms.ridge.any(1, True), room.minimum((system.rows - count) // 2))
    room = room.where((state.stalls == 0)[:, None], 1).clamp(1, a.shape[1])
    least = slopes.where(wanted, 0).topk(int(room.max()), 1).values.gather(1, room - 1)
    wanted &= slopes >= least
    if terms.total is not None:  # From a vertex it takes one that rises and one that falls.
        rates = torch.stack([up, down]) / terms.shares
        pair = (rates == rates.amax(2, True)).any(0)
        wanted = pair.where((count == 0) & wanted.any(1, True), wanted)
    state.side = torch.where(wanted, torch.where(a == 0, up - down, a).sign(), state.side)
    state.free, state.entered = free | wanted, wanted.where(at_minimum, state.entered)
    return wanted.any(1)
