"""Checking a fit in the mode that the model was not in."""

from ..reading.capture import batch_norms_in_training, undisturbed
from .verification import Audition, Losses, Witness, objection

# The other mode spoils a fit if it takes this share of the gain, and this share of the old loss.
_LOST, _NOTICEABLE = 0.5, 0.05


def in_other_mode(
    audition: Audition, fitted_for: tuple[Losses, Losses], will_train: bool, evaluate: bool
) -> str | None:
    """Say what the other mode has against the fit, and what to do about it. Collective."""
    model = audition.head.model
    if evaluate:
        found = _losses(audition, None) if any(m.training for m in model.modules()) else None
        reason = found and objection(audition.fitted.report, *found)
        return reason and (
            "was fitted for evaluation mode, as batch_statistics=False asks. In training mode "
            f"{reason}. Leave that out to fit for training."
        )
    if not will_train:
        return None
    if not model.training:
        change = _spoilt(fitted_for, _losses(audition, True))
        return change and (
            f"was fitted in evaluation mode, and after model.train() {change}. To train it, call "
            "model.train() first. If it will stay in evaluation mode, pass batch_statistics=False."
        )
    if batch_norms_in_training(model):
        change = _spoilt(fitted_for, _losses(audition, False))
        return change and (
            f"was fitted in training mode, and after model.eval() {change}. The batch norms see "
            "other statistics in a batch than in all the data. Shuffle it, or take larger batches."
        )
    return None


def _losses(audition: Audition, training: bool | None) -> tuple[Losses, Losses] | None:
    """Return the losses with every module in this mode, or in its own for None."""
    model = audition.head.model
    with undisturbed(model, False):
        # Not by `train()`, which some modules extend to change their weights.
        for module in model.modules() if training is not None else ():
            module.training = training is True
        try:
            witnesses = [Witness(witness.batch) for witness in audition.witnesses]
            return audition._replace(witnesses=witnesses).losses()
        except Exception:  # That mode may need other inputs, or more than one example.
            return None


def _spoilt(here: tuple[Losses, Losses], there: tuple[Losses, Losses] | None) -> str | None:
    if there is None:
        return None
    before, after = there
    # It might gain as much as in this mode, though not end any lower.
    possible = min(here[0].real, before.real) - here[1].real
    lost = possible - (before.real - after.real)
    if lost <= max(_LOST * possible, _NOTICEABLE * abs(before.real)) + after.rounding:
        return None
    without = f"without the fit, {before.real:.4g}"
    return f"the loss is {after.real:.4g} and not {here[1].real:.4g} ({without})"
