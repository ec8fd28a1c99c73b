"""Draws the README's picture: a satellite image with its clouds filled, and the error bars."""

import matplotlib.pyplot as plt
import numpy as np

import inverseops as iv

from .maps import DATA

if __name__ == "__main__":
    image = np.load(DATA / "satellite_temperatures/heaton.npz")["train"]
    seen, smooth = np.isfinite(image), iv.Smooth(iv.Grid(image.shape))
    fit = iv.invert(iv.Sampling(image.shape, seen), image[seen], penalty=smooth)
    scale = {"cmap": "inferno", "vmin": np.nanmin(image), "vmax": np.nanmax(image)}
    panels = {"measured": (image, scale), "filled": (fit.model, scale)}
    panels["standard deviation"] = iv.appraise(fit).std(), {"vmin": 0}
    figure, axes = plt.subplots(1, 3, figsize=(12, 2.4), layout="constrained")
    for ax, (title, (values, style)) in zip(axes, panels.items(), strict=True):
        figure.colorbar(ax.imshow(values, **style), label="°C", shrink=0.85)
        ax.set(title=title, xticks=[], yticks=[])
    figure.savefig("docs/satellite.png", dpi=90)
