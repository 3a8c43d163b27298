"""Record what this version offers and stores: `python -m tests.compatibility.record`.

Run it once for each new version. The folder of an earlier version is never changed.
"""

import json
import shutil
import subprocess
import tempfile
from importlib.metadata import version
from pathlib import Path

import torch

import torch_dfot as dfot
from tests.compatibility.surface import MODULES, surface
from tests.registry import CASES

HERE = Path(__file__).parent


def trained_losses():
    records = {}
    for name, case in CASES.items():
        loss, x, y = dfot.DFLoss(case.build(), gradient="perturbed"), case.costs(6), case.costs(7, seed=1)
        value = loss(x.clone().requires_grad_(), y)
        value.backward()
        records[name] = {"state": loss.state_dict(), "x": x, "y": y, "value": value.detach()}
    return records


def record_run(folder):
    """The config and the checkpoint that a short run of the command leaves."""
    config = HERE.parents[1] / "experiments" / "configs" / "grid_sampler.yaml"
    short = ["--trainer.max_steps=2", "--data.steps_per_epoch=2", "--data.held_out=64", "--model.model.hidden=[4]"]
    with tempfile.TemporaryDirectory() as scratch:
        logger = ["--trainer.logger=false", "--trainer.default_root_dir=."]
        subprocess.run(["torch-dfot", "fit", "--config", config, *short, *logger], cwd=scratch, check=True)
        shutil.copy(Path(scratch, "config.yaml"), folder)
        checkpoint = torch.load(next(Path(scratch).rglob("last.ckpt")), weights_only=True)
    # Without ModelCheckpoint's own state, which names the scratch folder.
    torch.save(checkpoint | {"callbacks": {}}, folder / "last.ckpt")


if __name__ == "__main__":
    (folder := HERE / version("torch_dfot")).mkdir()
    lines = (f"{json.dumps(f'{m}:{name}')}: {json.dumps(found)}" for m in MODULES for name, found in surface(m).items())
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    torch.save(trained_losses(), folder / "losses.pt")
    record_run(folder)
