"""Radon-222 decays to lead-206, by half-lives from 164 microseconds to 22 years.

A Markov chain is solved in the same way, with its generator as A. One this small belongs on the
CPU. For a large one, pass backend="cupy".
"""

import matplotlib.pyplot as plt
import numpy as np

import xpexp

minute, day, year = 60, 86400, 365.25 * 86400
half_lives = {
    "Rn-222": 3.82 * day,
    "Po-218": 3.1 * minute,
    "Pb-214": 27 * minute,
    "Bi-214": 20 * minute,
    "Po-214": 164e-6,
    "Pb-210": 22.2 * year,
    "Bi-210": 5.01 * day,
    "Po-210": 138 * day,
    "Pb-206": np.inf,
}
rates = np.log(2) / np.array([*half_lives.values()])
A = np.diag(rates[:-1], -1) - np.diag(rates)

times = np.geomspace(1, 300 * year, 200)  # ‖tA‖ reaches 4e13
amounts = xpexp.expmv(A, np.eye(len(A))[0], times)
assert np.allclose(amounts.sum(axis=1), 1, rtol=1e-8)
assert np.allclose(amounts[:, 0], np.exp(-rates[0] * times), rtol=0, atol=1e-8)

plt.figure(figsize=(8, 3.6), layout="constrained")
plt.loglog(times, amounts, label=[*half_lives])
plt.gca().set(xlabel="seconds", ylabel="share of the atoms", ylim=(1e-7, 2))
plt.legend(bbox_to_anchor=(1, 1))
plt.savefig("decay_chain.png", dpi=80)
