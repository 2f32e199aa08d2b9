import pytest

import jaxq as jq
from tests.helpers import assert_close


def test_elasticities_of_pollaczek_khinchine():
    result = jq.sensitivity(
        lambda rate, m1, m2: jq.MG1(rate, jq.from_moments(m1, m2)).mean_wait(), rate=1, m1=0.8, m2=2
    )
    assert list(result.elasticity) == ["rate", "m1", "m2"]
    assert_close([result.value, *result.elasticity.values(), result.gradient["m2"]], [5, 5, 4, 1, 2.5])


def test_a_distribution_can_be_a_parameter():
    result = jq.sensitivity(lambda distribution: distribution.variance, distribution=jq.Gamma(2.0, 3.0))
    assert_close([result.elasticity["distribution"].shape, result.elasticity["distribution"].scale], [1, 2])


def test_an_invalid_value_raises():
    with pytest.raises(ValueError, match="rate must be positive"):
        jq.sensitivity(lambda rate: jq.Exponential(rate).mean, rate=-1.0)


def test_the_table_and_the_tornado():
    fn = lambda rates, service: rates * service.mean**2 / rates.sum() ** 4
    found = jq.sensitivity(fn, rates=[1.0, 3.0], service=jq.Exponential(2.0))
    assert list(found.to_frame().loc["[0]"].index) == ["rates[0]", "rates[1]", "service.rate"]
    assert_close(found.to_frame().elasticity, [0, -3, -2, -1, -2, -2], 1e-12, 1e-12)
    bars = found.plot().axes[0]
    assert [label.get_text() for label in bars.get_yticklabels()] == ["rates[1]", "service.rate", "rates[0]"]
    assert_close([bar.get_width() for bar in bars.patches], [-3, -2, 0], 1e-12, 1e-12)


def test_keywords_come_in_the_order_given():
    found = jq.sensitivity(lambda **xs: sum(10**i * x for i, x in enumerate(xs.values())), web=1.0, app=2.0, db=3.0)
    assert_close([found.value, *found.gradient.values()], [321, 1, 10, 100])
