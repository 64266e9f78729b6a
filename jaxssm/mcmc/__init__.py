"""Markov chain samplers, their Gibbs blocks, and what is computed from their draws. Private.

Read `context.py` first: it defines a block, and what a block sees of a NumPyro model. Then read
`sweep.py`, which runs the blocks in order, and `chains.py`, which runs any sampler.

Running a sampler
    chains.py           a sampler as three pure functions, and the loop that runs it
    sweep_chain.py      a sweep of blocks as such a sampler
    density.py          NUTS alone as such a sampler
    kernel.py           `CollapsedGibbs`, which runs NUTS and a sweep inside NumPyro's `MCMC`
    state_chain.py      `sample_states_mcmc`
    batch.py            `nuts_batch`
    from_modes.py       NUTS for a batch of ready-made models, each from its posterior mode

What the blocks share
    context.py          `Block`, and the `Context` that it reads
    sites.py            the state space sites in the trace of a NumPyro model
    coordinates.py      sites as one unconstrained vector
    joint_density.py    the density of the data and the states together
    sweep.py            one pass over the blocks
    block_checks.py     chooses a block for a site, and refuses one that does not suit the model

The blocks
    variances.py, regression.py                 conjugate draws, and steps that propose from them
    metropolis.py, cross_entropy.py             Metropolis–Hastings steps, for any prior
    hamiltonian.py, nuts.py                     steps that use the gradient
    state_moves.py, volatility.py               moves of states that cannot be drawn exactly

After a run
    export.py, posterior_extras.py              `to_arviz`, and what it adds to each draw
    evidence.py, reweighting.py, bridge.py      marginal likelihoods, weights and Bayes factors
    chunks.py                                   maps a function over draws in bounded memory

This folder may import `fit` and `distributions`, which share its layer, and all that lies below:
`inference`, `labelled`, `components`, `regions`, `laplace`, `kalman`, `precision`, `spec`,
`linalg`, `programs`, `native`, `unstable` and `aliases`. It may not import `factor` or `models`.
"""
