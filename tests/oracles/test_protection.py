"""A problem is not model state: torch's tools leave it alone, and a damaged one does not load."""

import copy
import pickle

import numpy as np
import pytest
import torch
from torch.optim.swa_utils import get_ema_avg_fn
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from tests.registry import CASES
from tests.treatments import TREATMENTS, Holder, averaged_in_state_dict, emptied
from torch_dfot import oracles

VALUES = [[1.0, 2.0, 3.0]]
every_tool = pytest.mark.parametrize("tool", [*TREATMENTS.values(), averaged_in_state_dict, torch.nn.Module.bfloat16])


def knapsack():
    return oracles.Knapsack([301, 402, 203], 906)


def program():
    return oracles.LinearProgram([[1, 1, 1]], [2], sense="max")


class Menu(oracles.Oracle):
    """A user's own, written as the manual of 0.2.0 advised."""

    def __init__(self, options=((301.0, 0.1), (0.0, 402.5))):
        super().__init__("max", 2)
        self.register_buffer("options", torch.tensor(options))
        self.order = torch.nn.Buffer(torch.tensor([7, 13, 14]))
        self.register_buffer("scratch", torch.tensor([torch.inf]), persistent=False)
        self.register_buffer("unused", None)

    def minimize(self, costs):
        options = self.get_buffer("options").to(costs.dtype)
        return options[(costs @ options.T).argmin(1)]


def as_pickled_by_0_2_0(oracle, **damaged):
    """It kept the problem in buffers."""
    state = oracle.__getstate__()
    names = state.pop("_protected_names")
    state["_buffers"] = {name: state.pop(name) for name in names} | damaged
    state["_non_persistent_buffers_set"] = {name for name, saved in names.items() if not saved}
    old = object.__new__(type(oracle))
    vars(old).update(state)
    return pickle.dumps(old)


def moving_average(state, steps=300):
    """What 0.2.0's buffers became under `EMAWeightAveraging`."""
    update, average = get_ema_avg_fn(0.9999), copy.deepcopy(state)
    for _ in range(steps):
        for name, tensor in average.items():
            tensor.copy_(update(tensor, state[name], None))
    return average


@every_tool
def test_the_problems_that_0_2_0_lost(tool):
    assert tool(knapsack())(VALUES).tolist() == [[1, 1, 1]]
    assert tool(program())(VALUES).tolist() == [[0, 0, 2]]
    assert torch.equal(tool(oracles.GridShortestPath(5, 5)).edges, oracles.GridShortestPath(5, 5).edges)


@every_tool
@pytest.mark.parametrize("build", [Menu, lambda: pickle.loads(as_pickled_by_0_2_0(Menu()))], ids=["new", "old pickle"])
def test_a_users_subclass_has_the_same_protection(tool, build):
    oracle = tool(build())
    for name in ("options", "order", "scratch", "unused"):
        assert_close(getattr(oracle, name), getattr(Menu(), name), rtol=0, atol=0)
    assert list(oracle.state_dict()) == ["options", "order"]
    assert oracle([[0.0, 1.0]]).tolist() == [[0, 402.5]]


def test_a_subclass_registers_and_assigns_as_with_buffers():
    oracle = Menu()
    oracle.options = 2 * oracle.options
    oracle.register_buffer("order", torch.tensor([1]))
    oracle.unused = torch.ones(1)
    del oracle.scratch
    assert_close(
        dict(oracle.state_dict()), {"options": 2 * Menu().options, "order": torch.tensor([1]), "unused": torch.ones(1)}
    )
    with pytest.raises(TypeError, match="options must be a tensor"):
        oracle.options = 5.0
    with pytest.raises(KeyError, match="already exists"):
        oracle.register_buffer("sense", torch.ones(1))


