"""The fast solver's compiled loops. They work on eight devices at a time and allocate no arrays.

- `simd`: the vector type that the loops compute with.
- `tables`: the memory layout, with the names of its rows. Read it first.
- `stores`, `homes`, `market`: the update of each part of the problem in one ADMM iteration.
- `holdings`: the same for the batteries' holdings of reserves.
- `iteration`: the pass over all stores and homes, and the state that it starts from.
- `plan`, `bound`: the feasible plan and the dual bound that any state gives.

A change to any file in this folder recompiles all of its kernels.
"""
