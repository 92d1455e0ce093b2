"""Radon-222 decays to lead-206, by half-lives from 164 microseconds to 22 years.

The chain is one of many in a chart of 3,000 nuclides, whose rates span 33 decades. A burnup matrix
or a Markov chain is solved in the same way.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse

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
others = 10 ** np.random.default_rng(0).uniform(-15, 18, 3000 - len(rates))  # made up
others[::-15] = 0
chart = np.append(rates, others)
A = scipy.sparse.diags_array([-chart, chart[:-1]], offsets=[0, -1])

# Only the nuclides that radon reaches take part, and each is right however little there is of it.
times = np.geomspace(1, 300 * year, 200)
amounts = xpexp.expmv(A, np.eye(1, 3000)[0], times)[:, : len(rates)]
assert np.allclose(amounts.sum(axis=1), 1, rtol=1e-8)
assert np.allclose(amounts[:, 0], np.exp(-rates[0] * times), rtol=1e-8, atol=1e-100)

# An atom of every nuclide takes one sparse factorisation.
inventory = xpexp.phiv(A, [np.ones(3000)], year)
assert np.isclose(inventory.y.sum(), 3000, rtol=1e-12) and inventory.y.min() >= 0
print(inventory.stats)

plt.figure(figsize=(8, 3.6), layout="constrained")
plt.loglog(times, amounts, label=[*half_lives])
plt.gca().set(xlabel="seconds", ylabel="share of the atoms", ylim=(1e-7, 2))
plt.legend(bbox_to_anchor=(1, 1))
plt.savefig("decay_chain.png", dpi=80)
