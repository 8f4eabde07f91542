"""Armadillo's gmm_full as a peer, where g++ and Armadillo's headers are installed."""

import ctypes
import subprocess
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

# Armadillo stores by column, so its matrices are the transposes of NumPy's, in the same memory.
SOURCE = """
#include <armadillo>

extern "C" void *build(double *means, double *covariances, double *weights, int k, int d)
{
    auto *model = new arma::gmm_full;
    model->set_params(arma::mat(means, d, k), arma::cube(covariances, d, d, k),
                      arma::rowvec(weights, k));
    return model;
}

extern "C" void score(arma::gmm_full *model, double *x, int n, double *out)
{
    arma::rowvec(out, n, false, true) = model->log_p(arma::mat(x, model->n_dims(), n, false, true));
}
"""
FLAGS = ["-O3", "-march=native", "-fopenmp", "-DARMA_NO_DEBUG", "-shared", "-fPIC"]


@cache
def library():
    with TemporaryDirectory() as folder:
        source, built = Path(folder, "peer.cpp"), Path(folder, "peer.so")
        source.write_text(SOURCE)
        command = ["g++", *FLAGS, source, "-o", built, "-larmadillo"]
        try:
            subprocess.run(command, check=True, capture_output=True)
        except (OSError, subprocess.CalledProcessError):
            return None
        peer = ctypes.CDLL(str(built))
    doubles = np.ctypeslib.ndpointer(np.float64, flags="C")
    peer.build.argtypes = [doubles, doubles, doubles, ctypes.c_int, ctypes.c_int]
    peer.build.restype = ctypes.c_void_p
    peer.score.argtypes = [ctypes.c_void_p, doubles, ctypes.c_int, doubles]
    return peer


def armadillo_scorer(model):
    """Return a function that scores rows under the same mixture, or None without Armadillo."""
    peer = library()
    if peer is None:
        return None
    parts = (model.centers, model.covariances, model.weights)
    handle = peer.build(*map(np.ascontiguousarray, parts), *model.centers.shape)

    def score(x):
        out = np.empty(len(x))
        peer.score(handle, np.ascontiguousarray(x), len(x), out)
        return out

    return score
