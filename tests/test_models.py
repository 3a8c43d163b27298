import pytest
import torch
from torch.testing import assert_close

from tests.reference import normal
from torch_dfot.models import MLP, Rescaled

DATA = 100 + normal(50, 3).float() * torch.tensor([1.0, 20.0, 0.0])


def test_standardised_outputs_become_the_data():
    standardised = ((DATA - DATA.mean(0)) / DATA.std(0, correction=0)).nan_to_num()
    assert_close(Rescaled(torch.nn.Identity(), DATA.numpy())(standardised), DATA)


def test_a_marker_in_every_row_is_reproduced():
    marked = torch.nn.functional.pad(DATA, (1, 0), value=1e30)
    assert torch.equal(Rescaled(MLP(2, 4), marked)(torch.ones(5, 2))[:, 0], marked[:5, 0])


def test_markers_in_some_rows_are_left_out():
    marked, outputs = torch.cat([DATA, torch.full((9, 3), 1e30)]), torch.ones(3)
    assert_close(Rescaled(torch.nn.Identity(), marked)(outputs), Rescaled(torch.nn.Identity(), DATA)(outputs))


def test_the_scale_travels_in_the_state_dict_and_is_not_trained():
    model, other = Rescaled(MLP(2, 3), DATA), Rescaled(MLP(2, 3), torch.zeros(1, 3))
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(torch.ones(4, 2)), model(torch.ones(4, 2)))
    assert len(list(model.parameters())) == 2


def test_an_output_of_another_length_is_named():
    with pytest.raises(ValueError, match=r"each of the data's 3 columns, got \(4, 1\)"):
        Rescaled(MLP(2, 1), DATA)(torch.ones(4, 2))
