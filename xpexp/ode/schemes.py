"""The schemes, as data.

exprb2, epi3, exprb42, pexprb43 and exprb53 are those of Luan, Pudykiewicz and Reynolds.
"""

from ..errors import check_choice
from .tableau import Explicit, Multistep, Scheme, Tableau

EXPRB2 = Tableau("exprb2", order=2)

EXPRB32 = Tableau("exprb32", order=3, nodes=[1], weights={3: [2]}, embedded={})

EXPRB42 = Tableau("exprb42", order=4, nodes=[3 / 4], weights={3: [32 / 9]}, embedded={})

PEXPRB43 = Tableau(
    "pexprb43",
    order=4,
    nodes=[1 / 2, 1],
    weights={3: [16, -2], 4: [-48, 12]},
    embedded={3: [16, -2]},
    embedded_order=3,
)

EXPRB43 = Tableau(
    "exprb43",
    order=4,
    nodes=PEXPRB43.nodes,
    stages=[{}, {1: [1]}],
    weights=PEXPRB43.weights,
    embedded=PEXPRB43.embedded,
    embedded_order=3,
)

EXPRB53 = Tableau(
    "exprb53",
    order=5,
    nodes=[1 / 2, 9 / 10],
    stages=[{}, {(3, 1 / 2): [27 / 25], 3: [729 / 125]}],
    weights={3: [18, -250 / 81], 4: [-60, 500 / 27]},
    embedded={3: [2, 150 / 81]},
    embedded_order=3,
)

EXPRB54 = Tableau(
    "exprb54",
    order=5,
    nodes=[1 / 4, 1 / 2, 9 / 10],
    stages=[{}, {3: [4]}, {3: [0, 729 / 125]}],
    weights={3: [0, 18, -250 / 81], 4: [0, -60, 500 / 27]},
    embedded={3: [64, -8], 4: [-60, -285 / 8, 125 / 8]},
    embedded_order=4,
)

# A fixed number of starting steps may be one order lower than the scheme.
EPI3 = Multistep("epi3", order=3, weights={2: [2 / 3]}, starter=EXPRB2)

EPI4 = Multistep(
    "epi4", order=4, weights={2: [-3 / 10, 3 / 40], 3: [32 / 5, -11 / 10]}, starter=EXPRB53
)

EPI5 = Multistep(
    "epi5",
    order=5,
    weights={2: [-4 / 5, 2 / 5, -4 / 45], 3: [12, -9 / 2, 8 / 9], 4: [3, 0, -1 / 3]},
    starter=EXPRB53,
)

EPI6 = Multistep(
    "epi6",
    order=6,
    weights={
        2: [-49 / 60, 351 / 560, -359 / 1260, 367 / 6720],
        3: [92 / 7, -99 / 14, 176 / 63, -1 / 2],
        4: [485 / 21, -151 / 14, 23 / 9, -31 / 168],
    },
    starter=EXPRB53,
)

RK4 = Explicit("rk4", order=4, nodes=[1 / 2, 1 / 2, 1], weights=[1 / 6, 1 / 3, 1 / 3, 1 / 6])

_ALL: list[Scheme] = [
    *(EXPRB2, EXPRB32, EXPRB42, EXPRB43, PEXPRB43, EXPRB53, EXPRB54),
    *(EPI3, EPI4, EPI5, EPI6, RK4),
]
SCHEMES = {scheme.name: scheme for scheme in _ALL}


def is_adaptive(scheme: Scheme) -> bool:
    return isinstance(scheme, Tableau) and scheme.embedded is not None


def find_scheme(method: str | Scheme) -> Scheme:
    if isinstance(method, Scheme):
        return method
    name = method.lower() if isinstance(method, str) else method
    check_choice("method", name, SCHEMES)
    return SCHEMES[name]
