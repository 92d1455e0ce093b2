"""Run a model, and keep what its tangent and its adjoint need."""

import functools
import inspect
from typing import TYPE_CHECKING, Any

from ..errors import InputTypeError, check_number
from .model import Model
from .simulate import run_model, simulate
from .trajectory import Trajectory

if TYPE_CHECKING:
    from .tangent import Linearisation


def linearise(
    model: Model, days: float | None = None, *args: Any, memory: float = 1e9, **options: Any
) -> "Linearisation":
    """The derivative of a run's end state with respect to its start.

    It solves the linearised equations along the run, to fourth order in the run's own steps. The
    adjoint is the exact transpose of that.

    Parameters
    ----------
    model : Model
        Its forcing at a node may depend on that node's values alone.
    days, *args, **options
        As for `simulate`. With ``precision="single"`` the derivative's products are float32 too.
    memory : float
        About this many bytes of the run are kept. A longer run is repeated from checkpoints, in
        parts, for each product.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        `matvec` is the tangent and `rmatvec` the adjoint, on vectors shaped like ``model.y0``. Its
        `y` is the end state, and its `run` is what `simulate` would return.

    Raises
    ------
    DerivativeError
        If the forcing couples nodes.
    ConvergenceError, InputError, InputTypeError, OSError
        As for `simulate`.

    Examples
    --------
    >>> model = sw.Model.from_case("mountain", 2)
    >>> flow = sw.linearise(model, days=1)
    >>> mass = model.state(h=model.grid.area)
    >>> np.allclose(flow.rmatvec(mass), mass, atol=1e-6 * mass.max())  # it is conserved
    True
    """
    from .tangent import Linearisation

    try:
        call = inspect.signature(simulate).bind(model, days, *args, **options)
    except TypeError as error:
        raise InputTypeError(f"linearise takes memory and simulate's options: {error}") from None
    call.apply_defaults()
    make = functools.partial(Trajectory, memory=check_number("memory", memory, allow_zero=True))
    run, trajectory = run_model(make, **call.arguments)
    return Linearisation(run, trajectory)
