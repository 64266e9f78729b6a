"""Compiles a function once for a structure, and passes it every array as an argument. Private.

A "program" is such a compiled function. Read `cache.py` first.

- `cache.py`: compiles, keeps and runs the programs.
- `trees.py`: splits their arguments into arrays, and a structure that keys the cache.
- `snapshots.py`: cache keys for users' objects, functions and classes, which may change.
- `stacks.py`: stacks pytrees of one structure, so that one program serves them all.
- `lengths.py`: pads series to a few lengths, so that they share programs.
- `staged.py`: turns a user's function into operations and arrays, which a program can take as an
  argument. `code_keys.py` compares such operations, `dataflow.py` finds what their results depend
  on, and `restaging.py` pickles them and traces them again under `shard_map`.
- `limits.py`: refuses sizes that would exhaust memory or time.

This folder may import only `native`, `unstable` and `aliases`.
"""
