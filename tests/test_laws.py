"""Models of one series obey the laws by maximum likelihood, and a broken one is named."""

from typing import ClassVar

import pytest

from jaxssm.components import Level
from jaxssm.models.common.likelihood_result import LikelihoodResult
from jaxssm.testing import check_model
from law_cases import ONE_SERIES, Effects, sample

pytestmark = pytest.mark.usefixtures("native")


@pytest.mark.parametrize("name", ONE_SERIES)
@pytest.mark.parametrize(
    "awkward", [False, True], ids=["plain, at a padded size", "awkward, beyond it"]
)
def test_each_model_obeys_the_laws_by_maximum_likelihood(name, awkward):
    model, family, periods = ONE_SERIES[name]
    # One period beyond a padded size, updates and batches cross it. That compiles everything twice.
    beyond = 1 if family == "gaussian" or name == "poisson" else 4
    data, options = sample(periods + awkward * beyond, 1, family, awkward)
    if name == "own counts":
        options.pop("exposure", None)
    verdicts = check_model(model, data, methods=["mle"], **options)
    untried = {law for law, verdict in verdicts.items() if verdict != "holds"}
    lacking = {"outliers", "conditions"} if family != "gaussian" else set()
    lacking |= {"unseen_season"} if name != "structural" else set()
    assert untried <= {"units", "column_order", "structure", *lacking}  # None of them is a VAR.


class WithJitter(Effects):
    def build(self, params, regressors):
        return Level(params["drift"] ** 2).build(obs_var=params["noise"] ** 2 + 1e-3)


class Peeking(Effects):
    """Its fitted values use the smoothed states."""

    def _result_type(self, is_estimate):
        class Result(LikelihoodResult):
            def _predict_one_step(self):
                return self.paths("signal")["mean"].to_numpy(), super()._predict_one_step()[1]

        return Result


@pytest.mark.parametrize(("model", "law"), [(WithJitter(), "units"), (Peeking(), "no_look_ahead")])
def test_a_broken_law_is_named(model, law):
    with pytest.raises(AssertionError, match=f"breaks the law '{law}'"):
        check_model(model, sample(60)[0], methods=["mle"])


def test_a_law_that_cannot_hold_is_declared():
    class Declared(WithJitter):
        exempt_laws: ClassVar = {"units": "Its noise has a floor."}

    data = sample(60)[0]
    assert check_model(Declared(), data, laws=["units"]) == {"units": "Its noise has a floor."}
    with pytest.raises(ValueError, match="no law 'unit'"):
        check_model(Declared(), data, laws=["unit"])
