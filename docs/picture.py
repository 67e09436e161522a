"""Draw the picture of the README and the landing page: python docs/picture.py"""

from pathlib import Path

import matplotlib.pyplot as plt

from covnet import CovNet, datasets, plots
from covnet.fmri import load_bold

model = CovNet().fit(load_bold(*datasets.example_bold()))
fig, axes = plt.subplots(2, figsize=(7.2, 4), layout="constrained")
for index, ax in enumerate(axes):
    plots.eigenfunction(model, index, ax)
fig.savefig(Path(__file__).parents[1] / "nbs" / "images" / "eigenfunctions.png", dpi=100)
