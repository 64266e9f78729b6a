"""`Structural`: any sum of components.

- `model.py`: the public class.
- `form.py`: the components as a pytree that builds the state space model.
- `parameters.py`, `blocks.py`: the default priors and starting values, and the Gibbs blocks.
- `families.py`, `densities.py`: the distributions of data that are not Gaussian.
- `sources.py`: regressors, variances that vary in time, exposures and trials.
- `result.py`, `family_result.py`: the results, for Gaussian data and for a family.
- `paths.py`: which states make up each variable of a result's paths.
- `checks.py`: auxiliary residuals, and the likelihood behind the information criteria.
- `batch.py`: what a batch of these models does in its own way.
- `settings.py`: components as plain settings, for a file.

Read `model.py` first, and then `form.py`. This folder may import `models.common`, `models.batch`,
`blocks` and the layers below `models`.
"""
