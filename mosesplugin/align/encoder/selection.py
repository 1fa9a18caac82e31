"""Choosing a run's encoder, from its settings or its saved model. Importing this loads no torch."""

from typing import NamedTuple

from mosesplugin.align.agreement.model import AgreementModel, EncoderState
from mosesplugin.align.alignment import Alignment, Task
from mosesplugin.align.encoder.loading import Encoder, load_encoder
from mosesplugin.align.methods import NO_ENCODER
from mosesplugin.align.settings import AlignSettings
from mosesplugin.runtime.errors import InputError, Setting, SettingsError


class EncoderChoice(NamedTuple):
    """`state` is the saved model's calibration, if that is still valid."""

    encoder: Encoder
    budget: int | None
    state: EncoderState | None


def choose_encoder(
    settings: AlignSettings, model: AgreementModel | None, is_training: bool
) -> EncoderChoice | None:
    """Return the run's encoder, or None. It is loaded here, so that errors precede training."""
    saved = model.encoder if model else None
    if settings.encoder == NO_ENCODER:
        return None
    if settings.encoder is not None:
        encoder = load_encoder(settings.encoder, settings.encoder_layer)
    elif saved is not None:
        encoder = _load_saved_encoder(saved, settings.encoder_layer)
    elif settings.encoder_budget is not None or settings.encoder_layer is not None:
        name = "encoder_budget" if settings.encoder_layer is None else "encoder_layer"
        raise SettingsError(Setting(name), " needs ", Setting("encoder"))
    else:
        return None
    budget = settings.encoder_budget
    if saved is None or saved.digest not in encoder.digests or budget not in (None, saved.budget):
        return EncoderChoice(encoder, budget, None)
    return EncoderChoice(encoder, saved.budget, None if is_training else saved)


def needs_calibration(settings: AlignSettings, model: AgreementModel | None) -> bool:
    """Return whether an encoder must see a sample of the corpus before it can align one pair."""
    choice = choose_encoder(settings, model, is_training=model is None)
    return choice is not None and choice.state is None


def apply_chosen_encoder(
    choice: EncoderChoice | None, model: AgreementModel, statistical: Alignment, task: Task
) -> tuple[AgreementModel, Alignment]:
    """Return `model` and its `statistical` alignment, extended by the encoder of `choice`, if
    any."""
    if choice is None or not task.usable.any():
        return model, statistical
    from mosesplugin.align.encoder.aligner import apply_encoder

    assert statistical.posteriors is not None
    return apply_encoder(*choice, model, statistical.posteriors, task)


def _load_saved_encoder(saved: EncoderState, layer: int | None) -> Encoder:
    try:
        encoder = load_encoder(saved.name, layer or saved.layer)
        if encoder.layer == saved.layer and saved.digest not in encoder.digests:
            raise SettingsError(f"the encoder {saved.name} has changed since the model was trained")
    except InputError as error:
        hint = ". The model was trained with an encoder; ", Setting("encoder"), " names another"
        raise type(error)(*error.args, *hint, ", or none") from None
    return encoder
