import io

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from pfjax.files.mat import read_mat

MATRIX = np.arange(6.0).reshape(2, 3)


def version_7():
    file = io.BytesIO()
    savemat(file, {"x": MATRIX, "label": "1959Q1", "large": np.zeros((1, 50))})
    return file.getvalue()


def version_7_3():
    file = io.BytesIO()
    with h5py.File(file, "w", userblock_size=512) as hdf5:
        hdf5["x"], hdf5["large"] = MATRIX.T, np.zeros((50, 1))
        hdf5["label"] = np.array([[ord(letter)] for letter in "1959Q1"], np.uint16)
        hdf5["label"].attrs["MATLAB_class"] = np.bytes_("char")
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file")
    return file.getvalue()


@pytest.mark.parametrize("write", [version_7, version_7_3])
def test_each_version_gives_the_wanted_variables_in_one_layout(write):
    asked = {}

    def wanted(name, shape, kind):
        asked[name] = shape, kind
        return name != "large"

    variables = read_mat(write(), wanted)
    assert variables.keys() == {"x", "label", "large"} and variables["large"] is None
    assert variables["x"].tolist() == MATRIX.tolist() and variables["label"].tolist() == ["1959Q1"]
    assert asked["x"] == ((2, 3), "double") and asked["large"] == ((1, 50), "double")
