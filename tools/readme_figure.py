"""Draw the README's figure. Run it from the project's root, with atmsim installed."""

import warnings

from matplotlib.figure import Figure

import atmsim

SCENARIO, KEY, TARGET = "scenarios/voice_mux.toml", "connections.phones.count", 1e-6

warnings.simplefilter("ignore", atmsim.AtmsimWarning)
exact = atmsim.sweep(SCENARIO, {KEY: range(48, 125, 4)}, by="solver").points
runs = atmsim.sweep(SCENARIO, {KEY: range(88, 121, 8)}, set={"run.replications": 30}).points
plan = atmsim.plan(SCENARIO, KEY, TARGET)

figure = Figure(figsize=(7, 3.4), layout="constrained")
axes = figure.add_subplot(yscale="log", xlabel="talkers on 1.5 Mbit/s, with a buffer of 100 cells")
axes.set_ylabel("cell loss ratio")
axes.spines[["top", "right"]].set_visible(False)
axes.plot(exact[KEY], exact.clr, color="#0072b2", label="atmsim solve")
errors = [runs.clr - runs.clr_low, runs.clr_high - runs.clr]
axes.errorbar(runs[KEY], runs.clr, errors, fmt="o", ms=4, color="#d55e00", label="atmsim run")
axes.axhline(TARGET, color="black", linestyle="--", linewidth=0.8)
marks = {
    "peak rates": plan.peak_allocation,
    "atmsim plan": plan.value,
    "mean rates": plan.mean_allocation,
}
for name, count in marks.items():
    axes.axvline(count, color="grey", linestyle=":", linewidth=1)
    axes.text(count, 1.02, f"{name}: {count}", transform=axes.get_xaxis_transform(), ha="center")
axes.legend(frameon=False, loc="lower right", bbox_to_anchor=(0.9, 0.05))
figure.savefig("docs/figures/talkers.png", dpi=110)
