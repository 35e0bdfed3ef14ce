"""The folder to which one run is written as it proceeds. Importing its modules loads Zarr.

The folder is a Zarr 3 group with the variables of `Solution.to_xarray`. The values at a saved time
are NaN until they are written. The energy is written last, so a finite energy shows that the state
at that time is complete. The attributes of the subgroup `run` are the manifest, which is always
replaced atomically. It has these entries:

- `format`, and the `identity` of the problem;
- `checkpoint`: the state of the time loop at a recent step, with its `stats`, or null;
- `result`: once the run has ended, its `code`, its `accuracy`, and the `arrays` to continue it.

The checkpoint and the result contain their small arrays as text. They refer to their large arrays
by name, and those are stored in a subgroup of `run`.

Format 2 seals each chunk, as `chunks.py` describes, and adds these entries:

- a random `id`, which the root repeats, and a `checksum` of the manifest itself;
- `digests` of the metadata of each array, and of the root under the empty name;
- `saved`, the number of complete states, which sets the revisions of the time series;
- `endings`, the number of times that the run has ended, which is the revision of its results.

Format 3 adds the state of the impacts to the checkpoint, and is used only for a run that has any.
A store of format 1 stays in that format when it is resumed.
"""
