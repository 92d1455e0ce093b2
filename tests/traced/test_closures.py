"""Parameters in closures and modules, and nested states, outside any transform too."""

import collections
import dataclasses
import math

import numpy as np
import pytest

import xpexp


@pytest.mark.parametrize("solver", ["expmv", "solve_ivp", "propagate", "A(t)"])
def test_a_closure_beside_args(lib, solver):
    """Each gives exp(−k c)."""

    def f(k, c):
        one = lib.array([1.0])
        if solver == "expmv":
            return xpexp.expmv(lambda x, c: -k * c * x, one, args=(c,))[0]
        if solver == "solve_ivp":
            return xpexp.solve_ivp(lambda t, y, c: -k * c * y, (0, 1), one, args=(c,)).y[0, -1]
        A = (
            [(np.eye(1), lambda t, c: -k * c)]
            if solver == "propagate"
            else lambda t, c: -k * c * one[None]
        )
        return xpexp.propagate(A, (0, 1), one, args=(c,)).y[0, -1]

    assert np.allclose(lib.pull(f, [0.5, 2.0], 1.0), np.array([-2, -0.5]) / math.e)
    lib.transforms = True
    assert lib.push(f, [0.5, 2.0], [1.0, 1.0]) == pytest.approx(-2.5 / math.e)


@pytest.mark.slow
def test_a_closure_is_all_that_belongs_to_jax(jax):
    def f(k):
        return xpexp.propagate([(np.eye(1), lambda t: -k * t)], (0, 1), [1.0]).y[0, -1]

    assert jax.pull(f, [2.0], 1.0)[0] == pytest.approx(-0.5 / math.e)
    assert jax.jax.grad(lambda k: xpexp.expmv(lambda x: k * x, [1.0])[0])(0.0) == pytest.approx(1)


def test_one_array_in_a_closure_in_args_and_in_an_event(lib):
    """y = 1 − k² t reaches k at the time (1 − k) / k²."""

    def f(k):
        def level(t, y, _):
            return y[0] - k

        sol = xpexp.solve_ivp(
            lambda t, y, c: 0 * y - k * c, (0, 3), lib.array([1.0]), args=(k,), events=level
        )
        return sol.t_events[0][0]

    assert lib.pull(f, [0.5], 1.0)[0] == pytest.approx(-12)


def test_a_weight_that_only_a_later_branch_uses(torch):
    def f(early, late):
        def fun(t, y):
            return -(early if t < 0.5 else late) * y

        return xpexp.solve_ivp(fun, (0, 1), torch.array([1.0]), breaks=[0.5]).y[0, -1]

    assert np.allclose(torch.pull(f, [1.0, 3.0], 1.0), -0.5 * math.exp(-2))


def test_a_tracked_loop_variable_that_has_moved_on(torch):
    def f(rates):
        y = torch.array([1.0])
        for k in rates:
            y = xpexp.solve_ivp(lambda t, y: -k * y, (0, 1), y).y[:, -1]  # noqa: B023
        return y[0]

    with pytest.raises(xpexp.DerivativeError, match=r"has changed|args="):
        torch.pull(f, [[1.0, 1.0]], 1.0)


def test_a_closure_that_jax_cannot_trace_is_refused(jax):
    def f(k):
        return xpexp.solve_ivp(lambda t, y: k * math.cos(t) * y, (0, 1), jax.array([1.0])).y[0, -1]

    with pytest.raises(xpexp.DerivativeError, match="args="):
        jax.pull(f, [1.0], 1.0)


def test_a_torch_module_as_the_operator(torch):
    layer = torch.torch.nn.Linear(3, 3, bias=False, dtype=torch.torch.float64)
    v = torch.array([1.0, 2, 3])
    [found] = torch.torch.autograd.grad(xpexp.expmv(layer, v).sum(), layer.weight)
    [exact] = torch.torch.autograd.grad((layer.weight.matrix_exp() @ v).sum(), layer.weight)
    assert np.allclose(found, exact)


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_an_equinox_module(jax, is_traced):
    eqx = pytest.importorskip("equinox")

    class Decay(eqx.Module):
        rate: jax.jax.Array

        def __call__(self, t, y):
            return -self.rate * y * y

    def final(model):
        options = {"linear": xpexp.Diagonal(0), "dt": 0.02, "method": "etdrk4"} if is_traced else {}
        return xpexp.solve_ivp(model, (0, 1), jax.array([1.0]), **options).y[0, -1]

    gradient = eqx.filter_jit(eqx.filter_grad(final)) if is_traced else eqx.filter_grad(final)
    assert gradient(Decay(jax.array(3.0))).rate == pytest.approx(-1 / 16, rel=1e-4)


