"""What a model with t components or transformed columns says, against SciPy and its own draws."""

import dataclasses
import pickle

import numpy as np
import pytest
from oracles import distribution, student_log_joint
from scipy import integrate, special, stats

import cpmbc_jax as cp
from cpmbc_jax._data.transform_option import first_powers
from cpmbc_jax._results.modes import groups_of

MEANS = np.array([[0.0, 0.2], [1.2, -0.4]])
SCALES = np.array([[[0.2, 0.1], [0.1, 0.3]], [[0.05, -0.02], [-0.02, 0.1]]])
KINDS = [(3.0, None), (np.inf, [0, 0]), (4.0, [0.7, -0.6]), (np.inf, [-1, 2])]


def model(df, powers, means=MEANS, scales=SCALES):
    plain = distribution([0.6, 0.4], means, scales, ("a", "b"))
    rows = np.array([[0.5, 0.4], [2, 2.5]])
    powers = powers and first_powers(powers, rows, np.ones(2), np.arange(2), None)[0]
    density = plain.working_density
    density = density._replace(df=df, units=density.units._replace(powers=powers))
    return dataclasses.replace(plain, working_density=density, missing="marginalize")


def test_the_density_is_scipys_with_the_jacobian():
    rows = np.exp(np.random.default_rng(0).normal(size=(50, 2)))
    rows[:5, 0] = np.nan
    joint = student_log_joint(model(3.0, None), np.log(rows), 3.0)
    found = model(3.0, [0, 0])
    expected = special.logsumexp(joint, 1) - np.nansum(np.log(rows), 1)
    np.testing.assert_allclose(found.log_density(rows), expected, atol=1e-10)
    np.testing.assert_allclose(found.predict_proba(rows), special.softmax(joint, 1), atol=1e-12)
    np.testing.assert_allclose(found.centres, np.exp(MEANS))
    np.testing.assert_allclose(found.transformed(rows), np.log(rows), atol=1e-12)


@pytest.mark.parametrize(("df", "powers"), KINDS)
@pytest.mark.parametrize("column", ["a", "b"])
def test_one_column_integrates_to_one_and_agrees_with_its_draws(df, powers, column):
    whole = model(df, powers)
    margin, shares = whole.marginal(column), np.array([1e-7, 0.01, 0.3, 0.5, 0.9, 0.99, 1 - 1e-7])
    edges = margin.quantile(shares)
    np.testing.assert_allclose(margin.cdf(edges), shares, atol=1e-10)
    ends = margin.quantile(special.expit(np.linspace(-17, 17, 40001)))
    area = integrate.trapezoid(np.exp(margin.log_density(ends[:, None])), ends)
    assert area == pytest.approx(1, abs=1e-5)
    draws = whole.sample(4000)[:, "ab".index(column)]
    assert stats.kstest(draws, margin.cdf).pvalue > 1e-3
    assert margin.cdf([-np.inf, np.inf]).tolist() == [0, 1]
    cuts = margin.cut_points()
    assert len(cuts)
    np.testing.assert_allclose(margin.predict_proba(cuts[:, None]), 0.5, atol=1e-8)


@pytest.mark.parametrize(("df", "powers"), KINDS)
def test_conditionals_imputations_and_levels(df, powers):
    whole, values = model(df, powers), np.linspace(0.2, 4, 9)
    given = whole.conditional({"a": 3.5})
    ratio = whole.log_density(np.c_[np.full(9, 3.5), values]) - whole.log_density([[3.5, np.nan]])
    np.testing.assert_allclose(given.log_density(values[:, None]), ratio, atol=1e-10)
    draws = whole.impute(np.tile([3.5, np.nan], (4000, 1)), draw=True)[:, 1]
    assert stats.kstest(draws, given.cdf).pvalue > 1e-3
    filled = whole.transformed(whole.impute([[3.5, np.nan]]))
    assert filled[0, 1] == pytest.approx(given.weights @ given.means[:, 0])
    inside = whole.log_density(whole.sample(20000)) > whole.log_density_level(0.9)
    assert inside.mean() == pytest.approx(0.9, abs=0.01)


def test_the_overlap_of_t_components_is_their_rate_of_confusion():
    whole = model(3.0, [0.7, -0.6])
    rows, labels = whole.sample(200000, return_labels=True)
    wrong = whole.predict_proba(rows).argmax(1) != labels
    expected = wrong[labels == 0].mean() + wrong[labels == 1].mean()
    assert cp.overlap(whole)[0, 1] == pytest.approx(expected, abs=0.004)
    assert cp.overlap(whole.mixture, df=1e7) == pytest.approx(cp.overlap(whole.mixture), abs=1e-5)


def test_sharp_t_peaks_are_two_modes_where_gaussians_form_one():
    means, scales = np.array([[0, 0], [2.2, 0.0]]), np.stack([np.eye(2)] * 2)
    counts = [
        len(groups_of(model(df, None, means, scales).working_density, None)) for df in (0.5, np.inf)
    ]
    assert counts == [2, 1]


def test_a_row_outside_the_domain_is_named_also_after_a_pickle():
    whole = pickle.loads(pickle.dumps(model(4.0, [1, 0.5])))
    assert np.isfinite(whole.log_density([[-5, 1e-200], [1e100, 1e100]])).all()
    for method in (whole.log_density, whole.predict_proba, whole.impute, whole.transformed):
        with pytest.raises(ValueError, match=r"row 1 .* value 0 in column 'b'"):
            method([[1, 1], [1, 0]])
    with pytest.raises(ValueError, match="value -1 in column 'b'"):
        whole.conditional({"b": -1})
