"""The figures, each drawn on one Matplotlib axes. `report.plots` lists the public ones."""
