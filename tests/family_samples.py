"""One data set with a response for each family. `families/reference.R` fits it in R."""

import numpy as np
import pandas as pd
from scipy import special


def sample(n_rows=400, n_groups=25, seed=7):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=n_rows), "z": rng.integers(2, size=n_rows)})
    data["g"], data["w"] = np.arange(n_rows) % n_groups, rng.integers(1, 4, n_rows)
    eta = (0.4 * data.x + 0.6 * rng.normal(size=n_groups)[data.g]).to_numpy()
    size, mean = np.exp(2 + 0.7 * data.z), np.exp(0.5 + eta)
    data["share"] = rng.beta(size * special.expit(eta), size * special.expit(-eta))
    data["amount"] = rng.gamma(1.5 * rng.poisson(mean**0.6), 0.7 * mean**0.4)
    data["size"] = rng.gamma(3, mean / 3)
    counts = rng.poisson(mean[:, None] * rng.gamma(2, 0.5, (n_rows, 200)))
    data["count"] = counts[np.arange(n_rows), (counts > 0).argmax(axis=1)]
    data["kept"] = (rng.random(n_rows) < 0.6 + 0.2 * data.z).astype(int)
    latent = 2 * eta + data.z + np.exp(0.5 * data.z) * rng.logistic(size=n_rows)
    data["grade"] = np.digitize(latent, [-1.5, 0, 1.2, 3])
    return data


if __name__ == "__main__":
    print(sample().to_csv(index=False, float_format="%.17g"))
