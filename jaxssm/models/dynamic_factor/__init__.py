"""`DynamicFactor`: many series that share a few factors.

This folder adds labels, checks and results to the numerical core in `jaxssm/factor`. Read
`model.py` first.

- `model.py`: the public class, whose methods hand their work to the files below.
- `arguments.py`: checks of what users pass.
- `layout.py`: the shapes, labels, blocks and panel that a model's settings imply.
- `likelihood.py`: the state space form and the likelihood at parameters that a user gives.
- `estimation.py`, `sampler.py`: maximum likelihood with its start, and the Gibbs sampler.
- `result.py`, `nowcasting.py`, `news.py`: the results, and their nowcasts and news.
- `twins.py`: the warning that a factor has become one series.
- `num_factors.py`: `bai_ng`, the criteria for the number of factors.

It may import `models/common`, `plots`, `factor` and every layer below that.
"""
