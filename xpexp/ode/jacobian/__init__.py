"""Where a Jacobian comes from when the caller gives none."""
