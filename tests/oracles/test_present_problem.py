"""An oracle answers for the problem that it now states, at full precision, or says why it cannot."""

import copy
import functools
import io
import pickle
import threading

import pytest
import torch
from torch.distributed.checkpoint.state_dict import get_model_state_dict, set_model_state_dict
from torch.testing import assert_close

import torch_dfot as dfot
from tests.reference import normal
from tests.registry import CASES, program_from
from tests.treatments import Holder
from torch_dfot import oracles
from torch_dfot.runtime import protected

VERTICES = normal(300, 24, seed=1).float()
COSTS = normal(2000, 24).float()


def nearest(costs):
    return VERTICES[(costs @ VERTICES.T).argmin(1)]


class Nearest(oracles.Oracle):
    def minimize(self, costs):
        return nearest(costs)


@pytest.mark.parametrize("oracle", [Nearest(), oracles.Cached(Nearest()), oracles.Function(nearest)], ids=repr)
def test_autocast_changes_no_decision_and_no_value(oracle):
    x, y = COSTS[:256], COSTS[256:512]

    def answers(oracle):
        losses = (dfot.DFLoss(oracle), dfot.SPOPlusLoss(oracle), lambda x, y: dfot.solve(x, y, oracle).value)
        return [oracle(COSTS), dfot.spo_loss(x, y, oracle), *(loss(x, y) for loss in losses)]

    with torch.autocast("cpu", torch.bfloat16):
        assert (nearest(COSTS) != oracles.Vertices(VERTICES)(COSTS)).any()
        found = answers(oracle)
        assert torch.is_autocast_enabled("cpu")
    assert_close(found, answers(oracles.Vertices(VERTICES)))


@pytest.fixture(params=["high", "medium"])
def tf32(request):
    torch.set_float32_matmul_precision(request.param)
    yield request.param
    torch.set_float32_matmul_precision("highest")


def test_tf32_is_off_while_an_oracle_decides_and_is_then_restored(tf32):
    def decide(costs):
        assert torch.get_float32_matmul_precision() == "highest"
        assert not torch.backends.cuda.matmul.allow_tf32
        if costs.shape[1] == 1:
            raise KeyError
        return costs < 0

    oracle = oracles.Function(decide)
    dfot.DFLoss(oracle, realism=0)(COSTS[:8].clone().requires_grad_(), COSTS[8:16] + 1e9)
    with pytest.raises(KeyError):
        oracle([[1.0]])
    assert torch.get_float32_matmul_precision() == tf32


def test_one_thread_does_not_restore_tf32_under_another(tf32):
    first_is_in, second_is_in, seen = threading.Event(), threading.Event(), []

    def first(costs):
        first_is_in.set()
        second_is_in.wait(60)
        return costs

    def second(costs):
        second_is_in.set()
        thread.join()
        seen.append(torch.get_float32_matmul_precision())
        return costs

    thread = threading.Thread(target=oracles.Function(first), args=([[1.0]],))
    thread.start()
    first_is_in.wait(60)
    oracles.Function(second)([[1.0]])
    assert [*seen, torch.get_float32_matmul_precision()] == ["highest", tf32]


@pytest.mark.parametrize(
    ("known", "given", "returned"),
    [
        ([1001, 999], torch.bfloat16, torch.float32),
        ([70_001, 0.1], torch.float16, torch.float32),
        ([100_000_001, 99_999_999], torch.float32, torch.float64),
        ([1_000_000.01, 1e-60], torch.bfloat16, torch.float64),
        ([1, 2], torch.float64, torch.float64),
    ],
)
def test_known_costs_keep_their_digits(known, given, returned):
    program = oracles.LinearProgram(A_eq=[[1, 1, 1]], b_eq=[1], objective=[*known, 1 / 3])
    costs = torch.tensor([[5.0]], dtype=given, requires_grad=True)
    completed = program.complete(costs, [2])
    assert torch.equal(completed, torch.tensor([[*known, 5]], dtype=returned))
    assert torch.autograd.grad(completed.sum(), costs)[0] == 1


def plan(objective, north=1):
    return program_from(f"Maximize\n {objective}\nSubject To\n a: north <= {north}\n b: south <= 4\nEnd\n")


