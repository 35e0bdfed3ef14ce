"""Solutions and sweeps as xarray datasets, and back.

The attribute `layout` is the outline of the result: a JSON tree that mirrors it, and names the
variable that stores each array. Everything that a solution needs in order to be continued is packed
into the single variable `internal`.

- Format 2 adds the error estimates, and the type of each array. In format 1 the estimates are
  unknown, and each array has the type of its variable.
- Format 3 adds grids that are not uniform.
- Format 4 adds events and ground states.
- Format 5 adds the checkpoints of a sweep's solutions. Such a checkpoint may be only the state.
- Format 6 adds the results of the analyses.
- Format 7 adds power spectra. The outline of their k refers to a coordinate of the power.
"""
