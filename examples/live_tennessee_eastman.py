"""Lets the autopilot run the dynamic, noisy Tennessee Eastman plant, unattended.

The plant is the simulator of tep-studio (`pip install tep-studio`), under Ricker's decentralized
controllers. The autopilot sees only its raw samples, finds the steady periods among them, and moves
four set-points to lower the operating cost. The reactor's pressure is a hard limit.

    python examples/live_tennessee_eastman.py [PLOT.png]

It takes about two minutes. `operate` is the part that carries over to any plant.
"""

import dataclasses
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import jrto
from jrto import problems

# The set-points that the autopilot moves, by the controller's names. `yac` is the share of A and C
# in the reactor's feed, and `ya` the share of A within that.
INPUTS = {"reactor_pressure": "kPa", "reactor_temperature": "°C", "ya": "%", "yac": "mol %"}
BASE_CASE = np.array([2705, 120.4, 55, 58.57])
OUTPUTS = {"purge loss": "$/h", "other costs": "$/h", "pressure": "kPa"}
PRESSURE_LIMIT = 2800  # kPa, as at Ricker's optimum. The plant trips at 3000.
RICKERS_COST = 114.3  # $/h. Only the plot uses it.

# What stays fixed: the order, in m³/h and mol % of G, and the levels and valves that the model
# assumes, in percent.
PRODUCTION, SHARE_OF_G = 22.89, 53.8
LEVELS = {"reactor_level": 65, "separator_level": 50, "stripper_level": 50}
VALVES = {"compressor_recycle_valve": 1, "stripper_steam_valve": 1, "reactor_agitator_speed": 100}

# In hours.
CONTROL_INTERVAL = 0.01
SAMPLE_INTERVAL = 0.1  # That of the gas analysers.
RAMP_TIME = 6
SETTLING_TIME = 15  # After a ramp. The inert B builds up slowly in the recycle.
STAND_BY_TIME = 120  # The campaign ends once the autopilot has stood by for so long,
CAMPAIGN_TIME = 1500  # and after this time at the latest.

PRICES = np.array([2.206, 0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94])  # Of A to H, in $/kmol.


def costs(purge, purge_composition, product, product_composition, power, steam):
    """Downs and Vogel's costs in $/h, from flows in kscmh and m³/h, mol %, kW and kg/h."""
    # 44.79 and 9.21 turn the flows into kmol/h, and 0.0536 and 0.0318 are prices.
    purge_loss = 44.79 * purge * (purge_composition @ PRICES) / 100
    product_loss = 9.21 * product * (product_composition[:3] @ PRICES[3:6]) / 100  # D, E and F.
    utilities = 0.0536 * power + 0.0318 * steam
    return purge_loss, product_loss + utilities


def outputs(measurements):
    """What the autopilot is told of the plant's 41 measurements."""
    purge_loss, other_costs = costs(
        purge=measurements[9],
        purge_composition=measurements[28:36],
        product=measurements[16],
        product_composition=measurements[36:41],
        power=measurements[19],
        steam=measurements[18],
    )
    reactor_pressure = measurements[6]
    return purge_loss, other_costs, reactor_pressure


def model(u):
    """jrto's steady-state model, which is made for 2800 kPa, extended to other pressures."""
    pressure, temperature, ya, yac = u
    # The rates are power laws in the absolute partial pressures, with these total orders.
    activity = ((pressure + 101) / 2901) ** np.array([2.265, 2.52, 2])
    flowsheet = problems.tennessee_eastman_model(activity)
    y = flowsheet.signals(flowsheet(jnp.array([PRODUCTION, SHARE_OF_G, ya, yac, temperature])))
    purge_loss, other_costs = costs(
        purge=y["purge"],
        purge_composition=y["purge composition"],
        product=PRODUCTION,
        product_composition=y["product composition"],
        power=y["compressor power"],
        steam=y["steam"],
    )
    return jnp.hstack([purge_loss, other_costs, pressure])


PROBLEM = jrto.Problem(
    model,
    cost=lambda u, y: y[0] + y[1],
    constraints=lambda u, y: y[2:] - PRESSURE_LIMIT,
    backoff=10,  # The pressure swings about its mean, with a standard deviation of 3 kPa.
    lower=[2650, 118, 55, 45],
    upper=[2850, 128, 70, 60],
    input_names=list(INPUTS),
    output_names=list(OUTPUTS),
    constraint_names=["pressure limit"],
    units=INPUTS | OUTPUTS | {"cost": "$/h"},
)


def new_autopilot():
    """Its settings come from what is known of the plant beforehand."""
    return jrto.Autopilot(
        PROBLEM,
        start=BASE_CASE,
        # The model leaves out the loss in the product, which is 30 $/h in the base case. The
        # pressure is controlled, so it stays near its set-point.
        model_error=[30, 30, 5],
        acceptable_loss=2,  # $/h. An experiment takes two days, and may lose more than that.
        small_step=[5, 0.2, 0.3, 0.3],
        max_move=[50, 2, 4, 4],  # About a quarter of each range.
        settling_time=SETTLING_TIME,
    )


class Shutdown(Exception):
    """The plant has tripped."""


