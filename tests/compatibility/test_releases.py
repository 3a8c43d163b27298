"""What each released version offered still works, and what it stored still opens."""

import json
import pickle
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch
import yaml

import torch_dfot as dfot
from tests.compatibility.objects import answers, attributes, has_surrogate
from tests.compatibility.surface import MODULES, commands, surface
from tests.processes import run_command
from tests.registry import CASES

HERE = Path(__file__).parent
FIRST_RELEASES = ("0.1.0", "0.2.0", "0.3.0")
# The changelog gives the upgrade step for each of these.
CHANGED_DEFAULTS = {
    "DFLoss": {"realism=0.0": "realism=None"},
    "SemiDiscreteDFLoss": {"realism=0.0": "realism=None"},
    "TableDataModule": {"shuffle=True": "shuffle=None"},
}
# Releases recorded these, but no manual showed them.
NEVER_SHOWN = {"SemiDiscreteDFLoss.max_iter", "SemiDiscreteDFLoss.strict", "SemiDiscreteDFLoss.tol"}


def every_folder_with(name, argument):
    folders = sorted(path.parent for path in HERE.rglob(name))
    return pytest.mark.parametrize(argument, folders, ids=lambda folder: folder.relative_to(HERE).as_posix())


every_release = every_folder_with("signatures.json", "release")


def split(parameters):
    star = parameters.index("*") if "*" in parameters else len(parameters)
    return parameters[:star], parameters[star + 1 :]


def accepts_the_same_calls(new, old):
    # A parameter that was required may gain a default.
    new = [name if (name := parameter.partition("=")[0]) in old else parameter for parameter in new]
    (positional, keywords), (old_positional, old_keywords) = split(new), split(old)
    added = {*positional, *keywords} - set(old)
    in_order = [name for name in old_positional if not name.startswith("**")]
    return (
        positional[: len(in_order)] == in_order
        and {*old_positional, *old_keywords} <= set(new)
        and all("=" in name or name.startswith("*") for name in added)
    )


def test_what_counts_as_a_break():
    old = ["x", "eps=0.0", "*", "tol=1"]
    assert accepts_the_same_calls(["x", "eps=0.0", "more=1", "*", "other=2", "tol=1"], old)
    assert accepts_the_same_calls(["x=None", *old[1:]], old)
    for new in (["x", "more=1", *old[1:]], ["x", "eps=1.0", "*", "tol=1"], [*old, "required"], old[:2]):
        assert not accepts_the_same_calls(new, old)


@every_release
@pytest.mark.parametrize("module", MODULES)
def test_every_name_keeps_its_signature(release, module):
    if module.endswith("lightning"):
        pytest.importorskip("lightning")
    recorded, today = json.loads((release / "signatures.json").read_text()), surface(module)
    own = {key.partition(":")[2]: old for key, old in recorded.items() if key.partition(":")[0] == module}
    for name in own.keys() & CHANGED_DEFAULTS:
        own[name] = [CHANGED_DEFAULTS[name].get(parameter, parameter) for parameter in own[name]]
    assert own.keys() - NEVER_SHOWN <= today.keys()
    assert [name for name, old in own.items() if old is not None and not accepts_the_same_calls(today[name], old)] == []


@every_folder_with("commands.json", "release")
def test_every_command_keeps_its_flags(release):
    recorded, today = json.loads((release / "commands.json").read_text()), commands()
    assert [name for name, old in recorded.items() if not accepts_the_same_calls(today[name], old)] == []


@every_release
def test_every_state_dict_loads_whole(release, subtests):
    for name, record in torch.load(release / "losses.pt", weights_only=True).items():
        with subtests.test(name):
            loss = dfot.DFLoss(CASES[name].build(), gradient="perturbed")
            for module in loss.modules():
                for tensor in module._protected_tensors(saved_only=True).values():
                    tensor.zero_()
            loss.load_state_dict(record["state"], strict=True)
            torch.testing.assert_close(loss.state_dict(), record["state"], check_dtype=False)
            torch.testing.assert_close(loss(record["x"], record["y"]), record["value"])


def unpickled(content):
    try:
        return pickle.loads(content)
    except ImportError as error:
        if (error.name or "").startswith("torch_dfot"):
            raise
        pytest.skip(f"needs an extra: {error}")


def check_answers_of_a_loss(found, recorded):
    """The value and any recorded exact gradients must agree. The surrogate may change, within what a user relies on."""
    value, surrogate, *exact = found
    old_value, old_surrogate, *old_exact = recorded
    torch.testing.assert_close([value, *exact[: len(old_exact)]], [old_value, *old_exact])
    assert (surrogate.shape, surrogate.dtype) == (old_surrogate.shape, old_surrogate.dtype)
    assert surrogate.isfinite().all()
    assert surrogate.any()


