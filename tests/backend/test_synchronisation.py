"""What crosses between host and device, counted on the strict device."""

import pytest

import xpexp
from tests.equipment.strict import BACKEND, watching
from tests.equipment.truth import noise, second_difference
from xpexp import shallow_water as sw
from xpexp.phi.ellipse import Ellipse
from xpexp.phi.methods import chebyshev
from xpexp.phi.problem import Problem
from xpexp.shallow_water.stepping import Simulation, choose_settings


def heat_problem():
    operator = BACKEND.sparse(second_difference(500), float)
    return Problem(operator, 50.0, [BACKEND.asarray(noise(500))], [0.5, 1.0], atol=1e-8)


def test_the_counter_sees_a_hidden_synchronisation():
    x = BACKEND.asarray(noise(5))
    with watching() as traffic:
        float(x[0]), bool(x[0] > 0), BACKEND.to_host(x), BACKEND.asarray(noise(7))
    assert (traffic.to_host, traffic.to_device) == ([1, 1, 5], [7])


@pytest.mark.parametrize("window", [2, 30])
def test_none_for_a_krylov_vector(window):
    problem = heat_problem()
    arnoldi = problem.arnoldi(30)
    arnoldi.window = window
    arnoldi.restart(problem.vectors[0], 1.0)
    with watching() as traffic:
        arnoldi.extend(30)
        assert traffic.to_host == traffic.to_device == []
        assert arnoldi.projection().size == 30
    assert len(traffic.to_host) == 1


def test_two_for_a_chebyshev_expansion():
    problem = heat_problem()
    with watching() as traffic:
        chebyshev.series.sum_series(problem, Ellipse(-100, 100.1))
    assert problem.work.matvecs > 50
    assert len(traffic.to_host) == 2


def test_breakdown_is_caught_on_the_device():
    A = second_difference(3).toarray()
    w, _, stats = xpexp.phipm_simul_iom2(1e3, 1j * A, [1.0, 0, 0], 1e-9, m=20, backend=BACKEND)
    assert stats.substeps == 1
    assert BACKEND.norms([w[:, 0]]) == pytest.approx([1.0], abs=1e-9)


@pytest.mark.parametrize(("fused", "phi"), [(False, "phipm"), (False, "auto"), (True, "auto")])
def test_at_most_twelve_for_an_exprb42_step(fused, phi):
    # 2880 s at level 6 has the Courant number of 11520 s at level 4.
    model = sw.Model.from_case("rossby_haurwitz", 4, BACKEND, fused)
    integrator = Simulation(
        model, choose_settings(model, "exprb42", 11520, None, phi, "auto")
    ).integrator
    with watching() as first:
        integrator.step()  # it also builds the Jacobian's pattern on the device
    steps = 12
    with watching() as traffic:
        for _ in range(steps - 1):
            integrator.step()
    total = len(first.to_host) + len(traffic.to_host)
    print(f"fused={fused} phi={phi}: {total / steps:.1f} synchronisations a step")
    assert total <= 12 * steps
    assert max(first.to_host + traffic.to_host + traffic.to_device) < model.grid.size / 2
