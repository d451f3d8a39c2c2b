import numpy as np
import pandas as pd

import scalespline as ss
from scalespline._basis.functionals import functionals, group_weights


def test_sums_of_rows_have_the_variances_of_dense_algebra():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(700), "g": rng.integers(0, 30, 700).astype(str)})
    data["z"] = np.sin(6 * data.x) + data.g.astype(int) % 3 + rng.normal(0, 0.3, 700)
    fitted = ss.fit("z ~ cubic(x, k=8) + re(g)", data)._fitted
    frame = {"x": data.x.to_numpy(), "g": pd.Categorical(data.g)}
    variables = fitted.encoder.predictors(frame, fitted.encoder.formula.atoms, False)[0]
    basis, uncertainty = fitted.basis, fitted.heaviest.uncertainty
    inputs = basis.locate(variables)
    weights = group_weights(rng.integers(0, 4, 700), rng.normal(size=700), 5)
    sums = functionals(basis, inputs, weights)
    np.testing.assert_allclose(
        sums.toarray(), weights @ basis.matrix(inputs, 700).toarray(), atol=1e-12
    )
    np.testing.assert_allclose(
        uncertainty.variances(sums, summed=True), uncertainty.variances(sums), rtol=1e-9
    )
