"""A scikit-learn model under `RunInference`: how many of each digit does it expect?

Needs scikit-learn, which ships the data: the UCI "Optical Recognition of Handwritten Digits" set
(Alpaydin and Kaynak, 1998).
"""

import pickle
import tempfile
from pathlib import Path

import apache_beam as beam
import numpy as np
from apache_beam.ml.inference.base import RunInference
from apache_beam.ml.inference.sklearn_inference import SklearnModelHandlerNumpy
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

from probstream.transforms import TopFn

images, digits = load_digits(return_X_y=True)
model = LogisticRegression(max_iter=2000).fit(images[::2] / 16, digits[::2])
unseen, truth = images[1::2] / 16, np.bincount(digits[1::2])


def probabilities(model, batch, inference_args=None):
    """By default the handler calls `predict`, which gives only the top label."""
    return model.predict_proba(np.stack(batch))


def show(top):
    print(f"{top.value}: {top.count:.1f} ± {top.stddev:.1f} expected, {truth[top.value]} in truth")


with tempfile.TemporaryDirectory() as folder:
    (path := Path(folder, "model.pickle")).write_bytes(pickle.dumps(model))
    with beam.Pipeline(FnApiRunner()) as pipeline:
        (
            pipeline
            | beam.Create(list(unseen))
            | RunInference(SklearnModelHandlerNumpy(str(path), inference_fn=probabilities))
            | beam.CombineGlobally(TopFn(classes=model.classes_))
            | beam.FlatMap()
            | beam.Map(show)
        )
