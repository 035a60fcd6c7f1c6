"""Sound inputs that use every table, and seeded ways to damage them."""

import copy
import datetime as dt
import math
import re
import tomllib

PLAIN = """\
[model]
name = "All"
infected = ["I"]
[compartments]
S = "N0 - I"
I = { value = 10, distribution = "gamma", shape = 4, fit = [0, 99] }
R = 0
[parameters]
N0 = { distribution = "triangular", range = [900, 1100], mode = 950 }
beta = { values = [0.5, 0.3], breaks = [2020-04-10], unit = "1/day" }
gamma = { distribution = "beta", range = [0.1, 0.3], shape = [2, 3], bounds = [0, 1] }
tau = { distribution = "lognormal", mu = 1, sigma = 0.1 }
u = 0.1
n = 2
[definitions]
N = "S + I + R"
high = "I > 100"
[flows]
"S -> I" = "beta*S*I(t - tau)/N"
"I -> R" = ["gamma*I", { rate = "u*I", description = "care" }]
"2 I + S -> n R" = "piecewise(1e-9, high, 0)"
"* ->" = { per_capita = 1e-4 }
[equations]
R = "-R/99"
[new_infections]
I = "beta*S*I/N"
[derivative]
kind = "caputo"
order = { S = 0.9, I = 0.8, R = 1 }
[history]
I = "I*exp(t)"
[noise]
S = "0.1*S"
I = { W = "0.1*I" }
at_zero = "clip"
[denominators]
"*" = "1 - exp(-h)"
[time]
start = 2020-03-11
until = 200
every = 1
[output]
record = ["u"]
volumes = { S = "N" }
[[events]]
when = "high and t > 3"
set = { u = "u/2" }
delay = 1
priority = 2
[[events]]
at = [1, 2020-05-01]
every = 30
until = 90
set = { S = "S/2" }
[scenarios.other]
gamma = 0.2
beta = [0.1, 0.2]
derivative = { kind = "distributed", orders = [0.5, 1], weights = [1, 2] }
[scenarios.dense]
derivative = { kind = "distributed", density = "6*alpha + 1", range = [0, 1] }
[data]
file = "cases.csv"
where = { land = ["a"] }
since = 2020-03-01
series = { cases = "I", deaths = { model = "R", incidence = true, file = "deaths.csv" } }
[claims]
R0 = "beta/gamma"
disease_free = { S = "N0" }
threshold = { parameter = "u", value = "gamma" }
lyapunov = { function = "I", at = "endemic" }
[optimize]
controls = { u = [0, 0.9] }
cost = "I + u^2"
budget = { spend = "u*I", limit = 5 }
"""
GROUPED = """\
[model]
infected = ["I"]
[strata]
groups = ["young", "old"]
shared = ["W"]
matrices = { C = [[8, 2], [3, 4]], travel = [[0, 1], [1, 0]] }
[compartments]
S = "size - I"
I = [10, 0]
W = 0
[parameters]
size = { value = [600, 400], distribution = "normal", cv = 0.1 }
q = { values = [[0.1, 0.2], 0.3], breaks = [9] }
gamma = [0.2, 0.1]
gamma_old = 0.3
u = 0
[definitions]
N = "S + I"
[flows]
"S -> I" = "q*S*mix(C, I/N)"
"I -> S" = "gamma*I(t - 1)"
"-> W" = "sum(I/N)"
"* -> next" = { per_capita = 1e-4 }
"S -> travel" = "S/99"
"I_young -> I_old" = "I/99"
[equations]
W = "-W"
[derivative]
kind = "conformable"
order = { S = 0.9, I = 1, W = 1 }
[history]
I = 0
[noise]
S = { B = "S/9" }
[output]
record = ["u"]
[[events]]
when = "I > 100"
set = { gamma = [0.5, 0.6] }
[scenarios.other]
gamma_young = 0.4
I = [1, 2]
[data]
series = { cases = { model = "I" } }
[optimize]
controls = { u = [0, 1] }
cost = "I"
"""
FILED = """\
[strata]
groups = ["0-4", "5+"]
matrices = { C = { file = "matrix.csv", transpose = true, decimal = "point" } }
[compartments]
S = { file = "ages.csv", column = "people", sum = true }
I = { file = "ages.csv", sum = true }
[flows]
"S -> I" = "S*mix(C, I)"
"""
FILES = {
    "matrix.csv": "age,0-4,5+\n0-4,1.5,2\n5+,2,4\n",
    "ages.csv": "age,people\n0-2,10\n3-4,20\n5-9,30\n10+,40\n",
}
COUNTS = (
    "date,land,cases\n2020-03-11,a,1\n2020-03-12,a,2.5\n2020-03-13,a,NA\n2020-03-13,b,7\n",
    "Title\n\nweek;year;cases\n1;2020;1.234,5\n2;2020;12*\n3;2020;<5\nTotal;;9\n",
    "land,3/11/20,3/12/20,3/13/20\na,1,2,3\nb,4,5,6\n",
    "11 Mar 2020 18:00  1\n12 Mar 2020 18:00  2\n13 Mar 2020 09:00  4\n",
    "t\tcases\n2020-W12\t1\n2020-W13\t2\n",
    "day|cases\n43900|1\n43901|9.4%\n",
)