def test_the_problem_follows_a_device_and_says_when_it_has_no_values():
    loss = dfot.DFLoss(knapsack()).to("meta", torch.half)
    assert (loss.oracle.weights.device.type, loss.oracle.weights.dtype) == ("meta", torch.float64)
    with pytest.raises(ValueError, match="weights of this Knapsack oracle is on the meta device"):
        loss(VALUES, VALUES)
    assert loss.to_empty(device="cpu").oracle.weights.tolist() == [301, 402, 203]


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("pyepo")])
def test_an_oracle_can_be_built_with_a_model_on_the_meta_device(name):
    with torch.device("meta"):
        model = Holder(dfot.DFLoss(CASES[name].build(), gradient="perturbed"))
    loss = model.to_empty(device="cpu").part
    assert_close(loss.state_dict(), dfot.DFLoss(CASES[name].build()).state_dict(), rtol=0, atol=0)


def test_tensors_that_were_made_on_the_meta_device_need_a_state_dict():
    with torch.device("meta"):
        with pytest.raises(ValueError, match="weights is on the meta device, and has no values"):
            oracles.Knapsack(torch.ones(3), 2)
        oracle = Menu()
        del oracle.scratch
    with pytest.raises(ValueError, match=r"options of this Menu oracle is on the meta device.* load a state dict"):
        emptied(oracle)([[0.0, 1.0]])
    oracle.load_state_dict(Menu().state_dict())
    assert oracle([[0.0, 1.0]]).tolist() == [[0, 402.5]]


@every_tool
def test_a_losss_seed_and_pool_are_safe_too(tool):
    x, y = normal(2, 9, 3)
    loss = dfot.DFLoss(oracles.Ranking([1 / 3, 0.1, 0]), gradient="perturbed", solve_share=0.5)
    for _ in range(7):
        loss(x.requires_grad_(), y)
    before = loss.state_dict()
    assert before["noise_seed"] == 7
    assert_close(tool(loss).state_dict(), before, rtol=0, atol=0)


def test_a_pool_that_was_cast_or_belongs_to_another_oracle_is_dropped():
    x, y = normal(2, 9, 3)
    loss = dfot.SPOPlusLoss(oracles.Ranking([1 / 3, 0.1, 0]), solve_share=0.5)
    loss(x.requires_grad_(), y)
    twin = copy.deepcopy(loss)
    twin.load_state_dict(loss.state_dict() | {"pool": loss.pool.half()})
    loss.oracle = oracles.TopK(1)
    assert twin.pool is loss.pool is None


def test_safetensors_saves_an_oracle_from_a_transposed_tensor(tmp_path):
    safetensors = pytest.importorskip("safetensors.torch")
    table = normal(3, 4).abs().T
    for build in (oracles.Vertices, lambda rows: oracles.Knapsack(rows, [1.0] * 4)):
        safetensors.save_file(build(table).state_dict(), tmp_path / "oracle")
        other = build(2 * table)
        other.load_state_dict(safetensors.load_file(tmp_path / "oracle"))
        assert_close(other.state_dict(), build(table).state_dict(), rtol=0, atol=0)


def grid_as_a_list():
    return oracles.ShortestPath(oracles.GridShortestPath(5, 5).edges, 0, 24)


def rounded(dtype, restored):
    def damage(state):
        return {name: tensor.to(dtype).to(tensor.dtype if restored else dtype) for name, tensor in state.items()}

    return damage


def with_entries(**entries):
    return lambda state: state | {name: torch.tensor(values) for name, values in entries.items()}