def through_a_file(state):
    file = io.BytesIO()
    torch.save(state, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@pytest.mark.parametrize(
    ("carry", "cause"), [(through_a_file, r"variable_names \['south', 'north'\]"), (dict, "in another order")]
)
def test_a_program_refuses_rows_that_were_saved_under_other_names(carry, cause):
    model = Holder(plan("north + 2 south"))
    with pytest.raises(RuntimeError, match=cause):
        model.load_state_dict(carry(Holder(plan("2 south + north")).state_dict()))
    assert model([[1.0, 1.0]]).tolist() == [[1, 4]]
    model.load_state_dict(carry(model.state_dict()))


def test_labels_do_not_vouch_for_tensors_that_were_put_beside_them():
    oracle = plan("north + 2 south")
    state = oracle.state_dict()
    state.update(plan("2 south + north").state_dict())
    with pytest.raises(RuntimeError, match="in another order"):
        oracle.load_state_dict(state)


def test_a_program_takes_other_rows_under_the_same_names():
    oracle = plan("north + 2 south")
    oracle.load_state_dict(through_a_file(plan("north + 2 south", north=3).state_dict()))
    assert oracle([[1.0, 1.0]]).tolist() == [[3, 4]]


def test_the_same_rows_under_swapped_names_are_another_problem():
    text = "Maximize\n {0} + {1}\nSubject To\n {0} + 2 {1} <= 1\nEnd\n"
    first, second = (program_from(text.format(*names)) for names in ("uv", "vu"))
    with pytest.raises(RuntimeError, match="variable_names"):
        first.load_state_dict(second.state_dict())


def test_a_graph_refuses_edges_whose_nodes_were_numbered_otherwise():
    roads = [("home", "bridge"), ("bridge", "work"), ("home", "work")]
    oracle, other = (oracles.ShortestPath(order, "home", "work") for order in (roads, roads[::-1]))
    with pytest.raises(RuntimeError, match="has the target 1, and this ShortestPath oracle has 2"):
        oracle.load_state_dict(other.state_dict())


CHANGES = {
    "assigned": lambda owner, name, new: setattr(owner, name, new),
    "assigned in float32": lambda owner, name, new: setattr(owner, name, new.float()),
    "in place": lambda owner, name, new: getattr(owner, name).copy_(new),
    "through data": lambda owner, name, new: getattr(owner, name).data.copy_(new),
    "through NumPy": lambda owner, name, new: getattr(owner, name).numpy().__setitem__(..., new.numpy()),
}
TRIANGLE, STAR = [[0, 1], [1, 2], [0, 2]], [[0, 2], [0, 1], [1, 2]]
PAIRS = {
    "row_limits": (lambda limit: oracles.LinearProgram([[1, 2, 1]], [limit], sense="max"), 2, 5),
    "coefficients": (lambda size: oracles.LinearProgram([[1, size, 1]], [2], sense="max"), 2, 0.5),
    "bounds": (lambda most: oracles.LinearProgram([[1, 2, 1]], [9], bounds=(0, most), sense="max"), 1, 2),
    "capacity": (lambda capacity: oracles.Knapsack([1, 2, 3], capacity), 3, 4),
    "weights": (oracles.Ranking, [3, 2, 1], [5, 0, 0]),
    "vertices": (oracles.Vertices, [[1, 0, 0], [0, 1, 0]], [[0, 0, 1], [0, 2, 0]]),
    "edges": (lambda edges: oracles.ShortestPath(edges, 0, 2), TRIANGLE, STAR),
    "edges of a tree": (oracles.SpanningTree, [[0, 1], [0, 1], [1, 2]], TRIANGLE),
}


@pytest.mark.parametrize("wrap", [lambda oracle: oracle, oracles.Cached], ids=["alone", "cached"])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("pair", PAIRS)
def test_a_changed_tensor_holds_from_the_next_call(pair, change, wrap):
    build, old, new = PAIRS[pair]
    name, costs, inner = pair.split()[0], normal(20, 3).exp(), build(old)
    oracle, expected = wrap(inner), build(new)(costs)
    assert not torch.equal(oracle(costs), expected)
    CHANGES[change](inner, name, getattr(build(new), name))
    assert_close(dfot.spo_loss(dfot.Decisions(expected), costs, oracle), torch.zeros(20).double())
    assert_close([oracle(costs), copy.deepcopy(oracle)(costs)], [expected] * 2)


def test_a_losss_pool_forgets_the_decisions_of_an_earlier_problem():
    oracle, (x, y) = oracles.Knapsack([1, 2], 3), normal(2, 8, 2).exp()
    loss = dfot.SPOPlusLoss(oracle, solve_share=0.5)
    loss(x.requires_grad_(), y)
    assert (loss.pool @ oracle.weights).max() == 3
    oracle.capacity.fill_(1)
    loss(x, y)
    assert (loss.pool @ oracle.weights).max() == 1


def test_wrappers_follow_the_settings_of_their_oracle():
    inner, function = oracles.TopK(1), oracles.Function(lambda costs: costs < 0)
    wrapped, costs = [oracles.Cached(inner), oracles.Parallel(inner, 1), oracles.Cached(function)], [[1.0, -2.0, 3.0]]
    assert [oracle(costs).tolist() for oracle in wrapped] == [[[0, 0, 1]], [[0, 0, 1]], [[0, 1, 0]]]
    inner.k, inner.sense, function.fn = 2, "min", lambda costs: costs < 2
    assert [oracle(costs).tolist() for oracle in wrapped] == [[[1, 1, 0]]] * 3


@pytest.mark.parametrize(
    ("case", "name", "value", "cause"),
    [
        ("grid", "rows", 3, "rows cannot be changed; build a new GridShortestPath"),
        ("dag", "target", 9, "target cannot be changed"),
        ("terrain", "cols", 4, "cols cannot be changed"),
        ("assignment", "n", 1, "n cannot be changed"),
        ("knapsack", "dim", 9, "dim cannot be changed"),
        ("tour", "n", 5, "n cannot be changed"),
        ("pyepo-path", "sense", "max", "sense cannot be changed"),
        ("knapsack", "weights", torch.ones(9), "the shape of weights cannot be changed"),
        ("vertices", "vertices", torch.ones(7, 9), "the shape of vertices cannot be changed"),
        ("top-2", "k", 0, "k must be an integer of at least 1"),
        ("top-2", "sense", "maximise", "sense must be one of"),
    ],
)
def test_a_change_that_cannot_be_followed_is_refused_and_nothing_is_lost(case, name, value, cause):
    oracle, costs = CASES[case].build(), CASES[case].costs(5)
    with pytest.raises(ValueError, match=cause):
        setattr(oracle, name, value)
    assert torch.equal(oracle(costs), CASES[case].build()(costs))


def test_a_change_to_values_that_the_constructor_refuses_stops_every_call_until_it_is_undone():
    oracle = oracles.Knapsack([1, 2], 2)
    oracle.weights *= -1
    for _ in range(2):
        with pytest.raises(ValueError, match="weights must be non-negative"):
            oracle([[1.0, 3.0]])
    oracle.weights *= -1
    assert oracle([[1.0, 3.0]]).tolist() == [[0, 1]]


def test_a_subclass_may_count_its_calls_and_keep_a_cache_of_its_own():
    class Counting(oracles.Oracle):
        def __init__(self):
            super().__init__()
            self.calls, self.cache = 0, {"mine": 1}

        def minimize(self, costs):
            self.calls += self.cache["mine"]
            return (costs < 0).float()

    oracle = oracles.Cached(Counting())
    assert torch.equal(oracle(COSTS), oracle(COSTS))
    assert oracle.oracle.calls == 1


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("wrap", [lambda oracle: oracle, oracles.Cached], ids=["alone", "cached"])
def test_a_cvxpy_parameter_that_changes_stops_the_oracle(wrap, in_place):
    cp = pytest.importorskip("cvxpy")
    w, budget = cp.Variable(1, nonneg=True), cp.Parameter(1, name="budget", value=[2.0])
    oracle, fixed = (wrap(oracles.Cvxpy(w, [w <= limit], "max")) for limit in (budget, budget.value.copy()))
    stored = pickle.dumps(oracle)
    assert oracle([[1.0]]) == 2
    if in_place:
        budget.value[0] = 5
    else:
        budget.value = [5.0]
    with pytest.raises(ValueError, match="parameter budget has changed"):
        dfot.solve([[1.0]], [[1.0]], oracle)
    assert [fixed([[1.0]]), pickle.loads(stored)([[1.0]]), oracles.Cvxpy(w, [w <= budget], "max")([[1.0]])] == [2, 2, 5]


compiled = functools.partial(torch.compile, backend="eager")


def compiled_part(model):
    return Holder(compiled(model))


@pytest.mark.parametrize("wrap", [compiled, compiled_part])
def test_set_model_state_dict_reaches_an_oracle_under_compile(wrap, monkeypatch):
    saved, oracle = oracles.Knapsack([1, 2, 3], 5), oracles.Knapsack([3, 2, 1], 1)
    state = get_model_state_dict(wrap(Holder(saved)))
    with monkeypatch.context() as patch:
        patch.setattr(protected, "_state_dict_being_loaded", dict)
        with pytest.raises(RuntimeError, match=r"Missing key.*weights"):
            set_model_state_dict(wrap(Holder(oracle)), dict(state))
    set_model_state_dict(wrap(Holder(oracle)), state)
    assert oracle([[1.0, 2.0, 3.0]]).tolist() == [[0, 1, 1]]
