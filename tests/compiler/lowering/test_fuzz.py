"""Mutated models lower or are refused with a place and a hint. `FUZZ_ROUNDS` sets how many are tried."""

import os
import random
import re
from importlib import resources

import pytest

from lundberg.compiler.lowering.model import lower
from lundberg.dsl.diagnostics import InvalidModel
from lundberg.dsl.parser import parse
from lundberg.dsl.source import Source

DISCRETE = """time discrete
param n = 3, p = 0.25, r = [1, -3, 2], C = [[1, 0.5], [0.5, 1]]
state k in 0..2, w in {calm, storm} = calm, y in real = 0
start stationary
transitions k = [[1 - p, p, 0], [0, 0.5, 0.5], [1, 0, 0]]
walk U = n, S = [0, 0]
let net = r[k] * 2 - y
law X = Mixture(weights=[p, 1 - p], laws=[Exponential(mean=1), Gamma(shape=n, rate=k + 1)])
when w == calm prob p: w = storm; U -= Compound(count=Poisson(mean=n), size=X)
prob rest: skip
when not k > 1 step: z ~ MvNormal(mean=0, cov=C @ C); S += z; y = p * y + z[0]; S[w] -= X if k > 0 else net
target far = norm(S) > n and 0 < U <= 5 or dot(S, S) >= t
query a = P(ever far during 1..n)
query b = E(min(U, 3) given far before U < 0)
query c = solve(a == 1e-6, n)
query d = sum([a^i for i in 1..2]) / (1 - b) if a < p else r[c > 2] * quantile(Normal(sd=2), a)
query e = E(U - c given ever U > d * 2 within c + 1)
query f = solve(d == a / 2, p)
query g = elasticity(e, p)
"""
CONTINUOUS = """time continuous
param u = 10, s = [1, 2], Q = 2 * identity(2)
state x in 0..1 = 0, q in 0..inf = 1
transitions x = [[-q, q], [1, -1]]
walk U in -1..u = u, S in [0, 1]..inf = diag(Q)
law Claim = density 2 * v for v in 0..1
when q > 0 rate s[x] * q: q -= 1; U -= Claim + Discrete(values=s, probs=[1/2, 1/2])
when x drift U = sum(s)^2, S = -s
noise S = Q @ MvNormal(cov=Q) + [Normal(sd=s[x]), 0]
query a = P(ever U < 0 within u, ever S[0] > u within u)
query b = decay(a, u)
query c = exponent(q == 0)
query share = P(U > 1 at inf)
query usual = E(q at inf)
"""
PARTS = """time discrete
param n = 3, p = [0.1 * (1 + mod(i, 2)) for i in 0..n - 1], A = [[(i == j) / 2 for j in 1..2] for i in 1..2]
state x[n] in {up, down} = up, y in real = [0, 0], k in 0..2 = 0
walk S = [0 for i in 1..n]
for i in 0..n - 1 for j in i + 1..n - 1 when x[i] == up prob p[j]: x[k] = down; S[j] += 1
prob rest: y = A @ y + Normal(sd=[1, 2]); S += Bernoulli(p=p) if x == up else 0
for i in 0..n - 1 step: S[i] -= Exponential(mean=1 + i)
query a = P(ever all(S > 1) or any(y < [1, 2] and not y > 0))
"""
MARGINS = """time discrete
param p = 0.25, c = quantile(Beta(a=2, b=[1, 3]), [p, 1 - 1e-20]), w = cos(pi * p)
state y in real = 0
law M = Mixture(weights=[p, 1 - p], laws=[2, Gumbel(loc=1, scale=2)]), K = Truncated(law=Poisson(mean=2), low=1, high=9)
walk S = 0
step: u ~ cdf(StudentT(df=3), Normal(sd=1)); S += quantile(M, u) + Truncated(law=M, high=3) * tan(w); y = sin(y) + K
step: S -= Truncated(law=1 - 2 * GeneralizedPareto(shape=-p, scale=1), low=y) if y < 0 else cdf(min(K, 4)^2, c[0])
step: S += Truncated(law=Discrete(values=[1, 2], probs=[p, 1 - p]), low=1) * quantile(Empirical(data=c), p)
query a = P(ever cdf(Gamma(shape=2, rate=1), S) > 0.999)
"""
EXAMPLES = sorted((f for f in resources.files("lundberg.examples").iterdir() if f.name.endswith(".rare")), key=str)
SEEDS = {"discrete": Source(DISCRETE), "continuous": Source(CONTINUOUS), "parts": Source(PARTS)}
SEEDS |= {"margins": Source(MARGINS)}
SEEDS |= {f.name: Source.read(f) for f in EXAMPLES}
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 500))

VALUES = [
    "0", "-1", "0.5", "inf", "-inf", "1e308", "1e-400", "9^9^9", "t", "rest", "[1]", "[1, inf]", "[[1, 2], [3, 4]]",
    "identity(30)", "diag(identity(500))", "Normal(sd=1)", "MvNormal(cov=identity(2))", '"a"', "(1 > 2)", "2^60",
]  # fmt: skip
SIGNS = [*'()[]{},;:=+-*/^@<~#\n"\0é²', "..", "+=", "==", " if ", " else ", " not ", " and ", " at ", " for "]


def mutate(text, rng):
    pieces = re.findall(r"[\w.]*\w|\s+|.", re.sub("#.*", "", text))
    words = [place for place, piece in enumerate(pieces) if piece[-1].isalnum()]
    numbers = [place for place in words if pieces[place][0].isdigit()]
    for _ in range(rng.choice([1, 1, 2, 3])):
        match rng.randrange(6):
            case 0:
                pieces[rng.randrange(len(pieces))] = rng.choice(["", *SIGNS])
            case 1:
                pieces[rng.choice(words)] = pieces[rng.choice(words)]
            case 2:
                pieces[rng.choice(words)] = rng.choice(VALUES)
            case 3:
                pieces[rng.choice(numbers)] = pieces[rng.choice(words)]
            case _:
                pieces[rng.choice(numbers)] = rng.choice(VALUES)
    lines = "".join(pieces).split("\n")
    if rng.random() < 0.2:
        lines[rng.randrange(len(lines))] = rng.choice(lines)
    return "\n".join(lines)


@pytest.mark.parametrize("name", SEEDS)
def test_mutants(name):
    seed, rng = SEEDS[name], random.Random(name)
    assert lower(parse(seed)).queries
    for _ in range(ROUNDS // 4 if name in ("discrete", "continuous", "parts") else ROUNDS // 2 // len(EXAMPLES)):
        source = Source(mutate(seed.text, rng), seed.path)
        try:
            lower(parse(source))
        except InvalidModel as error:
            assert error.diagnostics, source.text
            for diagnostic in error.diagnostics:
                assert diagnostic.hint, source.text
                assert 1 <= diagnostic.column <= len(source.line(diagnostic.line)) + 1, source.text
        except Exception as error:
            error.add_note(source.text)
            raise