def test_a_surrogate_may_change_but_not_vanish_and_nothing_else_may_change():
    one, two = torch.ones(3), torch.full((3,), 2.0)
    check_answers_of_a_loss([one, two, one], [one, one, one])
    for found in ([two, one, one], [one, one, two], [one, 0 * one, one], [one, one / 0, one], [one, one[:2], one]):
        with pytest.raises(AssertionError):
            check_answers_of_a_loss(found, [one, one, one])


@every_release
def test_every_pickled_object_answers_as_it_did(release, subtests):
    for name, record in torch.load(release / "pickles.pt", weights_only=True)["objects"].items():
        with subtests.test(name):
            thing = unpickled(record["pickle"])
            saved_again = pickle.loads(pickle.dumps(thing))
            for twin in (thing, saved_again):
                if "attributes" in record:
                    held, kind = attributes(twin), type(twin).__name__
                    shown = {key: old for key, old in record["attributes"].items() if kind + key not in NEVER_SHOWN}
                    torch.testing.assert_close({key: held[key] for key in shown}, shown)
                check = check_answers_of_a_loss if has_surrogate(twin) else torch.testing.assert_close
                check(answers(twin), record["answers"])


@every_release
def test_every_pickled_function_and_class_is_todays(release, subtests):
    for (module, name), content in torch.load(release / "pickles.pt", weights_only=True)["names"].items():
        with subtests.test(name):
            assert unpickled(content) is getattr(import_module(module), name)


@every_release
def test_a_pickle_opens_before_anything_is_imported(release):
    content = torch.load(release / "pickles.pt", weights_only=True)["objects"]["Result optimistic 0.3"]["pickle"]
    program = "import pickle, sys; print(pickle.load(sys.stdin.buffer).coupling)"
    done = subprocess.run([sys.executable, "-c", program], input=content, stdout=subprocess.PIPE, check=True)
    assert done.stdout.startswith(b"Coupling(n=6, m=7")


@every_folder_with("config.yaml", "run")
def test_a_run_resumes_from_its_config_and_checkpoint(run, tmp_path):
    pytest.importorskip("lightning")
    for table in run.glob("*.csv"):
        shutil.copy(table, tmp_path)
    stored = ["--config", run / "config.yaml", "--ckpt_path", run / "last.ckpt"]
    resumed = run_command(tmp_path, "fit", *stored, "--trainer.max_steps=4")
    assert resumed.returncode == 0, resumed.stderr
    checkpoint = torch.load(next(tmp_path.rglob("last.ckpt")), weights_only=True)
    assert checkpoint["optimizer_states"][0]["state"][0]["step"] == 4
    assert [path.name for path in tmp_path.rglob("epoch=*")] == ["epoch=1-step=4.ckpt"]
    (saved_again,) = tmp_path.rglob("config.yaml")
    before, after = (yaml.safe_load(path.read_text())["model"]["loss"] for path in (run / "config.yaml", saved_again))
    assert after["init_args"]["realism"] == before["init_args"].get("realism", 0)


@pytest.mark.parametrize("version", FIRST_RELEASES)
def test_a_loss_pickled_before_the_default_changed_keeps_the_plain_gradient(version):
    objects = torch.load(HERE / version / "pickles.pt", weights_only=True)["objects"]
    loss = unpickled(objects["DFLoss auto"]["pickle"])
    assert (loss.realism, loss.minibatch) == (0, None)
    torch.testing.assert_close(answers(loss), answers(dfot.DFLoss(loss.oracle, realism=0)))


@pytest.mark.parametrize("version", sorted({path.name for path in HERE.glob("*.*.*/")} - set(FIRST_RELEASES)))
@pytest.mark.parametrize("run", ["table", "scenarios"])
def test_a_later_checkpoint_draws_scenarios_without_its_config(version, run):
    lightning = pytest.importorskip("torch_dfot.lightning")
    folder = HERE / version / run
    module, stored = lightning.load(folder / "last.ckpt"), torch.load(folder / "last.ckpt", weights_only=True)
    weights = {key: tensor for key, tensor in stored["state_dict"].items() if key.startswith("model.")}
    torch.testing.assert_close(module.model.state_dict(prefix="model."), weights)
    scenarios = module.generate(5, folder / "costs.csv" if run == "scenarios" else None)
    assert (scenarios.columns, len(scenarios)) == (("a", "b", "c", "d"), 5)
