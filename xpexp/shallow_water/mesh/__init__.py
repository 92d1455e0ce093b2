"""The icosahedral grid: its topology, its geometry and its layout in memory."""
