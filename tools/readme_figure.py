"""Draw the README's figure. Run it from the project's root, with atmsim installed."""

import atmsim

plan = atmsim.plan("scenarios/lan_sample.csv", link="OC-3", buffer=1000, target_clr=1e-9)
print(plan)
figure = plan.figures()["Loss at the values tried"]
figure.set_size_inches(7, 3.8)
figure.savefig("docs/figures/copies.png", dpi=110)
