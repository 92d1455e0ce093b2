"""Names that have moved."""

from .call import read_times as read_times
from .split import Ray as Ray
from .split import rays as rays
