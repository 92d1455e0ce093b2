"""NetCDF files: reanalyses in, snapshots and restart states out."""
