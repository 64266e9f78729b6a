"""The definitions of models, before any algorithm runs. Private; `jaxssm` exports the public names.

Read `linear_gaussian.py` first, and then `system.py`.

- `linear_gaussian.py`, `non_gaussian.py`, `restricted.py`: the three kinds of model.
- `kinds.py`: functions that take a model of any kind.
- `initial.py`, `diffuse.py`: the distribution of the first state, and its diffuse part.
- `system.py`: a model with its data, in the one form that every algorithm takes.
- `component.py`, `sums.py`: the base class of components, and the model of a sum of them.
- `component_arguments.py`, `transitions.py`: checks and matrices for `jaxssm.components`.
- `regions.py`: the sets to which a `Restricted` confines its states.
- `aggregation.py`, `future.py`, `padding.py`: a model extended to series that are summed over
  time, to the periods of a forecast, and to a length that shares a compiled program.
- `simulation.py`: draws of states and observations, with no data to condition on.
- `polynomials.py`, `stationarity.py`: lag polynomials, and the constraint that one is stationary.
- `arrays.py`: the conversion and checks of the arrays that users pass.

It may import `linalg`, `programs`, `native`, `unstable` and `aliases`.
"""