@pytest.mark.parametrize(
    ("build", "damage", "cause"),
    [
        (lambda: oracles.GridShortestPath(5, 5), moving_average, "cut down by one"),
        (grid_as_a_list, moving_average, "cut down by one"),
        (lambda: oracles.SpanningTree(grid_as_a_list().edges), moving_average, "cut down by one"),
        (lambda: oracles.LinearProgram(np.ones((2, 25)), [1, 2]), moving_average, "cut down by one"),
        (program, lambda state: {name: t + (t - t) // 2 for name, t in state.items()}, "bounds holds NaN"),
        (knapsack, rounded(torch.bfloat16, restored=True), "rounded to torch.bfloat16"),
        (lambda: oracles.Vertices([[0.1, 2.0]]), rounded(torch.half, restored=False), "rounded to torch.float16"),
        (Menu, rounded(torch.bfloat16, restored=False), "rounded to torch.bfloat16"),
        (Menu, with_entries(options=[[0.0, np.nan], [1.0, 1.0]]), "options holds NaN"),
        (Menu, with_entries(order=[7.0, 12.5, 14.0]), "order must hold whole numbers"),
        (knapsack, with_entries(weights=[1.0, -2.0, 3.0]), "weights must be non-negative"),
        (knapsack, with_entries(capacity=np.inf), "capacity must be finite"),
        (lambda: oracles.Ranking([2, 1]), with_entries(weights=[0.0, 5.0]), "weights must be sorted"),
        (lambda: oracles.Newsvendor([1, 2], 3, 2), with_entries(unit_costs=[-1.0, 2.0]), "underage must be"),
        (program, with_entries(bounds=[[2.0, 1.0]]), "bounds must be pairs of a lower and an upper limit"),
        (program, with_entries(positions=[[0, 0, 0], [0, 1, 7]]), "positions must lie within the matrix"),
        (program, with_entries(integrality=[9]), "integrality must be 0, 1, 2 or 3"),
        (lambda: oracles.ShortestPath([[0, 1]], 0, 1), with_entries(edges=[[1, 0]]), "unreachable"),
        (lambda: oracles.SpanningTree([[0, 1], [1, 2]]), with_entries(edges=[[0, 1], [5, 6]]), "fall into 2 parts"),
        (lambda: oracles.GridShortestPath(1, 3), with_entries(edges=[[0, 2], [0, 2]]), "those of a 1×3 grid"),
    ],
)
def test_a_damaged_problem_is_refused_and_nothing_is_lost(build, damage, cause):
    model = Holder(build())
    state = {f"part.{name}": tensor for name, tensor in damage(dict(build().state_dict())).items()}
    with pytest.raises(RuntimeError, match=f"oracle is damaged, .*{cause}.* delete 'part.* and pass strict=False"):
        model.load_state_dict(state | {"factor": torch.zeros(2)})
    assert not model.factor.any()
    assert_close(model.part.state_dict(), build().state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda state: {name: tensor.nextafter(0 * tensor) for name, tensor in state.items()},
        lambda state: {name: sum([0.1 * tensor] * 10) for name, tensor in state.items()},
        rounded(torch.float32, restored=False),
    ],
    ids=["moving average", "mean of checkpoints", "float32"],
)
def test_a_problem_that_only_drifted_in_its_last_digits_stays_exact(change):
    for oracle in (knapsack(), oracles.Vertices([[0.1, 0.7]])):
        before = oracle.state_dict()
        oracle.load_state_dict(change(before))
        assert_close(oracle.state_dict(), before, rtol=0, atol=0)


def test_another_sound_problem_still_loads():
    relaxed, mixed = (
        oracles.LinearProgram([[2, 2]], [3], integrality=flags, sense="max") for flags in ([0, 0], [1, 0])
    )
    mixed.load_state_dict(relaxed.state_dict())
    assert mixed([[2.0, 1.0]]).tolist() == [[1.5, 0]]
    oracle = knapsack()
    oracle.load_state_dict(oracles.Knapsack([300, 402, 203], 700).state_dict())
    assert oracle(VALUES).tolist() == [[0, 1, 1]]


def test_wrong_keys_and_shapes_are_reported_as_for_buffers():
    found = knapsack().load_state_dict({"weights": torch.ones(3), "other": torch.ones(1)}, strict=False)
    assert (found.missing_keys, found.unexpected_keys) == (["capacity"], ["other"])
    with pytest.raises(RuntimeError, match=r"size mismatch for weights: expected the shape \(3,\), got \(2,\)"):
        knapsack().load_state_dict(oracles.Knapsack([1, 2], 3).state_dict())


def test_a_damaged_pickle_of_an_earlier_release_is_refused():
    grid = oracles.GridShortestPath(5, 5)
    with pytest.raises(ValueError, match=r"GridShortestPath oracle is damaged.* those of a 5×5 grid"):
        pickle.loads(as_pickled_by_0_2_0(grid, **moving_average(grid.state_dict())))
    with pytest.raises(ValueError, match=r"LinearProgram oracle is damaged.* bounds must be"):
        pickle.loads(as_pickled_by_0_2_0(program(), bounds=torch.tensor([[0.0, np.nan]])))