class Plant:
    """The simulator and its controllers, which start from Downs and Vogel's base case."""

    def __init__(self, seed):
        import tep_studio
        from tep_studio.control.registry import RICKER_MODE1

        self.valves = dict(RICKER_MODE1.nominal.static_mv)  # The controller reads them from here.
        # The loop for the share of G comes untuned, so its gains of 32 and 46 are scaled down.
        nominal = dataclasses.replace(
            RICKER_MODE1.nominal, ff_gain_d=32e-4, ff_gain_e=46e-4, static_mv=self.valves
        )
        self.controller = tep_studio.RickerMultiLoopController(
            registry=dataclasses.replace(RICKER_MODE1, nominal=nominal), enable_pct_g_feedback=True
        )
        self.process = tep_studio.TennesseeEastmanProcess(solver_method="Euler")
        self.measurements, _ = self.process.reset(seed=seed)
        self.controller.reset(self.measurements)
        self.time = 0.0

        base_case = dict(zip(INPUTS, BASE_CASE, strict=True))
        order = {"production_rate": PRODUCTION, "pct_g": SHARE_OF_G}
        self.settings = base_case | order | LEVELS | {"reactor_level": 75} | self.valves

        # The operators set the levels and the valves, and let the plant settle.
        self._start_ramp(self.settings | LEVELS | VALVES)
        while self.time < RAMP_TIME + SETTLING_TIME:
            self.sample()

    def move_to(self, u):
        """Starts a ramp to these set-points, unless they are its target already."""
        target = self.target | dict(zip(INPUTS, u, strict=True))
        if target != self.target:
            self._start_ramp(target)

    def sample(self):
        """Runs until the next sample, and returns its time, set-points and outputs."""
        if self.ramp_samples_left:
            self._follow_ramp()
        for _ in range(round(SAMPLE_INTERVAL / CONTROL_INTERVAL)):
            action, _ = self.controller.compute_action(self.measurements, time=self.time)
            result = self.process.advance(action, control_interval=CONTROL_INTERVAL)
            self.time, self.measurements = result.time, result.measurements
            if result.shutdown_status["terminated"]:
                raise Shutdown(f"at {self.time:.1f} h: {result.shutdown_status['message']}")
        u = [self.settings[name] for name in INPUTS]
        return self.time, u, outputs(self.measurements)

    def _start_ramp(self, target):
        self.target = target
        self.ramp_samples_left = round(RAMP_TIME / SAMPLE_INTERVAL)

    def _follow_ramp(self):
        share_left = 1 - 1 / self.ramp_samples_left
        self.ramp_samples_left -= 1
        for name, target in self.target.items():
            self.settings[name] = target + share_left * (self.settings[name] - target)
        set_points = dict(self.settings)
        self.valves.update({name: set_points.pop(name) for name in VALVES})
        self.controller.setpoints = dataclasses.replace(self.controller.setpoints, **set_points)


def operate(plant, autopilot, hours):
    """The whole link between a plant and the autopilot. Returns the samples and the advice."""
    rows = []
    kind = "start"
    searched_until = plant.time
    while plant.time < min(hours, searched_until + STAND_BY_TIME):
        time, u, y = plant.sample()
        if autopilot.feed(time, u, y):
            advice = autopilot.ask()
            plant.move_to(advice.u)
            kind = advice.kind
        if kind != "stand by":
            searched_until = time
        rows.append([time, *u, *y, kind])
    return pd.DataFrame(rows, columns=["time", *INPUTS, *OUTPUTS, "advice"]).set_index("time")


def with_cost(table):
    """The samples or the experiments, with a column for the whole cost."""
    return table.assign(cost=table["purge loss"] + table["other costs"])


def plot(samples, experiments):
    """The cost, the limit and the set-points over time, with the steady periods shaded."""
    samples, experiments = with_cost(samples), with_cost(experiments)
    figure = Figure(figsize=(8, 6), layout="constrained")
    cost, pressure, temperature, shares = figure.subplots(
        4, sharex=True, height_ratios=[3, 2, 1, 1]
    )

    for axis, name in (cost, "cost"), (pressure, "pressure"):
        axis.plot(samples[name], color="#56B4E9", linewidth=0.5, label="samples")
        periods = experiments["start"], experiments["time"]
        axis.hlines(experiments[name], *periods, color="black", label="means of steady periods")
    cost.axhline(RICKERS_COST, color="#009E73", linestyle="--", label="at Ricker's set-points")
    cost.set(ylabel="cost, $/h", ylim=(90, 190))
    cost.legend(loc="upper right")
    limit = pressure.axhline(PRESSURE_LIMIT, color="#D55E00", label="hard limit")
    pressure.set(ylabel="pressure, kPa")
    pressure.legend(handles=[limit], loc="lower right")

    temperature.plot(samples["reactor_temperature"], color="#0072B2")
    temperature.set(ylabel="reactor, °C")
    shares.plot(samples["ya"], color="#0072B2", label="A within A + C")
    shares.plot(samples["yac"], color="#E69F00", label="A + C")
    shares.set(ylabel="feed, %", xlabel="time, h", xlim=(0, samples.index[-1]))
    shares.legend(loc="center right", ncols=2, frameon=False)

    for axis in figure.axes:
        for start, end in zip(experiments["start"], experiments["time"], strict=True):
            axis.axvspan(start, end, color="0.9", linewidth=0, zorder=0)
    return figure


if __name__ == "__main__":
    autopilot = new_autopilot()
    samples = operate(Plant(seed=1), autopilot, CAMPAIGN_TIME)
    experiments = autopilot.experiments()
    print(with_cost(experiments)[["start", "time", *INPUTS, "cost", "status"]].round(1).to_string())
    print(autopilot.ask())
    if len(sys.argv) > 1:
        plot(samples, experiments).savefig(sys.argv[1])
