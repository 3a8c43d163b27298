"""Build a `DistributionMatcher` from nothing but its checkpoint."""

import os
import pickle
from argparse import ArgumentError
from typing import Any

import torch
from torch import nn

from torch_dfot.lightning.networks import build

from .matcher import CHECKPOINT_KEY, SETTINGS, DistributionMatcher


def load(
    path: str | os.PathLike[str],
    *,
    trust_code: bool = False,
    model: nn.Module | None = None,
    loss: nn.Module | None = None,
    paired_loss: nn.Module | None = None,
) -> DistributionMatcher:
    """Load a trained module on the CPU, ready to `generate`. It needs neither the config nor the training file.

    Only the network is built, since a loss may need a solver or a program's file. Nothing in the checkpoint is run.

    Args:
        path: a checkpoint from `torch-dfot fit`, or from a `Trainer` that fitted a `DistributionMatcher`.
        trust_code: whether to import a network that is not from `torch.nn` or `models`. That runs its code.
        model: a network like the trained one, to take its weights. It is needed only if the checkpoint does not
            describe it: for your own class if you trained it from Python, and for a checkpoint of 0.3.0 or earlier.
        loss: the module's `loss`, if you want to train it further.
        paired_loss: the module's `paired_loss`, for the same purpose.

    Returns:
        The module, in evaluation mode unless it was given a loss.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: if the file is no such checkpoint, or if its network needs `trust_code` or `model`.

    See Also:
        - `DistributionMatcher.generate`: draws scenarios in the table's unit, with its names.
    """
    checkpoint = read_checkpoint(path)
    try:
        if model is None:
            model = build(_description_in(checkpoint), trust_code)
        settings = {name: value for name, value in checkpoint.get("hyper_parameters", {}).items() if name in SETTINGS}
        # The constructor insists on a loss, which a module that only draws does not need.
        module = DistributionMatcher(model, loss or nn.Identity(), paired_loss, **settings)
        module.loss = loss
        module.on_load_checkpoint(checkpoint)

        parts = tuple(f"{name}." for name, _ in module.named_children())
        state = {key: tensor for key, tensor in checkpoint["state_dict"].items() if key.startswith(parts)}
        if any(tensor.dtype == torch.float64 for key, tensor in state.items() if key.startswith("model.")):
            module.double()
        module.load_state_dict(state)
    except (ArgumentError, RuntimeError, TypeError, ValueError) as error:
        raise ValueError(f"{path} cannot be loaded: {error}") from None
    return module.train(loss is not None or paired_loss is not None)


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a checkpoint's contents on the CPU. A file that holds more than plain data is refused."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"the checkpoint {path} does not exist")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, OSError, ValueError) as error:
        raise ValueError(f"{path} is no checkpoint, or is damaged, or holds Python objects") from error
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise ValueError(f"{path} is not a checkpoint of Lightning")
    return checkpoint


def _description_in(checkpoint: dict[str, Any]) -> dict[str, Any]:
    if CHECKPOINT_KEY not in checkpoint:
        raise ValueError(
            "it describes neither its network nor its table, as no checkpoint of 0.3.0 or earlier does. For a copy "
            "that does, run torch-dfot fit with its --config, this --ckpt_path and --trainer.max_steps=0"
        )
    if checkpoint[CHECKPOINT_KEY]["network"] is None:
        raise ValueError(
            "it does not describe its network, which was built in Python; pass one like it to load as model, or for a "
            "subclass of DistributionMatcher use its load_from_checkpoint"
        )
    return checkpoint[CHECKPOINT_KEY]["network"]
