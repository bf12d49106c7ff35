"""How many of each digit are there? Top labels and expected counts, beside the truth.

Needs scikit-learn, which ships the data: the UCI "Optical Recognition of Handwritten Digits" set
(Alpaydin and Kaynak, 1998). A logistic regression on the top two rows of each image is weak but
knows it. Naive Bayes on the whole image is far too sure, and has to be calibrated first.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB

from probstream.pipelines.calibration import fit
from probstream.sketches import Items, TopSketch

images, digits = load_digits(return_X_y=True)
train, rest, train_digits, rest_digits = train_test_split(
    images / 16, digits, train_size=1 / 3, random_state=0
)
labelled, test, labelled_digits, test_digits = train_test_split(
    rest, rest_digits, test_size=0.5, random_state=0
)
truth = np.bincount(test_digits)


def expected_counts(items):
    sketch = TopSketch(top=10)
    sketch.update(items)
    return np.array([sketch.count_of(digit).value for digit in range(10)])


for name, model, pixels in (
    ("Logistic regression, top two rows", LogisticRegression(max_iter=2000), 16),
    ("Naive Bayes, whole image", GaussianNB(), 64),
):
    model.fit(train[:, :pixels], train_digits)
    known, unknown = (
        Items.from_matrix(model.predict_proba(some[:, :pixels]), model.classes_)
        for some in (labelled, test)
    )
    calibration = fit(known.with_truth(labelled_digits))
    columns = {
        "top label": np.bincount(model.predict(test[:, :pixels]), minlength=10),
        "expected": expected_counts(unknown),
        "calibrated": expected_counts(calibration.apply(unknown)),
    }

    print(f"{name}: {model.score(test[:, :pixels], test_digits):.0%} of top labels are right")
    print(f"{'digit':>11} {'truth':>6}", *(f"{title:>10}" for title in columns))
    for digit in range(10):
        print(f"{digit:>11} {truth[digit]:>6}", *(f"{c[digit]:>10.1f}" for c in columns.values()))
    print(
        f"total error {'':>6}", *(f"{abs(c - truth).sum():>10.1f}" for c in columns.values()), "\n"
    )
