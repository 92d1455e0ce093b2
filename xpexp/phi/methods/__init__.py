"""The φ methods, one to a file or folder. The cheapest forecasts come first."""

from ..method import register_method
from .chebyshev import ChebyshevMethod
from .cosine import CosineMethod
from .direct import DirectMethod
from .krylov import KrylovMethod, LanczosMethod
from .phipm import PhipmMethod
from .rational import RationalMethod
from .resolvent import ResolventMethod

register_method(DirectMethod)
register_method(ChebyshevMethod)
register_method(KrylovMethod)
register_method(LanczosMethod)
register_method(CosineMethod)
register_method(ResolventMethod)
register_method(RationalMethod)
register_method(PhipmMethod)
