"""The exact excess risk against √λ, on Model 1 with p = 50 and λ = 4·√(log(p)/n)."""

import numpy as np

import msdacvx as mx
from verification.studies.runner import Study, command
from verification.studies.summary import panels, plot_means, with_errors
from verification.trials import plug_in_rule


def replicate(seed, n):
    population, lam = mx.theory.paper_model(1, p=50), 4 * np.sqrt(np.log(50) / n)
    X, y = population.sample(n // 4, seed)
    model, bayes = mx.MSDA(lam).fit(X, y), population.bayes_error()
    rules = {
        "refitted": (model.coef_, model.intercept_),
        "plug-in": plug_in_rule(X, y, model.solution_.theta),
    }
    return [
        {"rule": name, "λ": lam, "excess risk, %": 100 * (population.error(*rule) - bayes)}
        for name, rule in rules.items()
    ]


@command(replicates=100)
def main(study: Study):
    results = study.run(replicate, [{"n": n} for n in (100, 400, 1600, 6400, 25600)])
    study.show(with_errors(results, "λ", "rule", "excess risk, %", ".3f"))
    means = results.groupby(["rule", "λ"])["excess risk, %"].mean()
    slopes = means.groupby("rule").agg(
        lambda risks: np.polyfit(np.log(risks.index.get_level_values("λ")), np.log(risks), 1)[0]
    )
    study.show(slopes.rename("fitted power of λ").reset_index())
    figure, ax = panels()
    ends = np.array([results["λ"].min(), results["λ"].max()])
    ax.plot(ends, means.max() * (ends / ends[1]) ** 0.5, "k--", label="a multiple of √λ")
    plot_means(ax, results, "λ", "excess risk, %", "rule")
    ax.set(xscale="log", yscale="log")
    ax.set_xticks([0.05, 0.1, 0.2, 0.4, 0.8], ["0.05", "0.1", "0.2", "0.4", "0.8"])
    ax.minorticks_off()
    study.save(figure)


if __name__ == "__main__":
    main()
