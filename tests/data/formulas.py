"""Formulas that cover the language of a saved fit, and a table with the columns that they use."""

import numpy as np

FORMULAS = [
    "1",
    "age + dose + city + smoker",
    "dose + age + dose",
    "~ age * dose",
    "age * city",
    "age:city",
    "city:C(stage)",
    "city * C(stage) * dose",
    "(age + dose + city)**2 - age:dose",
    "city / age",
    "center(age) + scale(dose) + standardize(log(dose))",
    "poly(age, 3) + poly(dose, degree=2, raw=True):city",
    "bs(age, df=5) + bs(dose, knots=[3, 6], degree=2)",
    "bs(age, df=4, include_intercept=True) * city",
    "cr(age, df=4, constraints='center') + cs(dose, df=3) + cc(dose, df=3)",
    "C(city, Treatment('New York')) + C(stage, contr.sum)",
    "C(city, contr.helmert):age + C(stage, contr.poly)",
    "C(stage, contr.diff) + C(city, contr.SAS) + C(smoker)",
    "C(stage, levels=[3, 1, 2]) + stage:age",
    "C(stage, {'trend': [-1, 0, 1]})",
    "I(age**2 / 100) + {dose - 1} + np.sqrt(dose) + np.maximum(age, 60)",
    "I((age > 60) & (dose <= 5)) + I(city == 'Malmö') + C(age > 55)",
    "np.where(age > 60, dose, 0) + np.clip(age, 50, 70) + np.sin(np.pi * dose)",
    "`body mass` + log(`body mass`):`a:b` + center(`body mass` * 2)",
]


def widen(table):
    rng = np.random.default_rng(1)
    return table.assign(
        stage=rng.integers(1, 4, len(table)),
        smoker=rng.random(len(table)) < 0.4,
        **{"body mass": rng.uniform(18, 35, len(table)), "a:b": rng.normal(size=len(table))},
    )