_NUMBERS = (0, -1, 1, 2, 0.5, 1e-320, 1e-200, 1e200, 9e307, 10**400, math.inf, -math.inf, math.nan)
_TEXTS = (
    *("", " ", "\0", "t", "S", "I", "N", "C", "W", "u", "*", "next", "S_old", "gamma_old", "sum1", "pi", "²"),
    *(
        "1/0",
        "1/u",
        "1/t",
        "S(t - 1)",
        "N(t - 1e300)",
        "sum(1)",
        "sum(sum(S))",
        "mix(C, 1)",
        "mix(C, W)",
        "t > 1",
    ),
    *("S -> I", "* -> *", "* -> C", "-> next", "1e999 S -> I", "2020-03-11", "0001-01-01", "file", "value"),
    *(
        "values",
        "breaks",
        "model",
        "rate",
        "parameters",
        "events",
        "strata",
        "kind",
        "map",
        "uniform",
        "\ud800",
    ),
)
_SHAPES = (None, True, [], {}, [[]], [{}], {"": {}}, [1, 2], ["S", "S"], dt.date.max, dt.time(1), 1j, b"x")
_WORDS = (
    *"\"'[]{}=,.;#\n\t\0 -+*/^()<>_:%é²٣",
    *(
        "",
        "0",
        "-1",
        "1e308",
        "1e999",
        "1e-320",
        "nan",
        "inf",
        "9" * 30,
        "9" * 5000,
        "true",
        "sum(",
        "mix(C,",
    ),
    *("9999-12-31", "0000-00-00", "2020-W99", "25:61", "t", "S", "I", "total", "sep=", "\\u0000", "[[", "]]"),
)


def _slots(entry):
    for key in list(entry) if isinstance(entry, dict) else range(len(entry)):
        yield entry, key
        if isinstance(entry[key], dict | list):
            yield from _slots(entry[key])


def mutated_tables(text, random):
    tables = tomllib.loads(text)
    for _ in range(random.choice([1, 1, 2, 3])):
        slots = list(_slots(tables))
        (home, key), (other, other_key) = random.choice(slots), random.choice(slots)
        odd = random.choice(random.choice([_NUMBERS, _TEXTS, _SHAPES, [other[other_key]]]))
        odd, way = copy.deepcopy(odd), random.randrange(8)
        if way == 0:
            del home[key]
        elif way == 1:
            home[key] = random.choice([[home[key], odd], {random.choice(_TEXTS): home[key]}])
        elif way < 4 and isinstance(home, dict):
            name = random.choice([random.choice(_TEXTS), other_key])
            home[str(name) if home is tables else name] = home.pop(key) if way == 2 else odd
        else:
            home[key] = odd
    return tables


def mutated_text(text, random):
    words = re.findall(r"[\w.]+|.|\n", text)
    for _ in range(random.choice([1, 1, 2, 4])):
        at, span = random.randrange(len(words) + 1), random.choice([0, 1, 1, 1, 1, 9])
        words[at : at + span] = [random.choice(random.choice([_WORDS, words or _WORDS]))]
    return "".join(words)


def mutated_xml(text, random):
    """Mostly well formed still, so that it gets past the XML parser."""
    patterns = (
        r'(?<==")[^"]*(?=")',
        r"(?<=>)[^<>]*\w[^<>]*(?=<)",
        r"<\w+[^<>]*/>",
        r"(?s)<(\w+)\b[^<>]*(?<!/)>.*?</\1>",
    )
    for _ in range(random.choice([1, 1, 2])):
        pattern = re.compile(random.choice(patterns))
        if found := [one for _ in range(2) if (one := pattern.search(text, random.randrange(len(text))))]:
            old, other = found[0], found[-1][0]
            odd = random.choice(["0", "-1", "1e308", "INF", "NaN", "t", "S", "<ci>S</ci>", "<true/>"])
            new = random.choice(["", other, other, old[0] * 2, odd, mutated_text(old[0], random)])
            text = text[: old.start()] + new + text[old.end() :]
    return text
