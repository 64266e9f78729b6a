"""The time and the memory of large batches of local levels, compiling included."""

import numpyro.distributions as dist

import jaxssm
from jobs import levels
from scaling import peak_megabytes
from timing import in_fresh_process, once, table

INIT = {"noise": 1.0, "drift": 1.0}


def level(p):
    return jaxssm.components.Level(p["drift"]).build(obs_var=p["noise"])


def ours(count, device=None):
    ys, positive = levels(count), dict.fromkeys(INIT, dist.constraints.positive)
    seconds, fit = once(
        lambda: jaxssm.fit_mle_batch(
            level, ys, INIT, constraints=positive, device=device, progress_bar=False
        )
    )
    return seconds, peak_megabytes(), f"{fit.converged.mean():.2%}"


def main():
    rows = [[f"{count:,}", *in_fresh_process(ours, count)] for count in (10**4, 10**5)]
    table("Local levels", ["series", "s", "peak MB", "converged"], rows)


if __name__ == "__main__":
    main()
