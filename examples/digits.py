"""How many of each digit are there? Top labels and expected counts, beside the truth.

Needs scikit-learn, which ships the data: the UCI "Optical Recognition of Handwritten Digits" set
(Alpaydin and Kaynak, 1998). One model sees each whole image, and one only its top two rows.
"""

import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split

from probstream.sketches import Items, TopSketch

images, digits = load_digits(return_X_y=True)
train, test, train_digits, test_digits = train_test_split(
    images / 16, digits, test_size=0.5, random_state=0
)
truth = np.bincount(test_digits)

for name, pixels in (("Whole image", 64), ("Top two rows", 16)):
    model = LogisticRegression(max_iter=2000).fit(train[:, :pixels], train_digits)
    probs = model.predict_proba(test[:, :pixels])

    sketch = TopSketch(top=10)
    sketch.update(Items.from_matrix(probs, model.classes_))
    counts = {top.value: top.count for top in sketch.estimate()}
    expected = np.array([counts[digit] for digit in range(10)])
    top_label = np.bincount(probs.argmax(axis=1), minlength=10)

    print(f"{name}: {model.score(test[:, :pixels], test_digits):.0%} of top labels are right")
    print(f"{'digit':>11} {'truth':>6} {'top label':>10} {'expected':>9}")
    for digit in range(10):
        print(f"{digit:>11} {truth[digit]:>6} {top_label[digit]:>10} {expected[digit]:>9.1f}")
    misses = np.abs(top_label - truth).sum(), np.abs(expected - truth).sum()
    print(f"total error {'':>6} {misses[0]:>10} {misses[1]:>9.1f}\n")
