"""Plot the lasso's path on the diabetes table of Efron and others (2004), as in scikit-learn."""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes

from hpscd_torch import solve

X, y = load_diabetes(return_X_y=True, as_frame=True)  # Its columns have equal norms.
chosen = solve(X, y, fit_intercept=True, lasso="auto")
kept = [name for name, value in zip(chosen.names, chosen.coef) if value]
print(f"lasso={float(chosen.lasso):.3g} keeps {', '.join(kept)}")

# Each copy of the target takes its own penalty, so the whole path is one call.
penalties = np.geomspace(2000, 0.5, 100)
path = solve(X, np.tile(y, (100, 1)).T, fit_intercept=True, lasso=penalties)

figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
axes.semilogx(penalties, path.coef.T, label=path.names)
axes.axvline(float(chosen.lasso), color="grey", linestyle=":", label="cross-validated")
axes.set(xlabel="lasso", ylabel="coefficient", title="Diabetes")
axes.invert_xaxis()
figure.legend(loc="outside right upper")
figure.savefig("lasso_path.png", dpi=110)
print("wrote lasso_path.png")
