import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg


@pytest.fixture
def people():
    """600 people in 30 clusters k, made by arithmetic so that R can be given the same ones."""
    i = np.arange(600)
    d = pd.DataFrame({"stratum": i // 100, "psu": i // 20 % 5, "k": i // 20})
    d["a"] = (i * i % 17 + 3 * (d.k % 4)) // 9
    d["b"] = (i * 7 % 11 + d.k * 5 % 7 + d.a) // 5
    return d.assign(w=1 + i * 3 % 7, N=12 + d.stratum, old=i % 3 > 0)


@pytest.fixture
def housing_test():
    data = sg.datasets.load("housing")

    def run(**options):
        options = {"cluster": "neighbourhood", **options}
        return sg.contingency_test(data, "community", "personal", counts="families", **options)

    return run
