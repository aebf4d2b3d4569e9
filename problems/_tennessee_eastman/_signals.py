"""The inputs, and the measurements that the model predicts."""

INPUTS = {
    "production": "m³/h",
    "G set-point": "mol %",
    "A share": "%",  # Of A within A and C, in the reactor's feed.
    "A + C share": "mol %",
    "reactor temperature": "°C",
}
LOWER = (10, 30, 55, 45, 118)
UPPER = (24, 58, 70, 58, 128)
START = (10, 30, 60, 50, 120)
# The thesis's optimum, to which the solvers' guesses belong.
NOMINAL = (22.797, 53.83, 63.22, 50.92, 122.84)

# In the order of `y`: each signal's unit, and the benchmark's numbers of its measurements.
OUTPUTS = {
    "product": ("kmol/h", [42]),
    "product composition": ("mol %", [37, 38, 39, 40, 41]),  # D to H
    "steam": ("kg/h", [19]),
    "reactor feed": ("kscmh", [6]),
    "feed composition": ("mol %", [23, 24, 25, 26, 27, 28]),  # A to F
    "purge composition": ("mol %", [29, 30, 31, 32, 33, 34, 35, 36]),
    "separator temperature": ("°C", [11]),
    "separator pressure": ("kPa", [13]),
    "separator liquid": ("m³/h", [14]),
    "A feed": ("kscmh", [1]),
    "D feed": ("kg/h", [2]),
    "E feed": ("kg/h", [3]),
    "A + C feed": ("kscmh", [4]),
    "recycle": ("kscmh", [5]),
    "purge": ("kscmh", [10]),
    "stripper pressure": ("kPa", [16]),
    "compressor power": ("kW", [20]),
}
NUMBERS = [number for _, numbers in OUTPUTS.values() for number in numbers]
