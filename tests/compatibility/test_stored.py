"""What is pickled today names no private part of the package."""

import copy
import functools
import io
import pickle
from importlib import import_module

import pytest
import torch

import torch_dfot as dfot
from tests.compatibility import objects, surface
from tests.compatibility.test_releases import check_answers_of_a_loss
from tests.devices import DEVICE, Accelerator
from torch_dfot.runtime import stored
from torch_dfot.runtime.entry import input_device_of


class Noting(pickle.Unpickler):
    """Notes the package's classes and functions that a pickle names."""

    def __init__(self, content):
        super().__init__(io.BytesIO(content))
        self.named = set()

    def find_class(self, module, name):
        if module.startswith("torch_dfot"):
            self.named.add(name)
        return super().find_class(module, name)


def test_every_object_is_stored_under_public_names_and_answers_as_it_did(subtests):
    for extra in ("lightning", "pyepo", "cvxpylayers"):
        pytest.importorskip(extra)
    exported = {name for module in surface.MODULES for name in import_module(module).__all__}
    public = exported | {"Flows", "ItemChanges", "OracleModel"}  # Public methods return these.
    for name, thing in objects.objects().items():
        with subtests.test(name):
            reader = Noting(pickle.dumps(thing))
            twin = reader.load()
            assert reader.named <= public
            check = check_answers_of_a_loss if objects.has_surrogate(twin) else torch.testing.assert_close
            check(objects.answers(twin), objects.answers(thing))


def test_every_label_names_a_part():
    pytest.importorskip("lightning")
    for path in stored._PARTS.values():
        module, name = path.split(":")
        assert getattr(import_module(f"torch_dfot.{module}"), name).__module__ == f"torch_dfot.{module}"


def test_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT", stored.FORMAT + 1)
        content = pickle.dumps(dfot.DFLoss(dfot.oracles.TopK(1)))
    with pytest.raises(ValueError, match="stored by a later release of torch_dfot"):
        pickle.loads(content)


@pytest.mark.parametrize("copied", [copy.copy, copy.deepcopy])
def test_a_copy_needs_no_pickle(copied):
    result = dfot.solve(objects.X, objects.Y, dfot.oracles.Function(lambda costs: costs < 0))
    torch.testing.assert_close(objects.answers(copied(result)), objects.answers(result))


def test_a_results_device_is_stored_as_a_tensors_so_that_loading_can_map_it():
    with Accelerator():
        result = dfot.solve(objects.X.to(DEVICE), objects.Y.to(DEVICE), dfot.oracles.TopK(2))

        class ToCpu(pickle.Pickler):
            def reducer_override(self, value):
                if not (isinstance(value, torch.Tensor) and value.device == DEVICE):
                    return NotImplemented
                return torch.tensor, (value.tolist(),)

        ToCpu(content := io.BytesIO()).dump(result)
    expected = dfot.solve(objects.X, objects.Y, dfot.oracles.TopK(2)).source_potentials
    torch.testing.assert_close(pickle.loads(content.getvalue()).source_potentials, expected.float())


class WithOwnNames(dfot.oracles.Oracle):
    """Its attributes look like those that the formats treat specially."""

    def __init__(self):
        super().__init__()
        self.settings, self._embed, self._source = [1, 2], functools.partial(round, ndigits=1), torch.device("cuda")


@pytest.mark.parametrize("is_old", [False, True])
def test_a_users_own_attributes_are_left_alone(is_old):
    twin = pickle.loads(pickle.dumps(WithOwnNames()))
    if is_old:
        twin.__setstate__(vars(WithOwnNames()))
    assert (twin.settings, twin._embed(0.26), twin._source) == ([1, 2], 0.3, torch.device("cuda"))


def test_an_old_pickle_keeps_the_device_of_its_inputs():
    log = object.__new__(dfot.Decisions)
    state = vars(dfot.Decisions([[1.0, 0.0]]))
    del state["_input_device"]
    log.__setstate__(state | {"_home": DEVICE})
    assert input_device_of(log) == DEVICE
