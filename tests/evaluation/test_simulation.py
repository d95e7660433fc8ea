"""Simulation studies: several populations, a validation sample, heavy tails and the tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import msdacvx as mx
from msdacvx.evaluation.validation_sample import fit_validated

POPULATION = mx.theory.paper_model(1, p=30)
TRAINING, VALIDATION = POPULATION.sample(20, seed=0), POPULATION.sample(30, seed=1)
SMALL = {"n_per_class": 20, "n_draws": 2, "n_test": 50}


def validated(estimator):
    fit_validated(model := clone(estimator), TRAINING, VALIDATION)
    return model


def test_lambda_and_penalty_are_the_best_on_validation_of_fits_to_the_training_set():
    penalties = [mx.GroupLinf(), mx.GroupLasso()]
    lambdas = mx.solve_path(mx.Problem.from_data(*TRAINING), n_lambdas=8).lambdas[1:]
    model = validated(mx.MSDACV(penalty=penalties, lambdas=lambdas))
    fits = [mx.MSDA(lam, penalty).fit(*TRAINING) for penalty in penalties for lam in lambdas]
    best = max(fits, key=lambda fit: (fit.score(*VALIDATION), -len(fit.support_)))
    assert (model.lam_, type(model.penalty_)) == (best.lam_, type(best.penalty))
    np.testing.assert_allclose(model.coef_ / model.calibration_, best.coef_, atol=1e-4)


def test_automsda_solves_the_training_problem_alone():
    model = validated(mx.AutoMSDA())
    again = mx.solve(model.training_problem(*TRAINING), model.lam_, penalty=model.solution_.penalty)
    np.testing.assert_allclose(model.solution_.theta, again.theta, atol=1e-4)
    assert model.cv_error_ == pytest.approx(1 - model.score(*VALIDATION))


@pytest.mark.parametrize("output", ["default", "pandas"])
@pytest.mark.parametrize("kind", [GridSearchCV, RandomizedSearchCV])
@pytest.mark.filterwarnings("ignore:The total space")
def test_validation_reaches_through_pipelines_and_searches(kind, output):
    search = kind(mx.MSDACV(n_lambdas=8), {"contrast": ["reference", "symmetric"]})
    model = validated(make_pipeline(StandardScaler().set_output(transform=output), search))
    np.testing.assert_allclose(model[0].mean_, TRAINING[0].mean(axis=0))
    winner = model[1].best_estimator_
    assert winner.cv_error_ == pytest.approx(
        1 - np.mean(model.predict(VALIDATION[0]) == VALIDATION[1])
    )
    plain = mx.MSDA(winner.lam_, contrast=winner.contrast)
    plain = make_pipeline(StandardScaler(), plain).fit(*TRAINING)
    np.testing.assert_allclose(winner.solution_.theta, plain[1].solution_.theta, atol=1e-4)


def test_a_search_takes_the_best_candidate_that_can_be_fitted():
    heights, top = [0.9, 0.3, 0.05], mx.PenalizedFisher().fit(*TRAINING).lam_max_
    fits = [mx.PenalizedFisher(height * top).fit(*TRAINING) for height in heights]
    best = max(fits, key=lambda fit: fit.score(*VALIDATION))
    with pytest.warns(FitFailedWarning, match="1 of 4"):
        search = validated(GridSearchCV(mx.PenalizedFisher(), {"height": [-1, *heights]}))
    np.testing.assert_allclose(search.best_estimator_.coef_, best.coef_)
    with pytest.raises(ValueError, match="No candidate.*not both"):
        validated(GridSearchCV(mx.PenalizedFisher(1.0), {"height": heights}))


def test_each_population_gets_the_records_that_it_would_alone():
    methods = {"z": mx.MSDACV(n_lambdas=20, penalty=[None, mx.GroupLinf()]), "a": LDA()}
    populations = {"random": lambda rng: mx.theory.paper_model(3, 10, rng), "fixed": POPULATION}
    both = mx.compare(methods, population=populations, n_validation=20, **SMALL)
    alone = mx.compare(methods, population=POPULATION, n_validation=20, **SMALL)
    columns = ["error", "error_se", "error_diff_se", "false"]
    pd.testing.assert_frame_equal(both.table.loc["fixed"][columns], alone.table[columns])
    assert both.records["exact"].all() and "random\nComparison on 2 draws" in repr(both)
    assert [set(each) for each in both.records["parameters"][:2]] == [{"lam", "penalty"}, set()]
    untuned = mx.compare(methods, population=POPULATION, **SMALL).table["error"]
    assert (untuned == alone.table["error"]).tolist() == [False, True]

    lines = both.to_markdown(["error", "false"]).splitlines()
    header, _, first, *_ = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    errors = 100 * alone.records.query("estimator == 'z'")["error"]
    assert header == ["measure", "estimator", "random", "fixed"]
    assert first[:2] + first[3:] == ["error, %", "z", f"{errors.mean():.2f} ({errors.sem():.2f})"]


def test_heavy_tails_are_sampled_and_never_called_exact():
    class Student(mx.theory.Population):
        def sample(self, n_per_class, seed=None):
            _, y = super().sample(n_per_class, seed)
            return self.means[y - 1] + np.random.default_rng(seed).standard_t(3, (len(y), 1)), y

    population = Student([[-1.5], [1.5]], [[1]])
    result = mx.compare({"lda": LDA()}, population=population, n_per_class=2000, n_draws=4)
    assert not result.records["exact"].any()
    assert result.table.loc["lda", "error"] == pytest.approx(stats.t(3).cdf(-1.5), abs=0.01)


def test_names_stay_text_and_failures_show():
    methods = {"[a]_1 & 5% | <b>": LDA(), "007": LDA(solver="?")}
    result = mx.compare(methods, population={"$t_3$": POPULATION, "error, %": POPULATION}, **SMALL)
    latex, markdown = result.to_latex(), result.to_markdown()
    assert r"error, \% & \$t\_3\$ & error, \% \\" in latex
    assert r"{[}a]\_1 \& 5\% \textbar{} \textless{}b\textgreater{} & " in latex
    assert r"\[a\]\_1 \& 5% \| \<b\>" in markdown and r"\$t\_3\$" in markdown
    assert "007 & -, 2 failed" in latex and "| 007 " in markdown
