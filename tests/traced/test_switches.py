"""Jumps at times that move are refused, and kinks are not."""

import numpy as np
import pytest

import xpexp

STARTS = np.array([0.33, 0.57])


def final(lib, drive, dt=1):
    def f(s):
        def fun(t, y):
            return drive(t, s).sum() + 0 * y

        options = {"linear": xpexp.Diagonal(0), "dt": dt}
        return xpexp.solve_ivp(fun, (0, 1), lib.array([0.0]), "etd1", **options).y[0, -1]

    return f


def is_refused(lib, drive):
    gradient = lib.func.grad(final(lib, drive))
    try:
        if lib.name == "jax":
            lib.jax.eval_shape(gradient, STARTS)
        else:
            lib.staged(gradient)(lib.array(STARTS))
    except xpexp.DerivativeError as error:
        if "time of a switch" not in str(error):
            raise
        return True
    return False


def check(lib, jumps, kinks):
    refused = [name for name, drive in (jumps | kinks).items() if is_refused(lib, drive)]
    assert refused == list(jumps)


def test_arrays_of_switches(quick_lib):
    xp = quick_lib.xp
    jumps = {
        "step": lambda t, s: 1.0 * (t - s > 0),
        "returned": lambda t, s: t - s > 0,
        "bolus": lambda t, s: xp.where(t - s > 0, xp.exp(-3 * (t - s)), 0),
        "window": lambda t, s: xp.where((t - s > 0) & (t - s < 1), t - s, 0),
        "other zero": lambda t, s: (t - s > 0) * (t - 2 * s),
        "two masks": lambda t, s: xp.where(t > s, 1.0 * (t >= s), 0),
        "remainder": lambda t, s: xp.remainder(t + 0 * s, s),
        "quotient": lambda t, s: t // s,
        "nearest": lambda t, s: 1.0 * xp.argmin(abs(t - s)),
    }
    kinks = {
        "ramp": lambda t, s: (t - s > 0) * (t - s),
        "least": lambda t, s: xp.where(t < s, t, s),
        "absorbed": lambda t, s: xp.where(t > s, xp.exp(-2 * (t - s)) - xp.exp(-(t - s)), 0),
        "detached": lambda t, s: s * (quick_lib.detach(t - s) > 0),
        "fixed": lambda t, s: s * (t + xp.zeros_like(s) > 0.5),
    }
    check(quick_lib, jumps, kinks)


def test_jax_s_own_functions(jax):
    lax = jax.jax.lax

    def step(t, s):
        return 1.0 * (t > s)

    def carried(t, s):  # the parameter reaches the comparison in the second round
        return lax.fori_loop(0, 2, lambda _, x: (s, step(t, x[0])), (STARTS, STARTS))[1]

    jumps = {
        "heaviside": lambda t, s: jax.xp.heaviside(t - s, 0.0),
        "integer": lambda t, s: s * (t / s).astype(int),
        "checkpoint": jax.jax.checkpoint(step),
        "map": lambda t, s: lax.map(lambda x: step(t, x), s),
        "branch": lambda t, s: lax.cond(t > 0, lambda: step(t, s), lambda: 0 * s),
        "predicate": lambda t, s: lax.cond(t > s[0], lambda: s, lambda: 0 * s),
        "carried": carried,
        "while": lambda t, s: lax.while_loop(lambda x: x * s[0] < t, lambda x: x + 1, 0.0),
    }
    names = "relu", "leaky_relu", "elu", "selu", "celu", "gelu", "softplus", "hard_tanh", "softmax"
    kinks = {name: lambda t, s, name=name: getattr(jax.jax.nn, name)(s * t) for name in names}
    kinks["layers"] = lambda t, s: lax.scan(lambda x, w: (jax.jax.nn.elu(w * x), x), t * s, s)[0]
    kinks["table"] = lambda t, s: jax.xp.interp(t, STARTS, s)
    check(jax, jumps, kinks)


def torch_jumps(torch):
    return {
        "div": lambda t, s: torch.div(t, s, rounding_mode="floor"),
        "to": lambda t, s: s * (t / s).to(torch.int64),
        "long": lambda t, s: s * (t / s).long(),
    }


def test_torch_s_own_functions(torch):
    layers = torch.torch.nn.functional
    names = "relu", "leaky_relu", "elu", "gelu", "softplus", "hardtanh"
    kinks = {name: lambda t, s, name=name: getattr(layers, name)(s * t) for name in names}
    check(torch, torch_jumps(torch.torch), kinks)


@pytest.mark.parametrize("name", torch_jumps(None))
def test_outside_a_transform_any_rounding_takes_the_adjoint(torch, name):
    f = final(torch, torch_jumps(torch.torch)[name], dt=0.07)
    with pytest.raises(xpexp.DerivativeError, match="Declare the switch"):
        torch.pull(f, [[0.4]], 1.0)


def test_lending_a_shape_or_a_dtype_keeps_second_derivatives(torch):
    def drive(t, s):
        return s**3 * torch.torch.ones_like(s) * torch.torch.ones(1).to(s) + s.new_zeros(len(s))

    torch.check_twice(final(torch, drive), [STARTS])


def test_forward_mode_with_vmap(torch):
    func = torch.func
    starts = torch.array(STARTS[None])
    step = final(torch, lambda t, s: 1.0 * (t - s > 0))
    for f in func.vmap(func.jacfwd(step)), func.jacfwd(func.vmap(step)):
        with pytest.raises(xpexp.DerivativeError, match="time of a switch"):
            f(starts)

    def scaled(k, s):  # the switch is mapped, and has no tangent
        return final(torch, lambda t, s: k * (t - s < 0))(s)

    slope = func.vmap(func.jacfwd(scaled), (None, 0))(torch.array(1.0), starts)
    assert slope.tolist() == [2]
