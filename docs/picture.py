"""Draw the picture of the README and the landing page: python docs/picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt

from covnet import CovNet, datasets, plots
from covnet.fmri import load_bold

model = CovNet().fit(load_bold(*datasets.example_bold()))
fig, axes = plt.subplots(2, figsize=(7.2, 4), layout="constrained")
for index, ax in enumerate(axes):
    plots.eigenfunction(model, index, ax)
path = Path(__file__).parents[1] / "nbs" / "images" / "eigenfunctions.png"
# A test holds these shares against a new fit, so that the picture cannot go stale.
shares = " ".join(f"{share:.6f}" for share in model.explained_variance_ratio_[: len(axes)])
fig.savefig(path, dpi=100, metadata={"Shares": shares})
