"""Whole programs, as the libraries' users write them."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import xpexp
from tests.equipment.truth import noise, second_difference


@pytest.mark.slow
def test_a_jitted_optax_step_over_a_minibatch(jax):
    """It learns the two coefficients of a reaction from pairs of states."""
    optax = pytest.importorskip("optax")
    jit, vmap = jax.jax.jit, jax.jax.vmap
    linear = xpexp.Diagonal(-(np.arange(8.0) ** 2))

    def final(weights, y0):
        def reaction(t, y):
            return weights["growth"] * y + weights["mixing"] * jax.xp.roll(y, 1) ** 2

        return xpexp.solve_ivp(reaction, (0, 0.5), y0, "etdrk4", linear=linear, dt=0.125).y[:, -1]

    def loss(weights, starts, ends):
        return ((vmap(final, (None, 0))(weights, starts) - ends) ** 2).mean()

    optimiser = optax.adam(0.05)

    @jit
    def step(weights, state, starts, ends):
        updates, state = optimiser.update(jax.jax.grad(loss)(weights, starts, ends), state)
        return optax.apply_updates(weights, updates), state

    truth = {"growth": 0.7, "mixing": -1.2}
    starts = noise(64, 8)
    ends = np.asarray(jit(vmap(final, (None, 0)))(truth, starts))
    weights = {name: jax.xp.zeros(()) for name in truth}
    state = optimiser.init(weights)
    for k in range(400):
        rows = slice(k % 4, None, 4)
        weights, state = step(weights, state, starts[rows], ends[rows])
    assert {name: float(x) for name, x in weights.items()} == pytest.approx(truth, abs=1e-3)


@pytest.mark.slow
def test_nuts_on_a_likelihood_that_calls_expmv(jax):
    """The posterior of a diffusivity, against quadrature."""
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS

    dense = second_difference(6).toarray()
    A = scipy.sparse.csr_array(dense)
    start = np.eye(6)[2]
    data = scipy.linalg.expm(0.6 * dense) @ start + 0.02 * noise(6)

    def model():
        rate = numpyro.sample("rate", distributions.Uniform(0.1, 2.0))
        numpyro.sample("y", distributions.Normal(xpexp.expmv(A, start, rate), 0.02), obs=data)

    chain = MCMC(NUTS(model), num_warmup=80, num_samples=200, progress_bar=False)
    chain.run(jax.jax.random.key(0))
    rates = np.linspace(0.1, 2, 400)
    misses = scipy.linalg.expm(rates[:, None, None] * dense) @ start - data
    density = np.exp(-0.5 * (misses**2).sum(axis=1) / 0.02**2)
    mean = np.average(rates, weights=density)
    spread = np.average((rates - mean) ** 2, weights=density) ** 0.5
    samples = chain.get_samples()["rate"]
    assert abs(samples.mean() - mean) < 0.5 * spread
    assert 0.6 < samples.std() / spread < 1.5


@pytest.mark.parametrize("steps", ["fixed", pytest.param("adaptive", marks=pytest.mark.slow)])
def test_a_torch_module_in_an_optimisers_loop(torch, steps):
    nn = torch.torch.nn
    rates = np.array([-1.0, -5.0])
    truth = np.array([[0.2, 1.0], [-1.0, 0.5]])

    class Field(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = nn.Linear(2, 2, bias=False, dtype=torch.torch.float64)
            nn.init.zeros_(self.layer.weight)

        def forward(self, t, y):
            return self.layer(y)

    field = Field()
    starts = torch.array(np.eye(2))
    ends = torch.array(scipy.linalg.expm(0.2 * (np.diag(rates) + truth)).T)
    options = {"dt": 0.05} if steps == "fixed" else {"rtol": 1e-5}
    optimiser = torch.torch.optim.LBFGS(
        field.parameters(), max_iter=12, line_search_fn="strong_wolfe"
    )

    def loss():
        optimiser.zero_grad()
        sol = xpexp.solve_ivp(
            field, (0, 0.2), starts, "etd43", linear=xpexp.Diagonal(rates), **options
        )
        value = 100 * ((sol.y[..., -1] - ends) ** 2).sum()
        value.backward()
        return value

    optimiser.step(loss)
    assert np.allclose(field.layer.weight.detach(), truth, atol=1e-3)
