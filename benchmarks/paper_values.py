"""Figures from section 5 of Luan, Pudykiewicz and Reynolds."""

METHODS = "epi3", "exprb42", "pexprb43", "exprb53"
THRESHOLDS = 1e-4, 1e-5, 1e-6, 1e-7
# ruff: noqa: E501
#: For each case and method, the steps in seconds that meet the thresholds.
STEPS = {
    "rossby_haurwitz": [(7200, 1800, 800, 400), (17280, 5760, 2880, 1440), (17280, 7200, 3456, 1800), (21600, 8640, 4320, 2700)],
    "mountain": [(1728, 720, 360, 160), (7200, 2160, 1080, 600), (7200, 2700, 1440, 800), (8640, 3456, 1920, 1200)],
    "galewsky": [(1440, 576, 240, 120), (3600, 1600, 864, 480), (4320, 1920, 1080, 640), (5400, 2700, 1600, 960)],
}  # fmt: skip
#: The highest order observed.
ORDERS = {
    "rossby_haurwitz": (3.06, 3.46, 3.80, 4.34),
    "mountain": (3.12, 3.85, 3.95, 4.77),
    "galewsky": (2.94, 3.85, 4.17, 4.92),
}
#: The days timed, and epi3's time over each other method's at those steps.
SPEED_UPS = {
    "rossby_haurwitz": (1, [(0.69, 1.41, 1.89, 2.12), (0.61, 1.45, 2.02, 2.32), (0.47, 0.89, 1.37, 1.98)]),
    "mountain": (10, [(1.80, 1.86, 2.04, 2.38), (1.70, 2.04, 2.40, 2.87), (1.21, 1.72, 2.22, 2.98)]),
    "galewsky": (1, [(1.03, 1.38, 2.04, 2.57), (0.93, 1.42, 2.10, 2.81), (0.73, 1.29, 1.98, 2.57)]),
}  # fmt: skip
