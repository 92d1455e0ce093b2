"""Shape a pulse that makes a NOT gate on a three-level transmon, with gradients from JAX.

On a GPU nothing changes: the solver works on the device that holds JAX's arrays.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize

import xpexp

jax.config.update("jax_enable_x64", True)
lower = np.diag(np.sqrt([1.0, 2.0]), 1)
H0, Hx, Hy = np.diag([0, 0, -15.0]), lower + lower.T, 1j * (lower.T - lower)
qubit = jnp.eye(3, 2)  # the two states on which the gate acts, as columns


def envelope(t, amplitudes):
    return amplitudes @ jnp.sin(jnp.pi * jnp.arange(1, 6) * t)


A = [
    -1j * H0,
    (-1j * Hx, lambda t, amplitudes: envelope(t, amplitudes[:5])),
    (-1j * Hy, lambda t, amplitudes: envelope(t, amplitudes[5:])),
]


def infidelity(amplitudes):
    # What is to be differentiated goes in args, and not in a closure.
    U = xpexp.propagate(A, (0, 1), qubit, t_eval=[1], args=(amplitudes,), dt=1 / 16).y[..., 0]
    return 1 - abs(U[0, 1] + U[1, 0]) ** 2 / 4


def stop_when_good(intermediate_result):
    if intermediate_result.fun < 1e-5:
        raise StopIteration


guess = np.pi**2 / 4 * np.eye(10)[0]  # right if there were no third level
best = scipy.optimize.minimize(
    jax.value_and_grad(infidelity), guess, jac=True, method="BFGS", callback=stop_when_good
)
print(f"the infidelity falls from {infidelity(guess):.1e} to {best.fun:.1e}")
assert best.fun < 1e-5

times = np.linspace(0, 1, 60)
plt.figure(figsize=(7, 3), layout="constrained")
for label, amplitudes in ("first guess", guess[:5]), ("x", best.x[:5]), ("y", best.x[5:]):
    plt.plot(times, [envelope(t, amplitudes) for t in times], label=label)
plt.gca().set(xlabel="t", ylabel="drive")
plt.legend()
plt.savefig("quantum_gate.png", dpi=80)
