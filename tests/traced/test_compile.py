"""`torch.compile`, with a backend that makes both graphs and generates no code."""

import numpy as np
import pytest
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, second_difference

from .conftest import host

pytestmark = pytest.mark.slow
X = np.array([[0, -1j], [-1j, 0]])
SPARSE = scipy.sparse.csr_array(second_difference(4))
DENSE = SPARSE.toarray()
TIMES = np.linspace(0, 1, 5)


def compiled(torch, f, **options):
    torch.torch.compiler.reset()
    return torch.torch.compile(f, **{"backend": "aot_eager", "fullgraph": True} | options)


@pytest.mark.parametrize("name", ["expm", "small", "sparse", "pieces", "magnus", "semilinear"])
def test_a_whole_graph_gives_the_eager_value_and_gradient(torch, name):
    up = torch.array([1.0, 0])

    def semilinear(p):
        options = {"linear": xpexp.Diagonal(-p * p), "dt": 0.5, "t_eval": [0.3, 1]}
        return xpexp.solve_ivp(lambda t, y: p * y.sin() + t, (0, 1), p, "etdrk4", **options).y

    f = {
        "expm": lambda p: xpexp.expm(p.reshape(2, 2)),
        "small": lambda p: xpexp.expmv(p.reshape(2, 2), up, [0.5, 1.0]),
        "sparse": lambda p: xpexp.expmv(SPARSE, p, p[0], rtol=1e-12),
        "pieces": lambda p: xpexp.propagate([(X, xpexp.Sampled(TIMES, p, 0))], (0, 1), up).y.real,
        "magnus": lambda p: (
            xpexp.propagate([X, (X, lambda t: p[0] * t)], (0, 1), up, dt=0.5).y.real
        ),
        "semilinear": semilinear,
    }[name]
    whole = compiled(torch, f)
    p = torch.array(noise(4)).requires_grad_()
    assert np.allclose(host(whole(p)), host(f(p)))
    assert torch.torch.autograd.gradcheck(whole, [p], fast_mode=True)


def test_times_that_have_changed_since_compiling_give_nan(torch):
    def f(y0, times):
        options = {"linear": xpexp.Diagonal(-1.0), "dt": 0.5, "t_eval": times}
        return xpexp.solve_ivp(lambda t, y: 0 * y, (0, 1), y0, "etd1", **options).y

    whole = compiled(torch, f)
    y0 = torch.array([1.0])
    assert np.allclose(whole(y0, np.array([0.5])), np.exp(-0.5))
    assert np.isnan(host(whole(y0, np.array([1.0])))).all()


def test_a_module_with_other_times_and_shapes(torch):
    class Layer(torch.torch.nn.Module):
        def forward(self, v, t):
            return xpexp.expmv(SPARSE, v, t) + xpexp.expmv(DENSE, v, t)

    whole = compiled(torch, Layer())
    for columns, t in (2, 0.5), (3, 0.7), (5, 0.9):
        v = noise(4, columns)
        assert np.allclose(whole(torch.array(v), t), 2 * xpexp.expmv(SPARSE, v, t))


def test_dynamo_stays_out_of_an_adaptive_solver(torch):
    graphs = []

    def counting(graph, inputs):
        graphs.append(graph)
        assert len(graphs) <= 3
        return graph

    def f(k):
        rate = 2 * k
        return 3 * xpexp.solve_ivp(lambda t, y: -rate * y * y, (0, 1), k.new_ones(1)).y[0, -1]

    [gradient] = torch.pull(compiled(torch, f, backend=counting, fullgraph=False), [1.5], 1.0)
    assert gradient == pytest.approx(-6 / 16, rel=1e-5)
    with pytest.raises(RuntimeError, match="These compile whole"):
        compiled(torch, f)(torch.array(1.5))
