"""Real classifiers' probabilities, with the true classes.

`PROBSTREAM_SCORES` may name a folder of `NAME-probabilities.npy` (a row for each item) and
`NAME-labels.npy`. Otherwise two models are fitted to the digits that come with scikit-learn.
"""

import os
from pathlib import Path

import numpy as np


def real_scores():
    """By name, the probabilities and the true class of each item."""
    if not (folder := os.environ.get("PROBSTREAM_SCORES")):
        return _digits()
    paths = sorted(Path(folder).glob("*-probabilities.npy"))
    if not paths:
        raise SystemExit(f"PROBSTREAM_SCORES: {folder} has no NAME-probabilities.npy")
    names = (path.name.removesuffix("-probabilities.npy") for path in paths)
    return {
        name: (_normalized(np.load(path)), np.load(path.with_name(f"{name}-labels.npy")))
        for name, path in zip(names, paths, strict=True)
    }


def _digits():
    from sklearn.datasets import load_digits
    from sklearn.linear_model import LogisticRegression
    from sklearn.model_selection import cross_val_predict
    from sklearn.naive_bayes import GaussianNB

    pixels, classes = load_digits(return_X_y=True)
    models = {"digits, logistic": LogisticRegression(max_iter=500), "digits, Bayes": GaussianNB()}
    scores = {
        name: cross_val_predict(model, pixels / 16, classes, method="predict_proba")
        for name, model in models.items()
    }
    return {name: (_normalized(probs), classes) for name, probs in scores.items()}


def _normalized(probs):
    probs = probs.astype(np.float64)
    return probs / probs.sum(axis=1, keepdims=True)
