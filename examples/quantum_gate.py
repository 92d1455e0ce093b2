"""Shape a pulse that makes a NOT gate on a three-level transmon, whatever its detuning.

The pulse is constant in pieces, so `propagate` runs inside `jax.jit`, and JAX differentiates it.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import xpexp

jax.config.update("jax_enable_x64", True)
lower = np.diag(np.sqrt([1.0, 2.0]), 1)
Hx, Hy = lower + lower.T, 1j * (lower.T - lower)
H0 = np.array([np.diag([0, detuning, 2 * detuning - 15]) for detuning in (-0.2, 0, 0.2)])
qubits = np.tile(np.eye(3, 2), (3, 1, 1))  # for each detuning, the two states as columns
times = np.linspace(0, 2, 41)


def infidelity(amplitudes):
    x, y = (xpexp.Sampled(times, values, order=0) for values in amplitudes.reshape(2, -1))
    A = [-1j * H0, (-1j * Hx, x), (-1j * Hy, y)]
    U = xpexp.propagate(A, (0, 2), qubits, t_eval=[2], batch=True).y[..., 0]
    return 1 - jnp.mean(abs(U[:, 0, 1] + U[:, 1, 0]) ** 2) / 4


def stop_when_good(intermediate_result):
    if intermediate_result.fun < 1e-5:
        raise StopIteration


objective = jax.jit(jax.value_and_grad(infidelity))
guess = np.repeat([np.pi / 4, 0], 40)  # right if there were no third level and no detuning
best = scipy.optimize.minimize(
    objective, guess, jac=True, method="BFGS", callback=stop_when_good, options={"gtol": 1e-9}
)
print(f"the infidelity falls from {objective(guess)[0]:.1e} to {best.fun:.1e}")
assert best.fun < 1e-5

plt.figure(figsize=(7, 3), layout="constrained")
for label, values in ("first guess", guess[:40]), ("x", best.x[:40]), ("y", best.x[40:]):
    plt.stairs(values, times, baseline=None, label=label)
plt.gca().set(xlabel="t", ylabel="drive")
plt.legend()
plt.savefig("quantum_gate.png", dpi=80)