Pair = collections.namedtuple("Pair", "x rest")


@dataclasses.dataclass(frozen=True)
class Fields:
    x: np.ndarray
    rest: np.ndarray


@pytest.mark.parametrize("kind", [Pair, Fields, lambda x, rest: (x, {"rest": rest})])
def test_a_nested_state_on_numpy(kind):
    def parts(y):
        return (y.x, y.rest) if hasattr(y, "x") else (y[0], y[1]["rest"])

    def fun(t, y):
        x, rest = parts(y)
        assert x.shape == ()
        return kind(1.0, 1j * x * rest)

    def half(t, y):
        return parts(y)[0].real - 0.5

    y0 = kind(np.array(0.0), np.ones((2, 3), complex))
    sol = xpexp.solve_ivp(fun, (0, 1), y0, t_eval=[0, 1], events=half, atol=kind(1e-9, 1e-8))
    x, rest = parts(sol.y)
    assert np.allclose(x, [0, 1])
    assert rest.shape == (2, 3, 2)
    assert np.allclose(rest[..., 1], np.exp(0.5j))
    assert np.allclose(parts(sol.y_events[0])[1], np.full((1, 2, 3), np.exp(0.125j)))


def test_a_nested_batch():
    y0 = {"a": np.ones(2), "b": np.ones((2, 3))}
    sol = xpexp.solve_ivp(lambda t, y: {"b": -y["b"], "a": t}, (0, 1), y0, batch=True)
    assert np.allclose(sol.y["a"][:, -1], 1.5)
    assert np.allclose(sol.y["b"][..., -1], 1 / math.e)


def test_a_nested_state_in_a_trace(lib):
    def f(u, rate):
        def fun(t, y):
            return {"u": 0, "total": y["u"].sum()}

        linear = xpexp.Diagonal({"u": -rate, "total": 0})
        sol = xpexp.solve_ivp(fun, (0, 1), {"u": u, "total": 0.0}, "etdrk4", linear=linear, dt=0.1)
        return sol.y["total"][-1]

    in_u, in_rate = lib.pull(lib.staged(f), [np.ones(2), 1.0], 1.0)
    assert np.allclose(in_u, 1 - 1 / math.e)
    assert in_rate == pytest.approx(4 / math.e - 2)


def test_a_result_that_is_nested_otherwise():
    y0 = {"a": np.ones(2), "b": 1.0}
    for result, words in ({"a": 0}, "nested like y0"), ({"a": np.ones(3), "b": 0}, "shape"):
        with pytest.raises(ValueError, match=words):
            xpexp.solve_ivp(lambda t, y, result=result: result, (0, 1), y0)


def test_a_real_array_in_a_complex_state_turns_complex():
    def rabi(t, y):
        return {"a": -1j * y["b"], "b": -1j * y["a"]}

    sol = xpexp.solve_ivp(rabi, (0, 1), {"a": 1 + 0j, "b": 0.0})
    assert sol.y["b"][-1] == pytest.approx(-1j * math.sin(1), rel=1e-5)
    sol = xpexp.solve_ivp(lambda t, y: y, (0, 1), {"u": 1.0}, linear=xpexp.Diagonal(2j))
    assert sol.y["u"][-1] == pytest.approx(np.exp(1 + 2j), rel=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"linear": xpexp.Diagonal(np.array([-2.0, -1]))},
        {"linear": np.eye(2)},
        {"jac": lambda t, y: np.eye(2)},
        {"jac_sparsity": np.eye(2)},
        {"mass": np.eye(2)},
        {"atol": [1e-3, 1e-9]},
        {"rtol": np.array([1e-3, 1e-9])},
        {"observe": [0]},
    ],
)
def test_a_dict_has_no_order_for_a_flat_option(options):
    for y0 in {"a": 1.0, "b": 2.0}, ({"b": 1.0, "a": 2.0},):
        with pytest.raises(ValueError, match=f"{next(iter(options))} acts on.*OrderedDict"):
            xpexp.solve_ivp(lambda t, y: y, (0, 1), y0, **options)


def test_an_ordered_dict_keeps_its_order_in_a_transform(lib):
    def run(y0):
        linear = xpexp.Diagonal(np.array([-2.0, -1]))
        zero = {"gut": 0, "blood": 0}
        return xpexp.solve_ivp(lambda t, y: zero, (0, 1), y0, "etd1", linear=linear, dt=1).y

    y = lib.func.vmap(run)(collections.OrderedDict(gut=lib.array([5.0]), blood=lib.array([0.0])))
    assert isinstance(y, collections.OrderedDict)
    assert float(y["gut"][0, -1]) == pytest.approx(5 * math.exp(-2))
