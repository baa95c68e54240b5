import pickle

import numpy as np
import pytest

import mcfc


def star_import(**variables):
    exec("from mcfc import *", variables)
    return variables


def test_every_public_name_is_imported():
    names = star_import()
    assert {"real", "imag", "conj", "dr", "Jacobian", "dx"} <= set(mcfc.__all__)
    assert all(names[name] is getattr(mcfc, name) for name in mcfc.__all__)


@pytest.mark.parametrize("name", ["real", "imag", "conj", "dr", "prism", "Jacobian"])
def test_a_later_name_leaves_the_variable_of_a_program_alone(name):
    names = star_import(**{name: 0.25})
    assert names[name] == 0.25
    assert set(mcfc.__all__) <= set(names)


def test_a_name_of_the_first_release_replaces_a_variable():
    assert star_import(dot=np.dot)["dot"] is mcfc.dot


def test_the_real_and_imag_of_numpy_mean_ours():
    f = mcfc.Coefficient(mcfc.VectorElement("P", mcfc.triangle, 1))
    for expr in (f, f[0]):
        assert np.real(expr) is mcfc.real(expr) is not expr
        assert np.imag(expr) is mcfc.imag(expr)


def test_the_module_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(mcfc)) is mcfc
