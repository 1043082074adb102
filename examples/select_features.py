"""Select among the diabetes table's columns and their products, and plot the error path."""

import matplotlib.pyplot as plt
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import PolynomialFeatures

from hpscd_torch import select_features

table = load_diabetes()
products = PolynomialFeatures(2, include_bias=False)
X, y = products.fit_transform(table.data), table.target
names = products.get_feature_names_out(table.feature_names)

by_test, by_cv = select_features(X, y), select_features(X, y, cv=5)
for title, found in (("test against chance", by_test), ("cross-validation", by_cv)):
    print(f"{title}: {', '.join(names[found.indices.tolist()])}")

path = select_features(X, y, len(by_cv.cv_history) - 1)
steps = range(1, len(path.history) + 1)
figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.plot(steps, [error / len(y) for error in path.history], "o-", label="training")
axes.plot(
    steps, [error / len(y) for error in by_cv.cv_history[1:]], "o-", label="held out, 5 folds"
)
axes.axvline(len(by_test.indices), color="grey", linestyle=":", label="automatic stop")
axes.set_xticks(steps, names[path.indices.tolist()], rotation=45, ha="right")
axes.set(
    xlabel="feature added", ylabel="mean squared error", title=f"Diabetes, {X.shape[1]} candidates"
)
axes.legend()
figure.savefig("selection_path.png", dpi=110)
print("wrote selection_path.png")
